"""Endless sequences of directions in which to perturb θ."""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np

from admission_envs.core.arrays import Floats

Signs = Literal["bernoulli", "hadamard"]


def signs(kind: Signs, size: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Vectors of ±1: independent coin flips, or the rows of a Hadamard matrix in turn."""
    if kind == "hadamard":
        return itertools.cycle(hadamard(size))
    return itertools.chain.from_iterable(2.0 * rng.integers(2, size=(256, size)) - 1 for _ in itertools.count())


def hadamard(size: int) -> Floats:
    """The fewest rows, a power of two, whose `size` columns of ±1 are orthogonal and sum to zero."""
    rows, columns = np.arange(2 ** size.bit_length()), np.arange(1, size + 1)
    return 1 - 2.0 * (np.bitwise_count(rows[:, None] & columns) % 2)
