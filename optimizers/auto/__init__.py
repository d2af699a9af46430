"""The default method, which needs no tuning. docs/methods.md explains its design.

It works in the space's unit coordinates, compares points only on common random numbers, and judges every
difference against its own standard error, so the scale of the costs does not matter.
"""

from collections.abc import Iterator

import numpy as np

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Array, Floats
from optimizers.auto.search import search
from optimizers.meter import MeteredProblem
from optimizers.parts.paths import operable

__all__ = ["auto"]

SCAN_SHARE, SCAN_POINTS, LONGEST_SCAN = 0.1, 9, 20_000
DIAGONAL_SHARE = 0.25


def auto(problem: MeteredProblem, rng: np.random.Generator) -> Iterator[Array]:
    """Scan and refine a shift of all parameters together, then tune each one in a trust region of its own."""
    space, theta = problem.space, problem.start.astype(float)
    if not space.constrained:  # Under constraints, parameters trade against each other and cannot all rise.
        for theta in _along_diagonal(problem):
            yield theta
    yield from search(problem, space, theta, problem.remaining, rounds=40)


def _along_diagonal(problem: MeteredProblem) -> Iterator[Floats]:
    """Limits tend to be too high or too low together, and that direction shows through noise that hides the rest."""
    space, origin, feasible = problem.space, problem.space.to_unit(problem.start), operable(problem.space)
    shifts = ParameterSpace([-origin.max()], [1 - origin.min()])

    def shifted(shift: Floats) -> Floats:
        return feasible(space.from_unit(origin + shift))

    # A scan of the whole range escapes a plateau. Of equal costs, the one nearest the start wins.
    grid = sorted([np.zeros(1), *np.linspace(shifts.low, shifts.high, SCAN_POINTS)[1:]], key=abs)
    steps = int(np.clip(SCAN_SHARE * problem.budget / SCAN_POINTS, 10, LONGEST_SCAN))
    best = min(grid, key=lambda shift: problem.simulate(0).run(shifted(shift), steps))
    yield shifted(best)
    if len(space) > 1:
        for shift in search(problem, shifts, best, int(DIAGONAL_SHARE * problem.budget), rounds=8, to_theta=shifted):
            yield space.from_unit(origin + shift)
