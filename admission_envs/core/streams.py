"""Random streams for kernels: SplitMix64 (Steele, Lea and Flood, 2014), one uint64 of state a stream.

A state's `streams` array holds as many as the model needs. Paths with one seed stay in step as long as the
number of draws from a stream does not depend on the actions. Where it must, `branch` that stream from one
where it does not, at each step.
"""

import math

import numpy as np

from admission_envs.core.arrays import Streams
from admission_envs.core.jit import kernel


def streams(count: int) -> Streams:
    """Room for `count` streams, which are seeded when a path starts."""
    return np.zeros(count, np.uint64)


@kernel
def bits(streams: Streams, stream: int) -> np.uint64:
    """64 random bits."""
    mixed = streams[stream] + np.uint64(0x9E3779B97F4A7C15)
    streams[stream] = mixed
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@kernel
def branch(streams: Streams, parent: int, child: int) -> None:
    """Restart `child` at a point drawn from `parent`."""
    streams[child] = bits(streams, parent)


@kernel
def uniform(streams: Streams, stream: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return (float(np.int64(bits(streams, stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def exponential(streams: Streams, stream: int) -> float:
    """Exponential with mean 1."""
    return -math.log(uniform(streams, stream))
