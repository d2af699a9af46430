"""Adaptive concurrency limits as they run in production, one to a module. Each learns from the requests that end."""

from admission_envs.models.parts.controllers import aimd, envoy, gradient2, vegas

CONTROLLERS = {
    "aimd": aimd.CONTROLLER,
    "vegas": vegas.CONTROLLER,
    "gradient2": gradient2.CONTROLLER,
    "envoy-gradient": envoy.CONTROLLER,
}
