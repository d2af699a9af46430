"""What FrameAdmission and its probe both know: its constants, its state, and how calls begin and end."""

from dataclasses import dataclass
from typing import NamedTuple

from admission_envs.modelling import Floats, Ints, Sampler, Streams, kernel, sample


class System(NamedTuple):
    capacity: int
    mean_length: float
    prices: Floats
    routes: Ints
    arrivals: Ints
    lengths: Sampler


@dataclass
class State:
    streams: Streams
    waiting: Ints
    calls: Ints
    free: Ints
    asked: Ints  # The slots that the action allots at each node.
    ends: Ints  # circuit × call: the first frame in which its slot is free again
    last_offered: Ints  # By circuit, what happened in the last frame; the probe watches these.
    last_calls: Ints
    last_admitted: Ints
    last_lengths: Ints
    offered: Ints
    blocked: Ints
    frame: int = 0


@kernel
def call_length(lengths: Sampler, mean: float, streams: Streams, stream: int) -> int:
    return max(int(min(mean * sample(lengths, streams, stream), 1e15) + 0.5), 1)


@kernel
def end_calls(ends: Ints, calls: int, frame: int) -> int:
    """Move the calls that go on into `frame` to the front of `ends`, and return their number."""
    going_on = 0
    for call in range(calls):
        ends[going_on] = ends[call]
        going_on += ends[call] > frame
    return going_on
