"""The view for optimizers: θ goes in, and a long-run average cost comes out."""

import copy
import itertools
import math
import os
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import ShortRunWarning, checked_seed, whole
from admission_envs.core.mdp import MDP
from admission_envs.core.pace import in_threads, stop_if_cancelled
from admission_envs.core.path import SamplePath
from admission_envs.core.solver import Solver
from admission_envs.core.space import ParameterSpace
from admission_envs.views.env_path import EnvPath, ParametricPolicy
from admission_envs.views.estimate import BATCHES, Estimate, with_warning
from admission_envs.views.function_path import FunctionPath, NoisyFunction
from admission_envs.views.live_path import Change, LivePath
from admission_envs.views.long_run import Hidden, Length, for_steps, until_precise

Policy = Callable[[Any], Any]
_BEGINNING = threading.Lock()  # Two threads must not each begin a live path.


class Optimum(NamedTuple):
    """The best policy in a policy class.

    Attributes:
        theta: Its parameters.
        cost: Its exact long-run mean cost a step.
    """

    theta: Array
    cost: float


class _OnePath:
    count, exhausted = 1, False

    def __init__(self, path: SamplePath, theta: Floats) -> None:
        self._path, self._theta = path, theta

    def run(self, steps: int) -> Floats:
        stop_if_cancelled()
        return np.array([self._path.run(self._theta, steps)])

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        return self._path.start_metrics()


class Problem(ABC):
    """Minimize J(θ), the long-run mean cost a step, over `space`, beginning at `start`.

    θ is the vector of a policy's parameters, such as its thresholds. `make_problem`, `from_env` and `from_function`
    each make a problem. A subclass fills in `policy` and `simulate`.

    Args:
        space: The θ that are allowed.
        start: The θ at which optimizers begin.

    Attributes:
        space: The θ that are allowed.
        has_sensitivity: Whether its paths offer `sensitivity`.
        has_cycles: Whether they offer it with `cycle=True`.
        has_memory: Whether a step's cost depends on earlier steps, or None if that is not known.
        is_live: Whether all its paths are one running system.
        rare_events: What a path may not show, and an estimate allows for: a model's `dearest_event`, `rarest_visit` and
            `cycle`.

    Raises:
        ValueError: If `start` is not in the space.
    """

    has_sensitivity = False
    has_cycles = False
    has_memory: bool | None = None
    is_live = False
    rare_events = Hidden()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if released := getattr(cls, "_solver", None):  # The name that `exact_solver` was released under.
            cls.exact_solver = released  # type: ignore[method-assign]

    def __init__(self, space: ParameterSpace, start: ArrayLike) -> None:
        self.space = space
        self._start = space.project(space.check(start))

    @property
    def start(self) -> Array:
        """A copy of the θ at which optimizers begin."""
        return self._start.copy()

    @staticmethod
    def from_env(
        env: gym.Env[Any, Any] | Callable[[], gym.Env[Any, Any]] | str,
        policy: Callable[[Array, Any], Any],
        space: ParameterSpace | gym.spaces.Box,
        start: ArrayLike | None = None,
    ) -> "Problem":
        """Make a problem from any Gymnasium env, stepped in Python.

        The cost of a step is minus its reward, and a new episode follows each one that ends.

        Args:
            env: An env, which each path copies, a function that makes one, or an id.
            policy: `policy(theta, observation)` gives the action.
            space: The θ that are allowed. A `Box` of integers makes them whole.
            start: The θ at which optimizers begin. By default it is the middle of the space.

        Returns:
            The problem. It has no exact answers.

        Raises:
            ValueError: If `env`, `policy` or `space` is of the wrong kind, a `Box` is not flat and bounded, or `start`
                is not in the space.
        """
        return EnvProblem(env, policy, space, start)

    @staticmethod
    def from_function(
        function: Callable[[Array, np.random.Generator], float],
        space: ParameterSpace | gym.spaces.Box,
        start: ArrayLike | None = None,
    ) -> "Problem":
        """Make a problem from a noisy function, such as one run of a SimPy model.

        Args:
            function: `function(theta, rng)` is the cost of one step, so a budget counts its calls. Draw all its
                randomness from `rng`, so that two θ can be compared on the same random numbers. It may return infinity
                for a θ that is out of the question.
            space: The θ that are allowed. A `Box` of integers makes them whole.
            start: The θ at which optimizers begin. By default it is the middle of the space.

        Returns:
            The problem. It has no exact answers, and no `policy`.

        Raises:
            ValueError: If `function` or `space` is of the wrong kind, a `Box` is not flat and bounded, or `start` is
                not in the space.
        """
        return FunctionProblem(function, space, start)

    @abstractmethod
    def policy(self, theta: ArrayLike) -> Policy:
        """Make the policy that a θ stands for.

        Args:
            theta: The policy's parameters, a point of `space`.

        Returns:
            A function from an observation of the Env to an action.

        Raises:
            ValueError: If θ is not in the space, or the problem was made from a function.
        """

    @abstractmethod
    def simulate(self, seed: int | None = None) -> SamplePath:
        """Begin a run of the system.

        Args:
            seed: Paths with one seed meet the same outside randomness, such as arrivals. None gives fresh randomness.

        Returns:
            A new path. A live problem gives its one path each time.

        Raises:
            ValueError: If the seed is not a whole number from 0 to 2⁶⁴ − 1.
        """

    def live(self, seed: int | None = None, changes: Sequence[Change] = ()) -> "LiveProblem":
        """Make the problem as an operator has it: one running system, with no reset and no common random numbers.

        Every path that is asked for is that same one. It begins when the first is asked for.

        Args:
            seed: The seed of that path. If left out, it is the seed of the first call of `simulate`.
            changes: Pairs of a number of steps and the settings that hold from then on.

        Returns:
            The live problem. Its estimates and exact answers are those of the problem as it began.

        Raises:
            ValueError: If the problem is live already, the seed is not valid, or a change is malformed or cannot be
                made on a running path.
        """
        return LiveProblem(self, checked_seed(seed), changes)

    def evaluate(
        self,
        theta: ArrayLike,
        steps: int | None = None,
        seed: int | None = 0,
        warmup: int = 0,
        *,
        precision: float | None = None,
        max_steps: int | None = None,
    ) -> Estimate:
        """Estimate J(θ) by simulation.

        Without `steps`, it runs until the start no longer shows and the 95% interval is within `precision` of the mean,
        or for `max_steps`. With them, it runs one path for that long.

        Args:
            theta: The policy's parameters, a point of `space`.
            steps: How many steps to run, at least 16.
            seed: One seed gives the same outside randomness for every θ. None gives fresh randomness.
            warmup: How many steps each path first discards, with or without `steps`.
            precision: The largest half-width of the interval, as a share of the mean. Without `steps` it is 0.02 by
                default. With them, it only decides whether the estimate has converged.
            max_steps: About the most steps to run, at least 10,000. By default that is about two billion events for a
                model, and a million steps for any other problem.

        Returns:
            The mean cost a step, with its interval and the model's metrics.

        Raises:
            ValueError: If θ is not in the space, a number is out of range, or both `steps` and `max_steps` are given.

        Warns:
            ShortRunWarning: If the estimate has not converged.
        """
        length = Length(steps, warmup, precision, max_steps).checked(least=BATCHES)
        return with_warning(self.quiet_estimate(self.space.check(theta), checked_seed(seed), length))

    def evaluate_many(
        self,
        thetas: ArrayLike,
        steps: int | None = None,
        seeds: Iterable[int] | int = 0,
        warmup: int = 0,
        threads: int | None = None,
        *,
        precision: float | None = None,
        max_steps: int | None = None,
    ) -> list[Estimate]:
        """Run `evaluate` for pairs of θ and seed, in threads. One θ, or one seed, serves for all.

        Args:
            thetas: A row for each θ, or a single θ.
            steps: As in `evaluate`, for each pair.
            seeds: A seed for each θ, or a single seed.
            warmup: As in `evaluate`.
            threads: How many threads to run in. By default there is one a core.
            precision: As in `evaluate`.
            max_steps: As in `evaluate`, for each pair.

        Returns:
            An estimate for each pair, in order.

        Raises:
            ValueError: If the θ and the seeds do not pair up, `threads` is not from 1 to 1,024, or `evaluate` would
                refuse an argument.

        Warns:
            ShortRunWarning: Once, if any estimate has not converged.
        """
        length, rows = Length(steps, warmup, precision, max_steps).checked(least=BATCHES), np.array(thetas, object)
        points = [self.space.check(row) for row in (rows if rows.ndim == 2 else [thetas])]
        labels = [checked_seed(seed) for seed in (seeds if isinstance(seeds, Iterable) else [seeds])]
        if len(points) != len(labels) and 1 not in (len(points), len(labels)):
            raise ValueError(f"{len(points)} thetas do not pair with {len(labels)} seeds; give as many of each, or one")
        pairs = zip(points, labels, strict=True) if len(points) == len(labels) else itertools.product(points, labels)
        threads = cores() if threads is None else whole("threads", threads, most=1024)
        estimates = in_threads(lambda pair: self.quiet_estimate(*pair, length), pairs, threads)
        if doubts := [each.doubt for each in estimates if each.doubt]:
            warnings.warn(f"in {len(doubts)} of {len(estimates)} estimates, {doubts[0]}", ShortRunWarning, stacklevel=2)
        return estimates

    def quiet_estimate(self, theta: Floats, seed: int | None, length: Length) -> Estimate:
        """Do the work of `evaluate`, once its arguments are checked, and without its warning.

        Args:
            theta: A θ that `space.check` returned.
            seed: A checked seed, or None.
            length: The checked `steps`, `warmup`, `precision` and `max_steps`.

        Returns:
            The estimate, whether or not it has converged.
        """
        lane = _OnePath(self.simulate(seed), theta)
        if length.steps is not None:
            return for_steps(lane, length.steps, length, self.rare_events)
        return until_precise(
            lane, length, self.rare_events, first=2**16, most=2**20
        )  # The path may be stepped in Python.

    def exact_cost(self, theta: ArrayLike) -> float:
        """Work out J(θ) exactly, without simulation.

        Args:
            theta: The policy's parameters, a point of `space`.

        Returns:
            The long-run mean cost a step.

        Raises:
            ValueError: If θ is not in the space.
            NoExactSolution: If the problem has no exact cost. The message says why.
        """
        point = self.space.check(theta)
        return float(self.exact_solver().cost(point))

    def optimum(self) -> Optimum:
        """Find the best θ in the policy class.

        Returns:
            That θ, and its exact cost.

        Raises:
            NoExactSolution: If the problem has no exact optimum. The message says why.
        """
        theta = self.space.project(self.exact_solver().optimum())
        return Optimum(theta, self.exact_cost(theta))

    def lower_bound(self) -> float:
        """Work out how well any policy at all could do, whether or not it is in the policy class.

        Returns:
            The least long-run mean cost a step.

        Raises:
            NoExactSolution: If the problem has no such bound. The message says why.
        """
        # Shaved, so that rounding never lifts it above a policy that attains it.
        bound = float(self.exact_solver().lower_bound())
        return bound * (1 - math.copysign(1e-10, bound))

    def mdp(self) -> MDP:
        """Give the finite decision process that `lower_bound` solves.

        Returns:
            The process, with its optimal actions and relative values.

        Raises:
            NoExactSolution: If the problem has no such process. The message says why.
        """
        return self.exact_solver().mdp()

    def exact_policy_cost(self, policy: Policy, *, batched: bool = False) -> float:
        """Work out the exact cost of any policy, such as a trained agent's.

        Args:
            policy: A function from observation to action. A random policy must return the probability of each
                `Discrete` action.
            batched: Whether the function takes rows of observations, and answers for each.

        Returns:
            Its long-run mean cost a step.

        Raises:
            ValueError: If the policy draws its own random actions, or its answers are not valid actions or
                probabilities.
            NoExactSolution: If the problem has no exact cost for such a policy. The message says why.
        """
        return float(self.exact_solver().policy_cost(policy))

    def exact_solver(self) -> Solver:
        """Give what answers `exact_cost`, `optimum`, `lower_bound`, `mdp` and `exact_policy_cost`.

        A problem that has exact answers overrides this.

        Returns:
            The solver. By default it is one that has no answers.
        """
        return Solver("the problem is known only through its sample paths")


class LiveProblem(Problem):
    """What `Problem.live` makes. Its estimates and exact answers are those of the problem as it began."""

    is_live = True

    def __init__(self, source: Problem, seed: int | None, changes: Sequence[Change], period: int | None = None) -> None:
        super().__init__(source.space, source.start)
        self.has_sensitivity, self.has_cycles = source.has_sensitivity, source.has_cycles
        self.has_memory = source.has_memory
        self._source, self._seed, self._period, self._path = source, seed, period, cast(LivePath | None, None)
        if isinstance(source, LiveProblem):
            raise ValueError("the problem is live already; give the seed and the changes to the first call of live")
        if not all(isinstance(each, tuple | list) and len(each) == 2 and isinstance(each[1], dict) for each in changes):
            raise ValueError("changes must be pairs of a step and settings, such as [(1000, {'rejection_cost': 20})]")
        self._changes = [(whole("a change's step", after), dict(settings)) for after, settings in changes]
        if self._changes:  # A mistake should not wait for its step.
            trial = source.simulate(0)
            for _, settings in sorted(self._changes, key=lambda change: change[0]):
                trial.change(**settings)

    def __deepcopy__(self, memo: object) -> "LiveProblem":
        return self

    def __copy__(self) -> "LiveProblem":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a live problem cannot be pickled, since that would fork the one running system")

    def simulate(self, seed: int | None = None) -> LivePath:
        with _BEGINNING:
            if self._path is None:
                inner = self._source.simulate(seed if self._seed is None else self._seed)
                self._path = LivePath(inner, self._changes, self._period)
        return self._path

    def policy(self, theta: ArrayLike) -> Policy:
        return self._source.policy(theta)

    def quiet_estimate(self, theta: Floats, seed: int | None, length: Length) -> Estimate:
        return self._source.quiet_estimate(theta, seed, length)

    def exact_policy_cost(self, policy: Policy, *, batched: bool = False) -> float:
        return self._source.exact_policy_cost(policy, batched=batched)

    def exact_solver(self) -> Solver:
        return self._source.exact_solver()


class EnvProblem(Problem):
    """What `Problem.from_env` makes."""

    has_memory = True

    def __init__(self, env: Any, policy: ParametricPolicy, space: Any, start: ArrayLike | None) -> None:
        space = _as_space(space)
        if not callable(policy):
            raise ValueError("policy must be a function policy(theta, observation)")
        if isinstance(env, gym.Env):
            env = partial(copy.deepcopy, env)
        elif isinstance(env, str):
            env = partial(gym.make, env)
        elif not callable(env):
            raise ValueError("env must be a Gymnasium env, a function that makes one, or an id")
        super().__init__(space, space.project(space.from_unit(0.5)) if start is None else start)
        self._make_env, self._policy = env, policy

    def policy(self, theta: ArrayLike) -> Policy:
        return partial(self._policy, self.space.project(self.space.check(theta)))

    def simulate(self, seed: int | None = None) -> EnvPath:
        return EnvPath(self._make_env(), self._policy, self.space, checked_seed(seed))


class FunctionProblem(Problem):
    """What `Problem.from_function` makes."""

    has_memory = False

    def __init__(self, function: NoisyFunction, space: Any, start: ArrayLike | None) -> None:
        if not callable(function):
            raise ValueError("function must be a function of (theta, rng) that returns a cost")
        space = _as_space(space)
        super().__init__(space, space.project(space.from_unit(0.5)) if start is None else start)
        self._function = function

    def policy(self, theta: ArrayLike) -> Policy:
        raise ValueError("a problem made from a function has no observations, and so no policy")

    def simulate(self, seed: int | None = None) -> FunctionPath:
        return FunctionPath(self._function, self.space, checked_seed(seed))


def _as_space(space: Any) -> ParameterSpace:
    if isinstance(space, gym.spaces.Box):
        return ParameterSpace(space.low, space.high, integer=space.dtype is not None and space.dtype.kind in "iu")
    if not isinstance(space, ParameterSpace):
        raise ValueError(f"space must be an admission_envs.ParameterSpace or a Box, not a {type(space).__name__}")
    return space


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
