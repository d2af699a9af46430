"""Minimizing an exactly known cost over a box."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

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


def polish(cost: Callable[[Floats], Any], space: ParameterSpace, starts: Iterable[ArrayLike]) -> Floats:
    """The local minimum of a smooth, positive cost that lies downhill from the best of `starts`.

    `cost` gives a number, or a pair of it and its slopes, which spares a difference in each parameter.
    """
    if len(space) > MAX_POLISHED:
        raise NoExactSolution(f"no exact optimum: {len(space)} real parameters are past the limit of {MAX_POLISHED}")
    points = [space.project(start) for start in starts]
    answers = [cost(point) for point in points]
    has_slopes = isinstance(answers[0], tuple)

    # The logarithm tames the costs of queues that are nearly unstable, which would derail a line search.
    def logarithm(unit: Floats) -> Any:
        if not has_slopes:
            return math.log(cost(space.from_unit(unit)) + 1e-12)
        value, slopes = cost(space.from_unit(unit))
        return math.log(value + 1e-12), slopes * (space.high - space.low) / (value + 1e-12)

    result = optimize.minimize(
        logarithm,
        space.to_unit(points[np.argmin([answer[0] if has_slopes else answer for answer in answers])]),
        jac=has_slopes or None,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(space),
        options={"eps": 1e-7, "ftol": 1e-11, "gtol": 1e-6},
    )
    return space.from_unit(result.x)
