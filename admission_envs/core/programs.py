"""The quadratic and integer programs behind projection onto linear constraints."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import optimize, sparse

from admission_envs.core.arrays import Array, Floats

_EMPTY = "no point meets the bounds and the linear constraints together"
_WINDOW = 64


class Region(Protocol):
    """The points with `low <= x <= high` and `matrix @ x <= limits`."""

    integers: Array
    low: Floats
    high: Floats
    matrix: Floats
    limits: Floats


def nearest(space: Region, x: Floats, is_inside: Callable[[Floats], bool]) -> Floats:
    """The nearest real point, by Lawson and Hanson's reduction to non-negative least squares."""
    identity = np.eye(len(x))
    normals = np.vstack([space.matrix, identity, -identity])
    limits = np.concatenate([space.limits, space.high, -space.low])
    # A far point leaves rounding error in proportion to its distance; the next round removes it.
    for _ in range(40):
        excess = normals @ x - limits
        if (worst := excess.max()) > 0:
            system = np.vstack([-normals.T, excess / worst])
            target = np.append(np.zeros(len(x)), 1)
            residual = system @ optimize.nnls(system, target, maxiter=30 * len(limits))[0] - target
            if residual[-1] > -1e-14:
                break
            x = np.clip(x - worst * residual[:-1] / residual[-1], space.low, space.high)
        if is_inside(x):
            return x
    raise ValueError(_EMPTY)


def nearest_integer(space: Region, x: Floats, nearest_real: Floats) -> Floats:
    """The nearest integer point, sought within 64 of the nearest real point in each coordinate."""
    centre = np.rint(nearest_real)
    low, high = np.maximum(space.low, centre - _WINDOW), np.minimum(space.high, centre + _WINDOW)
    # (k + 1 − x)² − (k − x)², halved
    increments = [np.arange(first, last) + 0.5 - at for first, last, at in zip(low, high, x, strict=True)]
    return minimize_separable(space, low, increments)


def nearest_mixed(space: Region, x: Floats, nearest_real: Floats) -> Floats:
    """A feasible point whose integer parameters are those of the nearest one, or nearly so.

    Each squared distance is bounded below by tangents. They are exact for an integer within 64 of the nearest real
    point, and within 2% for a real.
    """
    # The unknowns are moves from a point nearby, since the squares of a wide space's own numbers defeat the solver.
    centre = np.where(space.integers, np.rint(nearest_real), nearest_real)
    size, ladder = len(x), np.geomspace(1e-3, 1e4, _WINDOW)
    knots = np.where(space.integers[:, None], np.arange(-_WINDOW, _WINDOW) + 0.5, np.append(-ladder, ladder)).ravel()
    owners = sparse.kron(sparse.eye_array(size), np.ones((2 * _WINDOW, 1)))
    tangents = sparse.hstack([sparse.diags_array(2 * knots) @ owners, -owners])
    constraints = [
        optimize.LinearConstraint(tangents, ub=knots**2),
        optimize.LinearConstraint(np.hstack([space.matrix, 0 * space.matrix]), ub=space.limits - space.matrix @ centre),
    ]
    for window in (_WINDOW, np.inf):  # Over the whole of a wide space, so many points nearly tie that it can stall.
        reach, free = np.where(space.integers, window, np.inf), np.full(size, np.inf)
        low, high = np.maximum(space.low - centre, -reach), np.minimum(space.high - centre, reach)
        result = optimize.milp(
            np.append(2 * (centre - x), np.ones(size)),  # (centre + move − x)², less a constant
            integrality=np.append(space.integers, np.zeros(size)),
            bounds=optimize.Bounds(np.append(low, -free), np.append(high, free)),
            constraints=constraints,
            options={"mip_rel_gap": 0},
        )
        if result.success:
            return centre + np.where(space.integers, np.rint(result.x[:size]), result.x[:size])
    raise ValueError(_EMPTY)


def minimize_separable(space: Region, low: Floats, increments: Sequence[Floats]) -> Floats:
    """The integer point that minimizes a sum of convex functions, one of each coordinate.

    `increments[i][k]` is what the sum gains when coordinate i goes from `low[i] + k` to the next integer.
    Convexity makes the program take the increments in order, so they need not be integer variables.
    """
    size, counts = len(low), np.array([len(each) for each in increments])
    costs = np.concatenate([np.zeros(size), *increments])
    owners = sparse.csr_array(
        (np.ones(counts.sum()), (np.repeat(np.arange(size), counts), np.arange(counts.sum()))),
        shape=(size, counts.sum()),
    )
    padding = sparse.csr_array((len(space.limits), counts.sum()))
    result = optimize.milp(
        costs * (1e6 / max(abs(costs).max(), 1e-300)),  # The solver's tolerances are absolute.
        integrality=np.arange(len(costs)) < size,
        bounds=optimize.Bounds(np.append(low, np.zeros(counts.sum())), np.append(low + counts, np.ones(counts.sum()))),
        constraints=[
            optimize.LinearConstraint(sparse.hstack([sparse.eye_array(size), -owners]), low, low),
            optimize.LinearConstraint(sparse.hstack([sparse.csr_array(space.matrix), padding]), ub=space.limits),
        ],
        options={"mip_rel_gap": 0},
    )
    if not result.success:
        raise ValueError(_EMPTY)
    return np.rint(result.x[:size])
