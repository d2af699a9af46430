"""Gradient2 of Netflix's concurrency-limits: it compares each latency with a long average of them."""

from dataclasses import dataclass

from admission_envs.modelling import Floats, kernel
from admission_envs.models.parts.controllers.controller import Constant, Controller, acting, clamp

TOLERANCE, SMOOTHING, QUEUE_SIZE, LONG_WINDOW, MIN_LIMIT, MAX_LIMIT = range(6)
CONSTANTS = (
    Constant("tolerance", 1.5, 1, 10),
    Constant("smoothing", 0.2, 0.001, 1),
    Constant("queue size", 4, 0.1, 200),
    Constant("long window", 600, 10, 1e5),
    Constant("min limit", 20, 1),
    Constant("max limit", 200, 1),
)
WARM_UP = 10  # Samples, over which the average is a plain mean.


@dataclass
class Memory:
    limit: float = 20
    clock: float = 0
    average: float = 0
    total: float = 0
    count: int = 0


@kernel
def learn(theta: Floats, memory: Memory, rtt: float, in_flight: int, dropped: bool) -> None:
    memory.count += 1
    if memory.count <= WARM_UP:
        memory.total += rtt
        average = memory.total / memory.count
    else:
        average = memory.average + 2 / (theta[LONG_WINDOW] + 1) * (rtt - memory.average)
    memory.average = 0.95 * average if average > 2 * rtt else average  # It recovers sooner from a spell of overload.
    if in_flight >= memory.limit / 2:
        gradient = clamp(theta[TOLERANCE] * average / rtt, 0.5, 1)
        target = gradient * memory.limit + theta[QUEUE_SIZE]
        smoothed = (1 - theta[SMOOTHING]) * memory.limit + theta[SMOOTHING] * target
        memory.limit = clamp(smoothed, theta[MIN_LIMIT], theta[MAX_LIMIT])


CONTROLLER = Controller(CONSTANTS, Memory, acting(learn))
