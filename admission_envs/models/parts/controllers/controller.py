"""What a controller is, and how it is fed from the observation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from admission_envs.modelling import Array, Floats, ParameterSpace, PolicyClass, Sight, kernel
from admission_envs.models.parts.workers import (
    AGO,
    ENDED,
    GAP,
    IN_FLIGHT,
    IN_SYSTEM,
    REPORT_SIZE,
    REPORTS,
    TOOK,
    WAS_LATE,
    System,
)

Kernel = Callable[..., None]
MOST_LIMIT = 1000.0  # The most that any of them allows by default.


class Constant(NamedTuple):
    """An entry of θ. Without a `high` it is a limit, which may rise to the system's capacity."""

    name: str
    published: float
    low: float
    high: float | None = None


class Controller(NamedTuple):
    """`memory()` has a `clock`, and a `limit` whose whole part is the most requests that may be in the system."""

    constants: tuple[Constant, ...]
    memory: Callable[[], Any]
    act: Kernel

    def policy_class(self, capacity: int, sight: Sight) -> PolicyClass:
        names, start, low, high = zip(*self.constants, strict=True)
        space = ParameterSpace(low, [each or max(MOST_LIMIT, capacity) for each in high], names=names, scale="log")
        return PolicyClass(self.act, space, start, memory=self.memory(), sight=sight)


@kernel
def _no_timers(theta: Floats, memory: Any, now: float) -> None:
    pass


def acting(learn: Kernel, run_timers: Kernel = _no_timers) -> Kernel:
    """The policy kernel that calls `learn(theta, memory, rtt, in_flight, dropped)` for each request that has ended.

    Before each of those, and before the decision, `run_timers(theta, memory, now)` catches up with the time.
    """

    def act(system: System, theta: Floats, observation: Array, action: Array, memory: Any) -> None:
        seen = observation[system.own_features :]
        now = memory.clock + seen[GAP]
        for number in range(int(seen[ENDED])):
            report = seen[REPORTS + REPORT_SIZE * number :]
            memory.clock = max(memory.clock, now - report[AGO])
            run_timers(theta, memory, memory.clock)
            learn(theta, memory, max(np.float64(report[TOOK]), 1e-12), int(report[IN_FLIGHT]), report[WAS_LATE] > 0)
        memory.clock = now
        run_timers(theta, memory, now)
        action[0] = observation[IN_SYSTEM] + 1 <= memory.limit

    return kernel(act)


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
