"""Random streams for kernels: SplitMix64 (Steele, Lea and Flood, 2014), one uint64 of state a stream.

A state's `streams` array holds as many as the model needs. Paths with one seed stay in step as long as the
number of draws from a stream does not depend on the actions. Where it must, `branch` that stream from one
where it does not, at each step.
"""

import math

import numpy as np

from admission_envs.core.arrays import Floats, Streams
from admission_envs.core.kernels import kernel


def streams(count: int) -> Streams:
    """Make room in a state for its random streams, which are seeded when a path starts.

    Args:
        count: How many streams the model needs. They are numbered from 0.

    Returns:
        The array for the state's field `streams`.
    """
    return np.zeros(count, np.uint64)


@kernel
def bits(streams: Streams, stream: int) -> np.uint64:
    """Draw one random word. This is a kernel.

    Args:
        streams: The state's random streams.
        stream: The number of the stream to draw from.

    Returns:
        64 random bits.
    """
    mixed = streams[stream] + np.uint64(0x9E3779B97F4A7C15)
    streams[stream] = mixed
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@kernel
def branch(streams: Streams, parent: int, child: int) -> None:
    """Restart one stream at a point drawn from another. This is a kernel.

    Do so at each step for a stream whose number of draws depends on the action. Paths with one seed then stay in step.

    Args:
        streams: The state's random streams.
        parent: The number of the stream to draw the point from.
        child: The number of the stream to restart.
    """
    streams[child] = bits(streams, parent)


@kernel
def uniform(streams: Streams, stream: int) -> float:
    """Draw a uniform number. This is a kernel.

    Args:
        streams: The state's random streams.
        stream: The number of the stream to draw from.

    Returns:
        A number in the open interval (0, 1).
    """
    return (float(np.int64(bits(streams, stream) >> np.uint64(12))) + 0.5) * 2.0**-52


def _ziggurat() -> Floats:
    """The widths of 256 layers of equal area under e^(−x), from the base up (Marsaglia and Tsang, 2000)."""
    widths = [_TAIL + 1, _TAIL]
    area = widths[0] * math.exp(-_TAIL)
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0])


_TAIL = 7.69711747013104972  # Where the base layer ends, if the layers are to close at the top.
_WIDTHS = _ziggurat()


@kernel
def exponential(streams: Streams, stream: int) -> float:
    """Draw an exponential time. This is a kernel. In 98% of draws it takes one word and no logarithm.

    Args:
        streams: The state's random streams.
        stream: The number of the stream to draw from.

    Returns:
        A draw with mean 1. Divide it by a rate to get a time.
    """
    while True:
        word = bits(streams, stream)
        layer = word & np.uint64(255)
        x = (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52 * _WIDTHS[layer]
        if x < _WIDTHS[layer + np.uint64(1)]:
            return x
        if layer == 0:
            return _TAIL - math.log(uniform(streams, stream))
        below, above = math.exp(x - _WIDTHS[layer]), math.exp(x - _WIDTHS[layer + np.uint64(1)])
        if below + uniform(streams, stream) * (above - below) < 1:
            return x
