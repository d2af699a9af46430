"""Servers with a setting θ, whose rate is peak / (1 + |θ − best|)."""

from typing import Any

from admission_envs.modelling import Array, Floats, ParameterSpace, from_action, kernel, to_action

LOW, HIGH = 10.0, 1000.0


@kernel
def mean_service(action: float, best: float, peak_rate: float) -> float:
    return (1 + abs(from_action(action, LOW, HIGH) - best)) / peak_rate


@kernel
def constant(system: Any, theta: Floats, observation: Array, action: Array) -> None:
    for server in range(len(theta)):
        action[server] = to_action(theta[server], LOW, HIGH)


def setting_space(servers: int) -> ParameterSpace:
    return ParameterSpace([LOW] * servers, [HIGH] * servers, names=[f"server {index}" for index in range(servers)])
