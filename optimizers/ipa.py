"""Lee's algorithm 6: stochastic gradient descent by infinitesimal perturbation analysis."""

from collections.abc import Iterator

import numpy as np

from admission_envs.core.arrays import Array
from optimizers.errors import BudgetSpent, NotApplicable
from optimizers.meter import MeteredProblem
from optimizers.options import Exponent, Positive
from optimizers.parts.schedules import decaying

LONGEST_CYCLE = 10**9


def ipa(
    problem: MeteredProblem, rng: np.random.Generator, *, gain: Positive = 1, exponent: Exponent = 1
) -> Iterator[Array]:
    """One update a regeneration cycle, by the cycle's total derivative. A step that leaves the space is not taken."""
    if problem.space.integers.any() or not problem.has_cycles:
        raise NotApplicable("it needs real parameters, and one-path gradients with regeneration cycles")
    theta, path = problem.start, problem.simulate()
    steps = decaying(gain, exponent)
    next(steps)  # The paper counts from n = 1.
    for a in steps:
        cycle = path.sensitivity(theta, min(problem.remaining, LONGEST_CYCLE), cycle=True)
        if not problem.remaining:  # The budget may have cut this cycle short.
            raise BudgetSpent
        proposal = theta - a * cycle.steps * cycle.right
        theta = proposal if problem.space.contains(proposal) else theta
        yield theta
