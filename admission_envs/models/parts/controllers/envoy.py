"""Envoy's gradient controller: it compares each window's median latency with one that it measures at a tiny limit."""

import math
from dataclasses import dataclass, field

import numpy as np

from admission_envs.modelling import Floats, Streams, kernel, streams, uniform
from admission_envs.models.parts.controllers.controller import Constant, Controller, acting, clamp

BUFFER, UPDATE_INTERVAL, PROBE_INTERVAL, MIN_CONCURRENCY, MAX_LIMIT = range(5)
CONSTANTS = (
    Constant("buffer", 0.25, 0.01, 1),
    Constant("update interval", 0.1, 1e-3, 100),
    Constant("probe interval", 60, 1, 1e4),
    Constant("min concurrency", 3, 1),
    Constant("max limit", 1000, 1),
)
PROBE_SAMPLES, JITTER, MOST_AT_FLOOR = 50, 0.15, 5
KEPT_SAMPLES = 4096  # A window with more is judged by its last ones.


@dataclass
class Memory:
    """It begins in a probe."""

    streams: Streams = field(default_factory=lambda: streams(1))
    samples: Floats = field(default_factory=lambda: np.zeros(KEPT_SAMPLES))
    limit: float = 3
    clock: float = 0
    count: int = 0
    min_rtt: float = 0
    is_probing: int = 1
    saved_limit: float = 0  # The floor, whatever that is.
    probe_began: float = -math.inf
    next_update: float = 0
    next_probe: float = 0
    at_floor: int = 0


@kernel
def learn(theta: Floats, memory: Memory, rtt: float, in_flight: int, dropped: bool) -> None:
    if memory.clock - rtt < memory.probe_began:
        return
    memory.samples[memory.count % KEPT_SAMPLES] = rtt
    memory.count += 1
    if memory.is_probing and memory.count >= PROBE_SAMPLES:
        memory.min_rtt, memory.is_probing = _take_median(memory), 0
        memory.limit = _allowed(theta, memory.saved_limit)
        memory.next_update = memory.clock + theta[UPDATE_INTERVAL]
        memory.next_probe = memory.clock + theta[PROBE_INTERVAL] * (1 + JITTER * uniform(memory.streams, 0))


@kernel
def run_timers(theta: Floats, memory: Memory, now: float) -> None:
    if not memory.is_probing and memory.next_update <= min(now, memory.next_probe):
        if memory.count:
            _update(theta, memory)
        if memory.at_floor >= MOST_AT_FLOOR:
            memory.next_probe = memory.next_update
        # Any further windows before now are empty.
        memory.next_update += theta[UPDATE_INTERVAL] * (1 + (now - memory.next_update) // theta[UPDATE_INTERVAL])
    if not memory.is_probing and memory.next_probe <= now:
        memory.is_probing, memory.probe_began, memory.saved_limit = 1, memory.next_probe, memory.limit
        memory.count, memory.at_floor = 0, 0
    if memory.is_probing:
        memory.limit = _allowed(theta, 0)


@kernel
def _update(theta: Floats, memory: Memory) -> None:
    gradient = clamp((1 + theta[BUFFER]) * memory.min_rtt / _take_median(memory), 0.5, 2)
    scaled, floor = gradient * memory.limit, _allowed(theta, 0)
    limit = _allowed(theta, scaled + math.sqrt(scaled))
    memory.at_floor = memory.at_floor + 1 if limit == floor and memory.limit == floor else 0
    memory.limit = limit


@kernel
def _allowed(theta: Floats, limit: float) -> float:
    return math.floor(clamp(limit, theta[MIN_CONCURRENCY], theta[MAX_LIMIT]))


@kernel
def _take_median(memory: Memory) -> float:
    """The median of the samples, which are then forgotten."""
    samples, memory.count = memory.samples[: min(memory.count, KEPT_SAMPLES)], 0
    return (_select(samples, (len(samples) - 1) // 2) + _select(samples, len(samples) // 2)) / 2


@kernel
def _select(values: Floats, rank: int) -> float:
    """Hoare's selection, in place: numpy's own would allocate."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, left, right = values[rank], first, last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        first = left if right < rank else first
        last = right if rank < left else last
    return values[rank]


CONTROLLER = Controller(CONSTANTS, Memory, acting(learn, run_timers))
