"""Gokbayrak and Cassandras, "Adaptive call admission control in circuit-switched networks", section IV."""

import itertools
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from admission_envs.core.arrays import Array, Floats
from optimizers.errors import NotApplicable
from optimizers.meter import MeteredProblem
from optimizers.options import Count, Positive, Whole
from optimizers.parts.lines import fill, line
from optimizers.parts.paths import Paths

NUDGE = 1e-3

# From θ, the side (±1) of each coordinate and a number of steps, to the slopes on those sides.
Slopes = Callable[[Array, Array, int], Floats]


def surrogate(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    step: Positive = 1000,
    block: Count = 2000,
    growth: Whole = 200,
    schedule: Literal["settling", "constant"] = "settling",
    use_idle_capacity: bool = True,
) -> Iterator[Array]:
    """Descends a real surrogate τ, and operates only the feasible integer point nearest to it.

    The paper's constant step follows a changing load, but never comes to rest. A "settling" one is divided by one
    more than the number of times that τ has turned back (Kesten's rule).

    `step` is that of the paper's Table VI. `block` and `growth` are those of its Table V, but count environment
    steps where it counts calls. `use_idle_capacity` is our rule for what the paper's iterates show and its text does
    not say: they leave no capacity idle, though a slope too faint to show would never claim it.
    """
    space = problem.space
    if not space.integer:
        raise NotApplicable("it relaxes integer parameters, and not all of these are whole")
    slopes = _from_one_path(problem) if problem.has_sensitivity else _from_differences(problem)
    tau, move, turns = problem.start.astype(float), np.zeros(len(space)), 0
    ever_fell, ever_rose = np.zeros((2, len(space)), bool)
    for steps in itertools.count(block, growth):
        is_whole = abs(tau - np.rint(tau)) < NUDGE
        nudged = tau + is_whole * rng.choice([-2 * NUDGE, 2 * NUDGE], len(tau))
        theta = space.project(nudged)
        sides = np.where((theta < nudged) & (theta < space.high) | (theta == space.low), 1, -1)
        gradient = slopes(theta, sides, steps)
        following = space.relaxed.project(tau - step / (1 + turns) * gradient)
        ever_fell, ever_rose = ever_fell | (gradient < 0), ever_rose | (gradient > 0)
        wanting = [axis for axis in np.argsort(gradient) if ever_fell[axis] and not ever_rose[axis]]
        following = fill(space.relaxed, following, wanting * use_idle_capacity)
        turns += schedule == "settling" and (following - tau) @ move < 0
        tau, move = following, following - tau
        yield tau


def _from_one_path(problem: MeteredProblem) -> Slopes:
    path = problem.simulate()

    def slopes(theta: Array, sides: Array, steps: int) -> Floats:
        estimate = path.sensitivity(theta, steps)
        return np.where(sides > 0, estimate.right, estimate.left)

    return slopes


def _from_differences(problem: MeteredProblem) -> Slopes:
    space, paths = problem.space, Paths(problem, 2 * len(problem.space), common_random_numbers=True)

    def slopes(theta: Array, sides: Array, steps: int) -> Floats:
        ends = np.sort([theta, np.clip(theta + sides, space.low, space.high)], axis=0).T
        points = np.vstack([line(space, theta, axis, values) for axis, values in enumerate(ends)])
        return np.diff(paths.means(points, steps).reshape(-1, 2))[:, 0]

    return slopes
