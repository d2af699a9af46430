"""A conformance check for authors to run on their own optimizer."""

import copy
import pickle
import random
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs import ParameterSpace, Problem, SamplePath, Sensitivity
from admission_envs.core.arrays import Floats
from optimizers.errors import NotApplicable, OptimizerError
from optimizers.harness import Result, minimize
from optimizers.registry import Optimizer

__all__ = ["check_optimizer"]

_BUDGET_LIMITS: dict[str, Any] = {"matrix": [[1, 1, 1]], "limits": [30]}
_SPACES = {
    "real": ParameterSpace([1] * 3, [20] * 3),
    "integer": ParameterSpace([1] * 3, [20] * 3, integer=True, scale="log"),
    "constrained real": ParameterSpace([1] * 3, [20] * 3, **_BUDGET_LIMITS),
    "constrained integer": ParameterSpace([1] * 3, [20] * 3, integer=True, **_BUDGET_LIMITS),
}


def check_optimizer(method: str | Optimizer, budget: int = 40_000, **options: Any) -> list[str]:
    """Check that a method keeps the protocol. It does not judge how well the method optimizes.

    On a noisy bowl in each kind of space, it must decline or else run only feasible θ, yield finite ones, leave its
    options and the global random generators alone, and repeat itself from the same seed.

    Args:
        method: A method's name or an optimizer, as `minimize` takes it.
        budget: The steps of each run. There are two runs in each kind of space.
        **options: The method's own options.

    Returns:
        The kinds of space that it accepts, among "real", "integer", "constrained real" and "constrained integer".

    Raises:
        AssertionError: If the method breaks the protocol, fails, or declines every problem.
        ValueError: If the method or an option is unknown or not valid, or the budget ends before the first
            recommendation.
    """
    accepted = []
    for kind, space in _SPACES.items():
        bowl = _Bowl(space, [2, 18, 9])
        try:
            # A library may draw from the global generators as it is imported, so the first run is not watched.
            first = minimize(bowl, method, budget, seed=1, **copy.deepcopy(options))
            given, before = copy.deepcopy(options), _global_randomness()
            second = minimize(bowl, method, budget, seed=1, **given)
        except NotApplicable:
            continue
        except OptimizerError as error:
            raise AssertionError(f"on the {kind} space, {error}") from error
        faults = {
            "uses global randomness; draw from its rng argument": before != _global_randomness(),
            "changes its options": repr(given) != repr(options),
            "gives two results from one seed": _trace(first) != _trace(second),
        }
        for fault, found in faults.items():
            if found:
                raise AssertionError(f"on the {kind} space, method {first.method!r} {fault}")
        accepted.append(kind)
    if not accepted:
        raise AssertionError("the method declines every problem")
    return accepted


def _global_randomness() -> tuple[object, ...]:
    return random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002


def _trace(result: Result) -> list[tuple[int, list[float]]]:
    return [(steps, theta.tolist()) for steps, theta in result.history]


_CENTRE, _STEEPNESS = np.array([12, 10, 11]), 0.02


def _height(theta: Floats) -> float:
    return 1 + _STEEPNESS * float(((theta - _CENTRE) ** 2).sum())


class _BowlPath(SamplePath):
    def __init__(self, space: ParameterSpace, seed: int | None) -> None:
        super().__init__(space)
        self.rng = np.random.default_rng(seed)

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        drawn = _height(theta) * self.rng.exponential(size=steps)
        if costs is not None:
            costs[:] = drawn
        return drawn.sum()

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        point, steps = self.space.check(theta), min(steps, 50) if cycle else steps
        cost = self.run(point, steps)
        slope = 2 * _STEEPNESS * (point - _CENTRE) * cost / _height(point)
        return Sensitivity(
            cost, slope - _STEEPNESS * self.space.integer, slope + _STEEPNESS * self.space.integer, steps
        )


class _Bowl(Problem):
    has_sensitivity = has_cycles = True

    def policy(self, theta: ArrayLike) -> Any:
        return lambda observation: theta

    def simulate(self, seed: int | None = None) -> SamplePath:
        return _BowlPath(self.space, seed)
