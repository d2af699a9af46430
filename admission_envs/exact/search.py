"""Minimizing an exactly known cost over a box."""

from collections.abc import Callable
from functools import cache

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.core.space import ParameterSpace


def descend(cost: Callable[[Floats], float], space: ParameterSpace, start: Floats) -> Floats:
    """An integer point that no change of one coordinate by one improves. Steps double while they succeed."""
    known = cache(lambda point: cost(np.array(point, float)))
    best, improved = np.array(start, float), True
    while improved:
        improved = False
        for step in np.vstack([np.eye(len(best)), -np.eye(len(best))]):
            while known(tuple(trial := space.project(best + step))) < known(tuple(best)) * (1 - 1e-12):
                best, step, improved = trial, 2 * step, True
    return best.astype(float)
