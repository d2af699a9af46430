"""Running several paths side by side, each at a feasible θ."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Array, Floats
from optimizers.meter import MeteredProblem

_CHUNK = 1 << 16


def operable(space: ParameterSpace) -> Callable[[Array], Array]:
    """A function from real points, one or a table of them, to θ nearby that can be run."""
    if not space.constrained:
        return lambda x: np.minimum(np.maximum(space.rounded(x), space.low), space.high)
    repair = lru_cache(maxsize=1 << 14)(partial(_rounded, space) if space.integer else space.project)
    return lambda x: np.apply_along_axis(lambda row: repair(tuple(row)), -1, space.rounded(x))


def _rounded(space: ParameterSpace, x: ArrayLike) -> Array:
    """A feasible rounding of the real projection. It is not always the nearest, but far quicker to find."""
    real = space.relaxed.project(x)
    point = np.rint(real)
    for axis in np.argsort(real - point):  # Those that were rounded up the furthest come down first.
        broken = space.matrix @ point > space.limits
        if point[axis] > real[axis] and (space.matrix[broken, axis] > 0).any():
            point[axis] -= 1
    return point if space.contains(point) else space.project(x)


class Paths:
    """Paths that run in step, each at a feasible θ near the point that it is given."""

    def __init__(self, problem: MeteredProblem, count: int, common_random_numbers: bool) -> None:
        self._paths = [problem.simulate(0 if common_random_numbers else None) for _ in range(count)]
        self._operable = operable(problem.space)
        self.averages = np.zeros(count)

    def means(self, points: Sequence[Array] | Array, steps: int) -> Floats:
        """Each path's mean cost over the next `steps` steps."""
        thetas = self._operable(np.asarray(points))
        return np.array([path.run(theta, steps) for path, theta in zip(self._paths, thetas, strict=True)])

    def weighted(self, points: Sequence[Array] | Array, steps: int, weight: Callable[[Array], Floats]) -> Floats:
        """Each path's sum of weight(j) × cost over its next steps j = 0, 1, ..., in constant memory."""
        thetas, sums = self._operable(np.asarray(points)), np.zeros(len(self._paths))
        for first in range(0, steps, _CHUNK):
            weights = weight(np.arange(first, min(first + _CHUNK, steps)))
            sums += [path.costs(theta, len(weights)) @ weights for path, theta in zip(self._paths, thetas, strict=True)]
        return sums

    def track(self, points: Sequence[Array] | Array, steps: int, rate: float) -> Floats:
        """The fast averages, after `steps` rounds of average += rate × (cost − average)."""
        recent = self.weighted(points, steps, lambda j: rate * (1 - rate) ** (steps - 1 - j))
        self.averages = (1 - rate) ** steps * self.averages + recent
        return self.averages
