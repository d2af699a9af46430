"""Step sizes and block lengths."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from scipy.special import digamma


def decay(n: Any, exponent: float) -> Any:
    """1 / n^exponent, for a count or an array of them, reading 0 as 1."""
    return (n + (n == 0)) ** -float(exponent)


def decaying(scale: float, exponent: float) -> Iterator[float]:
    return (scale * decay(n, exponent) for n in itertools.count())


def growing_blocks(a: float, b: Iterator[float]) -> Iterator[tuple[int, int]]:
    """The first index and the length of each block: the shortest over which the sum of a / j reaches the next b."""
    end = 1
    for target in b:
        goal = digamma(end + 1) + target / a - 1e-13  # digamma(n + 1) is 1 + 1/2 + ... + 1/n, less a constant.
        first, end = end + 1, max(end + 1, int(math.exp(min(goal, 32))) - 2)
        while goal < 32 and digamma(end + 1) < goal:
            end += 1
        yield first, end - first + 1
