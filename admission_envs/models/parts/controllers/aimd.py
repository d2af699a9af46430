"""Additive increase and multiplicative decrease, as in Netflix's concurrency-limits."""

import math
from dataclasses import dataclass

from admission_envs.modelling import Floats, kernel
from admission_envs.models.parts.controllers.controller import Constant, Controller, acting, clamp

BACKOFF, TIMEOUT, MIN_LIMIT, MAX_LIMIT = range(4)
CONSTANTS = (
    Constant("backoff ratio", 0.9, 0.5, 0.999),
    Constant("timeout", 5, 1e-3, 1e3),
    Constant("min limit", 20, 1),
    Constant("max limit", 200, 1),
)


@dataclass
class Memory:
    limit: float = 20
    clock: float = 0


@kernel
def learn(theta: Floats, memory: Memory, rtt: float, in_flight: int, dropped: bool) -> None:
    limit = memory.limit
    if dropped or rtt > theta[TIMEOUT]:
        limit = math.floor(theta[BACKOFF] * limit)
    elif 2 * in_flight >= limit:
        limit += 1
    memory.limit = math.floor(clamp(limit, theta[MIN_LIMIT], theta[MAX_LIMIT]))


CONTROLLER = Controller(CONSTANTS, Memory, acting(learn))
