"""Step sizes and block lengths."""

import itertools
import math
from collections.abc import Iterator

from scipy.special import digamma


def decaying(scale: float, exponent: float, hold: int = 1) -> Iterator[float]:
    """scale / ⌊n / hold⌋^exponent for n = 0, 1, ..., reading a floor of 0 as 1."""
    values = (scale / max(n, 1) ** exponent for n in itertools.count())
    return itertools.chain.from_iterable(itertools.repeat(value, hold) for value in values)


def growing_blocks(a: float, b: Iterator[float]) -> Iterator[tuple[int, int]]:
    """The first index and the length of each block: the shortest over which the sum of a / j reaches the next b."""
    end = 1
    for target in b:
        goal = digamma(end + 1) + target / a - 1e-13  # digamma(n + 1) is 1 + 1/2 + ... + 1/n, less a constant.
        first, end = end + 1, max(end + 1, int(math.exp(min(goal, 32))) - 2)
        while goal < 32 and digamma(end + 1) < goal:
            end += 1
        yield first, end - first + 1
