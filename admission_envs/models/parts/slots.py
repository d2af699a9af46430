"""Marked and phantom slots: what one slot fewer or more would have done, read off a single path of frames.

This is section III-B of Gokbayrak and Cassandras. Each block starts the other systems from the real one's state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from admission_envs.modelling import Array, Floats, Ints, Probe, Streams, at_most, kernel
from admission_envs.models.parts.frames import State, System, call_length, end_calls

OFFERED, ADMITTED = range(2)


class Memory(NamedTuple):
    """Each array has a row for each circuit."""

    theta: Floats
    streams: Streams
    first_frame: int
    tagged: Ints  # Calls that only the real system admitted,
    tagged_until: Ints
    phantoms: Ints  # and calls that only the system with one more slot did.
    phantom_until: Ints
    # Time warping replays the recorded frames, with one more slot, as fast as real calls supply lengths.
    recorded: Array
    replayed: Ints
    lengths: Ints
    lengths_in: Ints
    lengths_out: Ints
    calls: Ints
    ends: Ints
    gained: Ints


@kernel
def watch(system: System, state: State, theta: Floats, memory: Memory) -> bool:
    frame = state.frame - 1
    for circuit in range(len(theta)):
        admitted = state.last_admitted[circuit]
        is_full = state.last_calls[circuit] + admitted == theta[circuit]
        if is_full and admitted > 0 and memory.tagged_until[circuit] <= frame:
            memory.tagged[circuit] += 1
            memory.tagged_until[circuit] = frame + state.last_lengths[circuit, admitted - 1]
        if is_full and admitted < state.last_offered[circuit] and memory.phantom_until[circuit] <= frame:
            memory.phantoms[circuit] += 1
            memory.phantom_until[circuit] = frame + call_length(system.lengths, system.mean_length, memory.streams, 0)
        if memory.recorded.shape[1]:
            _record(state, memory, circuit, frame - memory.first_frame)
            _replay(memory, circuit, frame - memory.first_frame)
    return False


@kernel
def _record(state: State, memory: Memory, circuit: int, index: int) -> None:
    ring = memory.lengths.shape[1]
    memory.recorded[circuit, index, OFFERED] = state.last_offered[circuit]
    memory.recorded[circuit, index, ADMITTED] = state.last_admitted[circuit]
    # Lengths are independent, so leaving some out when the ring is full changes no distribution.
    for call in range(
        min(state.last_admitted[circuit], ring + memory.lengths_out[circuit] - memory.lengths_in[circuit])
    ):
        memory.lengths[circuit, memory.lengths_in[circuit] % ring] = state.last_lengths[circuit, call]
        memory.lengths_in[circuit] += 1


@kernel
def _replay(memory: Memory, circuit: int, last: int) -> None:
    while memory.replayed[circuit] <= last:
        index, calls = memory.replayed[circuit], memory.calls[circuit]
        admitted = max(min(memory.recorded[circuit, index, OFFERED], int(memory.theta[circuit]) + 1 - calls), 0)
        if admitted > memory.lengths_in[circuit] - memory.lengths_out[circuit]:
            return
        frame = memory.first_frame + index
        for call in range(calls, calls + admitted):
            length = memory.lengths[circuit, memory.lengths_out[circuit] % memory.lengths.shape[1]]
            memory.ends[circuit, call] = frame + length
            memory.lengths_out[circuit] += 1
        memory.calls[circuit] = end_calls(memory.ends[circuit], calls + admitted, frame + 1)
        memory.gained[circuit] += admitted - memory.recorded[circuit, index, ADMITTED]
        memory.replayed[circuit] += 1


def slot_probe(prices: Floats, warping: bool) -> Probe:
    def memory(state: Callable[[], State], theta: Floats, steps: int) -> Memory:
        now = state()
        circuits, capacity = now.ends.shape
        at_most("steps × circuits for time warping", warping * steps * circuits, 1e8)
        counters = (
            "tagged",
            "tagged_until",
            "phantoms",
            "phantom_until",
            "replayed",
            "lengths_in",
            "lengths_out",
            "gained",
        )
        return Memory(
            theta=theta,
            streams=~now.streams[:1],  # A stream of its own leaves the path as it would be unwatched.
            first_frame=int(now.frame),
            recorded=np.zeros((circuits, warping * steps, 2), np.int32),
            lengths=np.zeros((circuits, 8 * (capacity + 1)), np.int64),
            calls=now.calls,
            ends=np.hstack([now.ends, np.zeros((circuits, 1), np.int64)]),
            **dict(zip(counters, np.zeros((len(counters), circuits), np.int64), strict=True)),
        )

    def slopes(memory: Memory, steps: int) -> tuple[Floats, Floats]:
        # A circuit without slots has no real calls to lend their lengths, so its phantoms draw their own.
        warped = (memory.replayed > 0) & (memory.theta > 0)
        saved = np.where(warped, memory.gained / memory.replayed.clip(1), memory.phantoms / steps)
        return np.where(memory.theta > 0, -prices * memory.tagged / steps, np.nan), -prices * saved

    return Probe(memory, watch, slopes)
