"""The default method, which needs no tuning. docs/methods.md explains its design.

It works in the space's unit coordinates, and judges a difference only against other differences or against its own
noise, so the scale of the costs does not matter.
"""

from collections.abc import Iterator

import numpy as np

from admission_envs.core.arrays import Array, Floats
from optimizers.auto.descent import AXES, DIAGONAL, LIVE, WIDE, descend
from optimizers.auto.evolution import evolve
from optimizers.auto.search import search
from optimizers.auto.trials import has_memory, race, scan
from optimizers.errors import BudgetSpent
from optimizers.meter import MeteredProblem

__all__ = ["auto"]

# Steps for each parameter. The search gains less on integers, which it cannot probe closely, so it gets them later.
DESCENT_STEPS, INTEGER_DESCENT_STEPS = 13_000, 300_000
AXES_STEPS = 16_000  # With fewer, a pair of paths for each parameter would each be too short to see anything.

# Shares of the budget.
SCAN_SHARE, RACE_SHARE = 0.05, 0.08
DIAGONAL_SHARE, SECOND_DESCENT_SHARE, LEAST_SEARCH_SHARE = 0.15, 0.16, 0.3


def auto(problem: MeteredProblem, rng: np.random.Generator) -> Iterator[Array]:
    """Tune θ in the way that suits the problem: independent steps, one running system, or a simulator with memory."""
    if not has_memory(problem):
        points = _independent(problem, rng)
    elif problem.space.constrained:  # Parameters then trade against each other, which only the search allows for.
        points = search(problem, problem.space.to_unit(problem.start))
    elif problem.is_live:
        points = _live(problem, rng)
    else:
        points = _simulated(problem, rng)
    yield from map(problem.space.from_unit, points)
    if problem.remaining == problem.budget:
        raise BudgetSpent


def _independent(problem: MeteredProblem, rng: np.random.Generator) -> Iterator[Floats]:
    """Short runs have no bias, so many points can be tried, and the shape of the cost learned from them."""
    start = problem.space.to_unit(problem.start)
    origin = start if problem.is_live else scan(problem, start, int(SCAN_SHARE * problem.budget))
    finalists = yield from evolve(problem, rng, origin, reserve=int(RACE_SHARE * problem.budget))
    yield race(problem, [*finalists, origin], problem.remaining)


def _live(problem: MeteredProblem, rng: np.random.Generator) -> Iterator[Floats]:
    """Every trial is paid for, so it never leaves the neighbourhood of its present point."""
    yield from descend(problem, rng, problem.space.to_unit(problem.start), LIVE, problem.remaining)


def _simulated(problem: MeteredProblem, rng: np.random.Generator) -> Iterator[Floats]:
    """Descend, twice if the budget allows, and give what is left to a search that ends more precisely."""
    start, budget = problem.space.to_unit(problem.start), problem.budget
    steps = len(start) * (INTEGER_DESCENT_STEPS if problem.space.integer else DESCENT_STEPS)
    will_search = steps <= (1 - LEAST_SEARCH_SHARE) * budget
    steps = steps if will_search else problem.remaining

    # Limits tend to be too high or too low together, and that direction shows through noise that hides the rest.
    point = yield from descend(problem, rng, start, DIAGONAL, int(DIAGONAL_SHARE * steps))
    plan = AXES if budget >= AXES_STEPS * len(start) else WIDE
    point = yield from descend(problem, rng, point, plan, int((1 - DIAGONAL_SHARE) * steps))
    if problem.remaining > 3 * steps:  # The diagonal may have led onto a plateau, or narrow probes seen only noise.
        *_, other = descend(problem, rng, start, WIDE, int(SECOND_DESCENT_SHARE * budget))
        point = race(problem, [point, other], int(SECOND_DESCENT_SHARE / 4 * budget))
    if will_search:
        yield from search(problem, point)
