"""Minimizing an exactly known cost over a box."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.space import ParameterSpace

MAX_POLISHED = 50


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


def polish(cost: Callable[[Floats], float], space: ParameterSpace, starts: Iterable[ArrayLike]) -> Floats:
    """The local minimum of a smooth, positive cost that lies downhill from the best of `starts`."""
    if len(space) > MAX_POLISHED:
        raise NoExactSolution(f"no exact optimum: {len(space)} real parameters are past the limit of {MAX_POLISHED}")
    start = min(map(space.project, starts), key=cost)
    # The logarithm tames the costs of queues that are nearly unstable, which would derail a line search.
    result = optimize.minimize(
        lambda unit: math.log(cost(space.from_unit(unit)) + 1e-12),
        space.to_unit(start),
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(space),
        options={"eps": 1e-7, "ftol": 1e-11, "gtol": 1e-6},
    )
    return space.from_unit(result.x)
