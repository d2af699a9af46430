"""The Problem view of a model, on compiled paths."""

from functools import cached_property, partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import brief, checked_seed, whole
from admission_envs.core.solver import Solver
from admission_envs.views.estimate import BATCHES, Estimate, half_width
from admission_envs.views.model_path import ChangingPath, ModelPath
from admission_envs.views.problem import Policy, Problem
from admission_envs.views.vector_env import ModelVectorEnv

LANES = 4 * BATCHES


class ModelProblem(Problem):
    def __init__(
        self, env_id: str, engine: Engine, solver: str | None, prelude: tuple[Engine, int] | None = None
    ) -> None:
        policy_class = engine.policy_class
        super().__init__(policy_class.space, policy_class.start)
        self.env_id, self.engine, self._solver_name, self._prelude = env_id, engine, solver, prelude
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
        return partial(_act, self.engine, self.space.check(theta))

    def simulate(self, seed: int | None = None) -> ModelPath:
        generator = np.random.default_rng(checked_seed(seed))
        if self._prelude:
            return ChangingPath(self._prelude[0], self.engine, self._prelude[1], generator)
        return ModelPath(self.engine, generator)

    def changing(self, after: int, **settings: Any) -> "ModelProblem":
        """A problem whose paths each take on `settings` after `after` steps. Its exact costs are those that follow."""
        if self._prelude:
            raise ValueError("this problem changes already; for more changes, call change on a path")
        later = self.engine.changed(settings)
        return ModelProblem(self.env_id, later, self._solver_name, (self.engine, whole("after", after)))

    def evaluate_policy(
        self, policy: Policy, steps: int = 256_000, seed: int = 0, warmup: int = 1000, *, batched: bool = False
    ) -> Estimate:
        """As `evaluate`, for any function from observation to action, or from many to many if `batched`.

        The steps are shared among 64 paths, with seeds from `seed` up, and each first discards `warmup` more.
        """
        each, warmup = whole("steps", steps, least=LANES) // LANES, whole("warmup", warmup, least=0)
        envs, totals = ModelVectorEnv(self.engine, LANES, None), np.zeros(LANES)
        observations, _ = envs.reset(seed=seed)
        for step in range(-warmup, each):
            if step == 0:
                before = envs.rows.copy()
            actions = policy(observations) if batched else [policy(row) for row in observations]
            observations, rewards, *_ = envs.step(actions)
            totals -= rewards * (step >= 0)
        batches = (totals / each).reshape(BATCHES, -1).mean(axis=1)
        return Estimate(
            float(batches.mean()), half_width(batches), each * LANES, self.engine.metrics(before, envs.rows, each)
        )

    def exact_policy_cost(self, policy: Policy, *, batched: bool = False) -> float:
        check = self.engine.actions.check

        def actions(states: Array) -> Floats:
            observations = states.astype(np.float32)
            if batched:
                return check(policy(observations), (len(observations),)).astype(float)
            return np.concatenate([check(policy(each)) for each in observations]).astype(float)

        return super().exact_policy_cost(actions)

    def exact_solver(self) -> Solver:
        return self._cached_solver

    @cached_property
    def _cached_solver(self) -> Solver:
        if self._solver_name is None:
            return Solver(f"{self.env_id} has no exact solver; use evaluate or evaluate_policy")
        return resolve_name(self._solver_name)(self.engine.model, self.engine.policy_name)


def _act(engine: Engine, theta: Floats, observation: ArrayLike) -> Any:
    """The action for one observation, or the actions for the rows of a vector env's. Pickled policies name it."""
    given, space = np.asarray(observation, np.float32), engine.observation_space
    # Kernels index θ by what they observe, so nothing outside the space may reach them.
    if given.ndim > 2 or given.shape[-1:] != space.shape or not ((given >= 0) & (given <= space.high)).all():
        raise ValueError(f"observation {brief(observation)} is outside the observation space {brief(space)}")
    if len(theta) != len(engine.policy_class.space):
        raise ValueError("this policy was pickled before its model's parameters changed; make it again from a θ")
    rows = np.array(given, order="C", ndmin=2)
    actions = np.zeros((len(rows), engine.actions.size), np.float32)
    engine.decide(engine.system, theta, rows, actions)
    members = actions.astype(engine.actions.space.dtype).reshape(given.shape[:-1] + engine.actions.shape)
    return members if members.ndim else int(members)
