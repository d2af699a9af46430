"""The view for optimizers: θ goes in, and a long-run average cost comes out."""

import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution, checked_seed, whole
from admission_envs.core.space import ParameterSpace

Policy = Callable[[Any], Any]

MAX_LISTED_COSTS = 10**8
# Few, long batches stay nearly independent under strong autocorrelation, for an interval 9% wider than the limit.
BATCHES = 16
_STUDENT_975 = 2.1314495455597755  # With BATCHES − 1 degrees of freedom.


@dataclass(frozen=True)
class Estimate:
    """A simulated cost. `mean ± half_width` is a 95% interval, by batch means."""

    mean: float
    half_width: float
    steps: int
    metrics: dict[str, Any] = field(default_factory=dict)


class Optimum(NamedTuple):
    theta: Array
    cost: float


class Sensitivity(NamedTuple):
    """One block of a path: its mean cost, and the slopes of that cost on either side of each parameter.

    For an integer parameter they are J(θ) − J(θ − 1) and J(θ + 1) − J(θ). A slope that does not exist is NaN.
    """

    cost: float
    left: Floats
    right: Floats
    steps: int


class SamplePath(ABC):
    """A continuing run of the system. Its state carries over between calls, whatever θ each one uses."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self.steps = 0

    def run(self, theta: ArrayLike, steps: int) -> float:
        """The mean cost of the next `steps` steps under θ."""
        steps = whole("steps", steps)
        total = self._advance(self.space.check(theta), steps, None)
        self.steps += steps
        return total / steps

    def costs(self, theta: ArrayLike, steps: int) -> Floats:
        """The cost of each of the next `steps` steps under θ."""
        costs = np.empty(whole("steps", steps, most=MAX_LISTED_COSTS))
        self._advance(self.space.check(theta), len(costs), costs)
        self.steps += len(costs)
        return costs

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        """Run `steps` steps and estimate the slopes from them; with `cycle`, stop when the path regenerates."""
        raise ValueError("this problem offers no one-path sensitivities")

    def change(self, **settings: Any) -> None:
        """Carry on from the present state with other settings, such as a higher load."""
        raise ValueError("this problem's settings cannot be changed on a running path")

    @abstractmethod
    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        """Run checked arguments, fill `costs` if given, and return the total cost."""

    def _start_metrics(self) -> Callable[[], dict[str, Any]]:
        """A function that gives the metrics of the steps between this call and its own."""
        return dict


class Solver:
    """Exact answers for one problem. A subclass overrides those that it has."""

    def __init__(self, reason: str = "this model has no exact solver for it") -> None:
        self.reason = reason

    def cost(self, theta: Floats) -> float:
        raise NoExactSolution(f"no exact cost: {self.reason}")

    def optimum(self) -> Floats:
        raise NoExactSolution(f"no exact optimum: {self.reason}")

    def lower_bound(self) -> float:
        raise NoExactSolution(f"no bound over all policies: {self.reason}")

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        """`policy` maps rows of observations to rows of checked actions."""
        raise NoExactSolution(f"no exact cost for an arbitrary policy: {self.reason}")


class Problem(ABC):
    """Minimize J(θ), the long-run mean cost a step, over `space`, beginning at `start`."""

    has_sensitivity = False  # Whether its paths offer `sensitivity`,
    has_cycles = False  # and whether with `cycle=True`.

    def __init__(self, space: ParameterSpace, start: ArrayLike) -> None:
        self.space = space
        self._start = space.project(space.check(start))

    @property
    def start(self) -> Array:
        return self._start.copy()

    @staticmethod
    def from_env(
        env: gym.Env[Any, Any] | Callable[[], gym.Env[Any, Any]] | str,
        policy: Callable[[Array, Any], Any],
        space: ParameterSpace | gym.spaces.Box,
        start: ArrayLike | None = None,
    ) -> "Problem":
        """A problem from any Gymnasium env, stepped in Python with `policy(theta, observation)`.

        `env` is an env, which each path copies, a function that makes one, or an id. The cost of a step is minus
        its reward, and a new episode follows each one that ends. `start` defaults to the middle of the space.
        """
        from admission_envs.core.env_problem import EnvProblem

        return EnvProblem(env, policy, space, start)

    @abstractmethod
    def policy(self, theta: ArrayLike) -> Policy:
        """The policy θ, as a function from an observation of the Env to an action."""

    @abstractmethod
    def simulate(self, seed: int | None = None) -> SamplePath:
        """A new path. Paths with one seed meet the same outside randomness."""

    def evaluate(self, theta: ArrayLike, steps: int = 10**6, seed: int | None = 0, warmup: int = 0) -> Estimate:
        """Estimate J(θ) from `steps` steps of one path, after discarding `warmup` more."""
        steps, path = whole("steps", steps, least=BATCHES), self.simulate(seed)
        if whole("warmup", warmup, least=0):
            path.run(theta, warmup)
        metrics = path._start_metrics()
        sizes = [(steps + batch) // BATCHES for batch in range(BATCHES)]
        means = [path.run(theta, size) for size in sizes]
        return Estimate(float(np.average(means, weights=sizes)), half_width(means), steps, metrics())

    def evaluate_many(
        self,
        thetas: ArrayLike,
        steps: int = 10**6,
        seeds: Iterable[int] | int = 0,
        warmup: int = 0,
        threads: int | None = None,
    ) -> list[Estimate]:
        """`evaluate` for pairs of θ and seed, in threads: one a core by default. One θ, or one seed, serves for all."""
        rows = np.array(thetas, object)
        points = [self.space.check(row) for row in (rows if rows.ndim == 2 else [thetas])]
        labels = [checked_seed(seed) for seed in (seeds if isinstance(seeds, Iterable) else [seeds])]
        if len(points) != len(labels) and 1 not in (len(points), len(labels)):
            raise ValueError(f"{len(points)} thetas do not pair with {len(labels)} seeds; give as many of each, or one")
        pairs = zip(points, labels, strict=True) if len(points) == len(labels) else itertools.product(points, labels)
        pool = ThreadPoolExecutor(cores() if threads is None else whole("threads", threads, most=1024))
        try:
            return list(pool.map(lambda pair: self.evaluate(pair[0], steps, pair[1], warmup), pairs))
        finally:
            pool.shutdown(cancel_futures=True)

    def exact_cost(self, theta: ArrayLike) -> float:
        """J(θ). Like the three methods below, it raises `NoExactSolution` where there is none."""
        point = self.space.check(theta)
        return float(self._solver().cost(point))

    def optimum(self) -> Optimum:
        """The best θ in the policy class."""
        theta = self.space.project(self._solver().optimum())
        return Optimum(theta, self.exact_cost(theta))

    def lower_bound(self) -> float:
        """The least average cost of any policy at all."""
        # Shaved, so that rounding never lifts it above a policy that attains it.
        return float(self._solver().lower_bound()) * (1 - 1e-10)

    def exact_policy_cost(self, policy: Policy, *, batched: bool = False) -> float:
        """The cost of a deterministic function from observation to action, or from many to many if `batched`."""
        return float(self._solver().policy_cost(self._tabulator(policy, batched)))

    def _tabulator(self, policy: Policy, batched: bool) -> Callable[[Array], Array]:
        return policy

    def _solver(self) -> Solver:
        return Solver("the problem is known only through its sample paths")


def half_width(batch_means: ArrayLike) -> float:
    """Half the width of the 95% interval around the mean of `BATCHES` batch means."""
    return _STUDENT_975 * float(np.std(np.asarray(batch_means), ddof=1)) / math.sqrt(BATCHES)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
