"""The default limit of Netflix's concurrency-limits, after TCP Vegas: it estimates the queue from the least latency."""

import math
from dataclasses import dataclass, field

from admission_envs.modelling import Floats, Streams, kernel, streams, uniform
from admission_envs.models.parts.controllers.controller import Constant, Controller, acting, clamp

ALPHA, BETA, PROBE_MULTIPLIER, SMOOTHING, MAX_LIMIT = range(5)
CONSTANTS = (
    Constant("alpha", 3, 1, 300),
    Constant("beta", 6, 1, 300),
    Constant("probe multiplier", 30, 0.1, 1000),
    Constant("smoothing", 1, 0.001, 1),
    Constant("max limit", 1000, 1),
)


@dataclass
class Memory:
    streams: Streams = field(default_factory=lambda: streams(1))
    limit: float = 20
    clock: float = 0
    base: float = 0  # The latency without load; 0 until there is one.
    count: int = 0
    jitter: float = 0.75


@kernel
def learn(theta: Floats, memory: Memory, rtt: float, in_flight: int, dropped: bool) -> None:
    limit = memory.limit
    memory.count += 1
    if memory.count >= theta[PROBE_MULTIPLIER] * memory.jitter * limit:
        memory.base, memory.count, memory.jitter = rtt, 0, 0.5 + 0.5 * uniform(memory.streams, 0)
    elif memory.base == 0 or rtt < memory.base:
        memory.base = rtt
    elif dropped or 2 * in_flight >= limit:
        queue = math.ceil(limit * (1 - memory.base / rtt))
        moved = clamp(limit + _change(theta, limit, queue, dropped), 1, theta[MAX_LIMIT])
        memory.limit = limit + theta[SMOOTHING] * (moved - limit)


@kernel
def _change(theta: Floats, limit: float, queue: int, dropped: bool) -> float:
    unit = 1.0 + (limit >= 100) + (limit >= 1000) + (limit >= 10_000)  # The whole part of log₁₀, and at least 1.
    if dropped:
        return -unit
    if queue <= unit:
        return theta[BETA] * unit
    if queue < theta[ALPHA] * unit:
        return unit
    return -unit if queue > theta[BETA] * unit else 0.0


CONTROLLER = Controller(CONSTANTS, Memory, acting(learn))
