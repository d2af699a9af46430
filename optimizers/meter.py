"""What an optimizer sees of a problem: its space, its start, and paths whose every step is counted."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs import Problem, SamplePath, Sensitivity
from admission_envs.core.arrays import Floats
from admission_envs.core.errors import checked_seed, whole
from optimizers.errors import BudgetSpent


class Meter:
    def __init__(self, budget: int) -> None:
        self.budget, self.spent = budget, 0

    def admit(self, steps: int) -> int:
        """`steps`, checked, if the budget has room for them."""
        steps = whole("steps", steps)
        if steps > self.budget - self.spent:
            raise BudgetSpent
        return steps


class MeteredPath:
    """A sample path whose steps count against the budget. A request past the budget ends the run."""

    def __init__(self, path: SamplePath, meter: Meter) -> None:
        self._path, self._meter = path, meter

    def run(self, theta: ArrayLike, steps: int) -> float:
        """The mean cost of the next `steps` steps under θ."""
        steps = self._meter.admit(steps)
        cost = self._path.run(theta, steps)
        self._meter.spent += steps
        return cost

    def costs(self, theta: ArrayLike, steps: int) -> Floats:
        """The cost of each of the next `steps` steps under θ."""
        costs = self._path.costs(theta, self._meter.admit(steps))
        self._meter.spent += len(costs)
        return costs

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        """As `SamplePath.sensitivity`. Only the steps that are run count."""
        result = self._path.sensitivity(theta, self._meter.admit(steps), cycle=cycle)
        self._meter.spent += result.steps
        return result

    def __deepcopy__(self, memo: object) -> "MeteredPath":
        """A path that goes on from the same state, and draws on the same budget."""
        return MeteredPath(copy.deepcopy(self._path), self._meter)

    def __copy__(self) -> "MeteredPath":
        return copy.deepcopy(self)


def iterate(
    paths: Sequence[MeteredPath], update: Callable[..., None], memory: Any, points: Floats, block: int, iterations: int
) -> None:
    """`admission_envs.views.recursion.iterate`, under the meter."""
    from admission_envs.views import recursion  # It imports numba, which listing the methods should not.

    bare, meter = _opened(paths)
    steps = meter.admit(len(paths) * block * iterations)
    recursion.iterate(bare, update, memory, points, block, iterations)
    meter.spent += steps


def _opened(paths: Sequence[MeteredPath]) -> tuple[list[SamplePath], Meter]:
    """The one way behind the paths' meter. It is no method, since optimizers must not find it on what they hold."""
    return [path._path for path in paths], paths[0]._meter  # noqa: SLF001


class MeteredProblem:
    """An optimizer's first argument. It has no exact cost and no settings."""

    def __init__(self, problem: Problem, meter: Meter, seeds: np.random.SeedSequence) -> None:
        self.space, self.start = problem.space, problem.start
        self.has_sensitivity, self.has_cycles = problem.has_sensitivity, problem.has_cycles
        self._simulate, self._meter = problem.simulate, meter
        self._salt, unnamed = seeds.generate_state(2, np.uint64).tolist()
        self._unnamed = np.random.default_rng(unnamed)

    @property
    def budget(self) -> int:
        return self._meter.budget

    @property
    def remaining(self) -> int:
        return self._meter.budget - self._meter.spent

    def simulate(self, seed: int | None = None) -> MeteredPath:
        """A new path. In one run, paths with the same seed share their randomness; with none, a path has its own."""
        seed = checked_seed(seed)
        label = int(self._unnamed.integers(2**63)) if seed is None else seed
        return MeteredPath(self._simulate(label ^ self._salt), self._meter)

    def __deepcopy__(self, memo: object) -> "MeteredProblem":
        return self
