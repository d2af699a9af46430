"""Bhatnagar and Kowshik, "A discrete parameter stochastic approximation algorithm", section 2.1."""

from collections.abc import Iterator

import numpy as np

from admission_envs.core.arrays import Array
from optimizers.errors import NotApplicable
from optimizers.meter import MeteredProblem
from optimizers.options import Count, Exponent, Positive
from optimizers.parts.gradients import Simultaneous
from optimizers.parts.paths import Paths, operable
from optimizers.parts.perturbations import Signs, signs
from optimizers.parts.schedules import decaying


def discrete_spsa(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    c: Positive = 1,
    block: Count = 100,
    gain: Positive = 1,
    slow_exponent: Exponent = 3 / 4,
    fast_exponent: Exponent = 2 / 3,
    perturbations: Signs = "bernoulli",
    common_random_numbers: bool = False,
) -> Iterator[Array]:
    """Two-timescale SPSA whose iterate stays on the integer grid.

    Rounding freezes θ once the steps fall below one half, wherever it then is.
    """
    if not problem.space.integer:
        raise NotApplicable("its iterate is on the integer grid, and these parameters are real")
    theta, on_grid = problem.start, operable(problem.space)
    stencil = Simultaneous(c, signs(perturbations, len(theta), rng))
    paths = Paths(problem, stencil.paths, common_random_numbers)
    for a, b in zip(decaying(gain, slow_exponent, hold=10), decaying(1, fast_exponent, hold=10), strict=True):
        averages = paths.track(stencil.points(theta), block, b)
        theta = on_grid(theta - a * stencil.gradient(averages))
        yield theta
