"""Bhatnagar, Fu, Marcus and Fard, "Optimal structured feedback policies for ABR flow control", section III.

The three methods differ in their stencils alone. In an integer space the iterate is real, the paths run at its
rounded perturbations, and `delta` is at least 1.
"""

from collections.abc import Iterator

import numpy as np

from admission_envs.core.arrays import Array
from optimizers.meter import MeteredProblem
from optimizers.options import Count, Exponent, Positive
from optimizers.parts.gradients import Cyclic, Forward, Simultaneous, Stencil, felt
from optimizers.parts.paths import Paths
from optimizers.parts.perturbations import Signs, signs
from optimizers.parts.schedules import decaying, growing_blocks


def two_timescale_spsa(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    delta: Positive = 0.12,
    a: Positive = 1,
    b: Positive = 1,
    alpha: Exponent = 2 / 3,
    block: Count | None = None,
    perturbations: Signs = "bernoulli",
    common_random_numbers: bool = False,
) -> Iterator[Array]:
    """SPSA on two paths, over blocks that grow (equation 10), or over fixed ones with fast averages."""
    stencil = Simultaneous(felt(delta, problem.space), signs(perturbations, len(problem.space), rng))
    return _descend(problem, stencil, a, b, alpha, block, common_random_numbers)


def two_timescale_fd(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    delta: Positive = 0.12,
    a: Positive = 1,
    b: Positive = 1,
    alpha: Exponent = 2 / 3,
    block: Count | None = None,
    common_random_numbers: bool = False,
) -> Iterator[Array]:
    """Forward differences on N + 1 paths (equation 8)."""
    stencil = Forward(felt(delta, problem.space), len(problem.space))
    return _descend(problem, stencil, a, b, alpha, block, common_random_numbers)


def cyclic_fd(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    delta: Positive = 0.12,
    a: Positive = 1,
    b: Positive = 1,
    alpha: Exponent = 2 / 3,
    common_random_numbers: bool = False,
) -> Iterator[Array]:
    """Forward differences on two paths, one coordinate a block (equation 9)."""
    size = len(problem.space)
    stencil = Cyclic(felt(delta, problem.space), size)
    return _descend(problem, stencil, a, b, alpha, None, common_random_numbers, blocks_an_update=size)


def _descend(
    problem: MeteredProblem,
    stencil: Stencil,
    a: float,
    b: float,
    alpha: float,
    block: int | None,
    common_random_numbers: bool,
    blocks_an_update: int = 1,
) -> Iterator[Array]:
    theta, paths = problem.start.astype(float), Paths(problem, stencil.paths, common_random_numbers)
    blocks, slow, fast = growing_blocks(a, decaying(b, alpha)), decaying(a, 1), decaying(b, alpha)

    def weighted_costs(points: Array) -> Array:
        if block is not None:
            return next(slow) * paths.track(points, block, min(next(fast), 1))
        first, length = next(blocks)
        return paths.weighted(points, length, lambda j: a / (first + j))

    while True:
        move = sum(stencil.gradient(weighted_costs(stencil.points(theta))) for _ in range(blocks_an_update))
        theta = problem.space.relaxed.project(theta - move)
        yield theta
