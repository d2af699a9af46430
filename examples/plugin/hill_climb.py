"""An optimizer plug-in. After `pip install ./examples/plugin`, its name is `hill-climb`."""

import itertools
from collections.abc import Iterator

import numpy as np

from optimizers import MeteredProblem


def hill_climb(problem: MeteredProblem, rng: np.random.Generator, *, block: int = 5000) -> Iterator[np.ndarray]:
    """Race the best point against a random neighbour, on the same random numbers."""
    space, best = problem.space, problem.start
    for seed in itertools.count():  # The harness ends the loop when the budget is spent.
        rival = space.project(space.from_unit(space.to_unit(best) + rng.normal(0, 0.1, len(space))))
        if problem.simulate(seed).run(rival, block) < problem.simulate(seed).run(best, block):
            best = rival
        yield best
