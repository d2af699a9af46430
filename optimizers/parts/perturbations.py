"""Vectors of ±1 along which to perturb θ."""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np

from admission_envs.core.arrays import Array, Floats

Signs = Literal["bernoulli", "hadamard"]


def signs_at(kind: Signs, iterations: Array, size: int, rng: np.random.Generator) -> Floats:
    """A row for each iteration: coin flips, or the rows in turn of a Hadamard matrix without its constant column."""
    if kind == "hadamard":
        return 1 - 2.0 * (np.bitwise_count(iterations[:, None] & np.arange(1, size + 1)) % 2)
    return np.where(rng.random((len(iterations), size)) < 0.5, -1.0, 1.0)


def signs(kind: Signs, size: int, rng: np.random.Generator) -> Iterator[Floats]:
    for first in itertools.count(0, 256):
        yield from signs_at(kind, np.arange(first, first + 256), size, rng)
