"""One adapter for every library that proposes points and is told their costs."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array
from optimizers.meter import MeteredProblem


class Searcher(Protocol):
    """Works in the unit cube, which follows the scale of the parameter space."""

    def ask(self) -> Sequence[ArrayLike]:
        """The next points, or none if the search is over."""

    def tell(self, costs: list[float]) -> None:
        """The costs of the points that were last asked for."""

    def recommend(self) -> ArrayLike:
        """The best point, as far as is known."""


def ask_and_tell(problem: MeteredProblem, searcher: Searcher, block: int, *, resample: bool = False) -> Iterator[Array]:
    """Give each point `block` steps of a new path, at the nearest feasible θ, on common random numbers.

    All points share one seed, which makes the cost a deterministic function. With `resample`, only those that are
    asked for together do, which suits a library that compares no others.
    """
    space, seed = problem.space, 0
    while points := list(searcher.ask()):
        searcher.tell([problem.simulate(seed).run(space.project(space.from_unit(x)), block) for x in points])
        seed += resample
        yield space.from_unit(searcher.recommend())
