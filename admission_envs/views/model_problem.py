"""The Problem view of a model, on compiled paths."""

from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution, checked_seed, whole
from admission_envs.core.solver import Solver
from admission_envs.views.estimate import BATCHES, Estimate, with_warning
from admission_envs.views.lanes import Contradicted, PolicyLanes, ThetaLanes
from admission_envs.views.long_run import Hidden, Lanes, Length, for_steps, until_precise
from admission_envs.views.model_path import ChangingPath, ModelPath
from admission_envs.views.problem import Policy, Problem
from admission_envs.views.python_policy import PythonPolicy
from admission_envs.views.theta_policy import ThetaPolicy

LANES = 4 * BATCHES
MOST_EVENTS = 2**31  # What an estimate may simulate by default: under a minute's work.
_MOST_LANE_BYTES = 2**27


class _IsRandom(Exception):
    """A policy has answered with probabilities other than 0 and 1."""


class ModelProblem(Problem):
    """The Problem of a registered model, which `make_problem` makes. It can be pickled.

    Attributes:
        env_id: The id of its environment.
    """

    has_memory = True

    def __init__(
        self, env_id: str, engine: Engine, solver: str | None, prelude: tuple[Engine, int] | None = None
    ) -> None:
        model, policy_class = engine.model, engine.policy_class
        super().__init__(policy_class.space, policy_class.start)
        self.env_id, self.engine, self._solver_name, self._prelude = env_id, engine, solver, prelude
        self.rare_events = Hidden(float(model.dearest_event()), float(model.rarest_visit()), model.cycle())
        self.has_sensitivity = policy_class.probe is not None
        self.has_cycles = policy_class.probe is not None and policy_class.probe.regenerates

    def __repr__(self) -> str:
        return f"<Problem {self.env_id}, policy {self.engine.policy_name!r}, {len(self.space)} parameters>"

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelProblem, (self.env_id, self.engine, self._solver_name, self._prelude)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, defaults included, as JSON values."""
        return self.engine.model.model_dump(mode="json")

    def policy(self, theta: ArrayLike) -> Policy:
        return ThetaPolicy(self.engine, theta)

    def simulate(self, seed: int | None = None) -> ModelPath:
        generator = np.random.default_rng(checked_seed(seed))
        if self._prelude:
            return ChangingPath(self._prelude[0], self.engine, self._prelude[1], generator)
        return ModelPath(self.engine, generator)

    def changing(self, after: int, **settings: Any) -> "ModelProblem":
        """Make a problem whose paths each take on other settings after so many steps.

        Args:
            after: How many steps a path runs under the present settings.
            **settings: The values that hold from then on.

        Returns:
            The new problem. Its exact costs are those that follow the change.

        Raises:
            ValueError: If this problem changes already, `after` is not a whole number from 1, or a setting is unknown,
                is not valid or cannot change on a running path.
        """
        if self._prelude:
            raise ValueError("this problem changes already; for more changes, call change on a path")
        later = self.engine.changed(settings)
        return ModelProblem(self.env_id, later, self._solver_name, (self.engine, whole("after", after)))

    def evaluate_policy(
        self,
        policy: Policy,
        steps: int | None = None,
        seed: int = 0,
        warmup: int = 1000,
        *,
        batched: bool = False,
        precision: float | None = None,
        max_steps: int | None = None,
    ) -> Estimate:
        """Estimate the cost of any policy by simulation, as `evaluate` does for a θ.

        Args:
            policy: A function from observation to action. It may be random, or return the probability of each
                `Discrete` action.
            steps: How many steps to share among 64 paths, with seeds from `seed` up. If left out, it runs until the
                estimate has converged, or reaches a limit.
            seed: Seeds the paths, and the draws from the policy's probabilities.
            warmup: How many steps each path first discards.
            batched: Whether the function takes rows of observations, and answers for each.
            precision: As in `evaluate`.
            max_steps: As in `evaluate`. A policy that must be called at every step may be stopped sooner.

        Returns:
            The mean cost a step, with its interval and the model's metrics.

        Raises:
            ValueError: If the policy's answers are not valid, a number is out of range, or both `steps` and `max_steps`
                are given. Also if the policy class has memory, and a function of your own is not `batched`.

        Warns:
            ShortRunWarning: If the estimate has not converged.
        """
        length = Length(steps, warmup, precision, max_steps).checked(least=LANES)
        if isinstance(policy, ThetaPolicy):
            policy, batched = policy.afresh(), True
        elif self.engine.has_memory and not batched:
            raise ValueError("a policy with memory must keep 64 paths apart; give it all at once, with batched=True")
        asked = PythonPolicy(policy, batched, self.engine.actions, checked_seed(seed))
        return with_warning(self.estimate_on_lanes(asked, checked_seed(seed), length, first=2**18))

    def quiet_estimate(self, theta: Floats, seed: int | None, length: Length) -> Estimate:
        if length.steps is not None:
            return super().quiet_estimate(theta, seed, length)
        if LANES * self.engine.layout.dtype.itemsize > _MOST_LANE_BYTES:
            return super().quiet_estimate(theta, seed, length._replace(max_steps=length.max_steps or self._most_steps))
        return self.estimate_on_lanes(theta, seed, length)

    def estimate_on_lanes(
        self, policy: Floats | PythonPolicy, seed: int | None, length: Length, first: int = 2**21
    ) -> Estimate:
        """Do the work of `evaluate` or `evaluate_policy` on 64 paths, with checked arguments and no warning.

        A θ and a function that acts as it does meet the same random numbers here, and get the same estimate.

        Args:
            policy: A checked θ, or a function wrapped so that its answers are checked.
            seed: A checked seed, or None.
            length: The checked `steps`, `warmup`, `precision` and `max_steps`.
            first: About the most steps to run before the first test of convergence.

        Returns:
            The estimate, whether or not it has converged.
        """
        engine = self.engine

        def estimate(recalling: bool) -> Estimate:
            generators = _generators(seed, overlapping=length.steps is not None)
            lanes: Lanes
            if isinstance(policy, PythonPolicy):
                lanes = PolicyLanes(engine, policy, generators, recalling)
            else:
                lanes = ThetaLanes(engine, policy, generators)
            if length.steps is not None:
                return for_steps(lanes, length.steps, length, self.rare_events)
            most = self._most_steps
            return until_precise(lanes, length, self.rare_events, min(first, most // 256), most)

        try:
            return estimate(recalling=length.steps is None and not engine.has_memory)
        except Contradicted:
            return estimate(recalling=False)

    @property
    def _most_steps(self) -> int:
        return int(MOST_EVENTS / max(self.engine.model.events_a_step(), 2))

    def exact_policy_cost(self, policy: Policy, *, batched: bool = False) -> float:
        if self.engine.has_memory:
            raise NoExactSolution("no exact cost for a policy with memory; use evaluate or evaluate_policy")
        asked, solver = PythonPolicy(policy, batched, self.engine.actions), self.exact_solver()

        def actions(observations: Array) -> Floats:
            answers, are_chances = asked.table(observations)
            if not are_chances:
                return answers
            if (answers.max(axis=1) < 1).any():
                raise _IsRandom
            return answers.argmax(axis=1, keepdims=True).astype(float)

        def chances(observations: Array) -> Floats:
            answers, are_chances = asked.table(observations)
            return answers if are_chances else 1.0 * (answers == np.arange(self.engine.actions.bounds[1, 0] + 1))

        try:
            return float(solver.policy_cost(actions))
        except _IsRandom:
            return float(solver.random_policy_cost(chances))

    def exact_solver(self) -> Solver:
        return self._cached_solver

    @cached_property
    def _cached_solver(self) -> Solver:
        if self._solver_name is None:
            return Solver(f"{self.env_id} has no exact solver; use evaluate or evaluate_policy")
        return resolve_name(self._solver_name)(self.engine.model, self.engine.policy_name)


def _generators(seed: int | None, overlapping: bool) -> list[np.random.Generator]:
    """One for each lane. Those of a vector env overlap: seed + 1 would give 63 of the same paths."""
    if seed is None:
        return np.random.default_rng().spawn(LANES)
    return [np.random.default_rng(seed + lane if overlapping else (seed, lane)) for lane in range(LANES)]


def _act(engine: Engine, theta: Floats, observation: ArrayLike) -> Any:
    """What a policy that release 0.1.0 pickled calls."""
    return ThetaPolicy(engine, theta)(observation)
