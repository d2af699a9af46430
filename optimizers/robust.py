"""Bharath and Borkar, "Robust parameter optimization of hidden Markov models", section 2.

A fast average x(n) smooths a scheme's gradient estimates with steps b(n) = fast_gain / n^(2/3). The plain method
moves θ by −a(n) x(n), and the robust one by −a(n) sgn x(n), with a(n) = gain / n.

The paper scales b(n) by the robust C of 50 too, which puts it above 1 for 353 iterations and averages nothing.
Here `fast_gain` is 1 for both kinds, and b(n) is capped at 1. The paper gives no `delta`, here a share of each
parameter's range, and no `lag`. An iteration sees the mean cost of `block` steps; the paper's sees one, too few
for all but the differences on common random numbers.

The one-path schemes wait `lag` iterations before θ first moves: correlation to have something to compare with, and
smoothing for its average to settle, since its first estimates are pure noise and its first steps the largest.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Array, Floats
from optimizers.meter import MeteredProblem
from optimizers.options import Count, Positive
from optimizers.parts.gradients import Correlation, Forward, Simultaneous, Smoothed, Stencil, felt
from optimizers.parts.paths import Paths
from optimizers.parts.perturbations import signs
from optimizers.registry import Optimizer

# The paper's C for the robust methods, and the range of the parameters that it was chosen for.
ROBUST_GAIN, PAPER_RANGE = 50, 990

Scheme = Callable[[ParameterSpace, Floats, int, np.random.Generator], Stencil]


def _method(scheme: Scheme, robust: bool, default_delta: float, default_block: int, summary: str) -> Optimizer:
    def method(
        problem: MeteredProblem,
        rng: np.random.Generator,
        *,
        gain: Positive = ROBUST_GAIN if robust else 1,
        fast_gain: Positive = 1,
        delta: Positive = default_delta,
        lag: Count = 300,
        block: Count = default_block,
        common_random_numbers: bool = True,
        gradient_after: Count | None = None,
    ) -> Iterator[Array]:
        space, theta = problem.space, problem.start.astype(float)
        ranges = space.high - space.low
        stencil = scheme(space, felt(delta * ranges, space), lag, rng)
        paths, average = Paths(problem, stencil.paths, common_random_numbers), np.zeros(len(theta))
        sign_step = gain * ranges / PAPER_RANGE
        for _ in range(lag if isinstance(stencil, Correlation) else 0):
            stencil.gradient(paths.means(stencil.points(theta), block))
            yield theta
        settling = lag if isinstance(stencil, Smoothed) else 0
        for n in itertools.count(1 - settling):
            estimate = stencil.gradient(paths.means(stencil.points(theta), block))
            average = average + min(fast_gain / (n + settling) ** (2 / 3), 1) * (estimate - average)
            if n < 1:
                yield theta
                continue
            if not robust:
                move = gain * average
            elif gradient_after is None or n <= gradient_after:
                move = np.where(average >= 0, sign_step, -sign_step)
            else:  # Remark 3: once the signs have settled θ, the plain method takes over with its own C of 1.
                move = average
            theta = space.relaxed.project(theta - move / n)
            yield theta

    method.__doc__ = summary
    return method


def _differences(space: ParameterSpace, delta: Floats, lag: int, rng: np.random.Generator) -> Stencil:
    return Forward(delta, len(delta), space.high)


def _smoothing(space: ParameterSpace, delta: Floats, lag: int, rng: np.random.Generator) -> Stencil:
    return Smoothed(delta, rng)


def _correlating(space: ParameterSpace, delta: Floats, lag: int, rng: np.random.Generator) -> Stencil:
    return Correlation(lag, delta, signs("bernoulli", len(delta), rng))


def _simultaneous(space: ParameterSpace, delta: Floats, lag: int, rng: np.random.Generator) -> Stencil:
    return Simultaneous(delta, signs("bernoulli", len(delta), rng))


fd = _method(_differences, False, 0.001, 1, "Forward differences with fast averages (scheme 1).")
sign_fd = _method(_differences, True, 0.001, 1, "The sign of forward differences (robust scheme 1).")
smoothed_functional = _method(_smoothing, False, 0.1, 10, "Gaussian smoothing on one path (scheme 2).")
sign_smoothed_functional = _method(_smoothing, True, 0.1, 10, "The sign of the smoothed gradient (robust scheme 2).")
correlation = _method(_correlating, False, 0.06, 100, "Correlation of changes in cost and in θ (scheme 3).")
sign_correlation = _method(_correlating, True, 0.06, 100, "The sign of that correlation (robust scheme 3).")
sign_spsa = _method(_simultaneous, True, 0.02, 10, "The sign of averaged simultaneous perturbations (equation 8).")
