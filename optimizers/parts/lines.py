"""Feasible points that differ in one coordinate, even where linear constraints are tight."""

from collections.abc import Iterable, Sequence

import numpy as np

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Array, Floats


def line(space: ParameterSpace, theta: Array, axis: int, values: Sequence[float] | Array) -> Floats:
    """Copies of θ with each of `values`, which are within bounds, on `axis`.

    If a constraint forbids one of them, the other parameters in it give way, equally in all the copies. Their
    differences then still show the effect of this coordinate alone.
    """
    points = np.tile(np.asarray(theta, float), (len(values), 1))
    points[:, axis] = values
    broken = (points @ space.matrix.T > space.limits).any(axis=0)
    if not broken.any():
        return points
    pull = space.matrix[broken].sum(axis=0)
    retreat = np.where(pull > 0, space.low, np.where(pull < 0, space.high, theta)) - theta
    retreat[axis] = 0
    for share in 2.0 ** np.arange(-6, 1):
        shift = np.where(space.integers, np.sign(retreat) * np.ceil(share * abs(retreat)), share * retreat)
        if all(map(space.contains, points + shift)):
            return points + shift
    return np.array([space.project(point) for point in points], float)


def fill(space: ParameterSpace, theta: Array, axes: Iterable[int]) -> Floats:
    """θ with each of `axes`, in turn, raised as far as the constraints allow."""
    point = np.array(theta, float)
    for axis in axes:
        using = space.matrix[:, axis] > 0
        if using.any():
            room = max(((space.limits - space.matrix @ point)[using] / space.matrix[using, axis]).min(), 0)
            room = np.floor(room + 1e-9) if space.integers[axis] else room
            point[axis] = min(point[axis] + room, space.high[axis])
    return point
