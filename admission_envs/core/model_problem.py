"""The Problem view of a model, on compiled paths."""

from collections.abc import Callable
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.engine import NO_COSTS, Engine
from admission_envs.core.errors import brief, checked_seed, whole
from admission_envs.core.problem import BATCHES, Estimate, Policy, Problem, SamplePath, Sensitivity, Solver, half_width
from admission_envs.core.vector_env import ModelVectorEnv

LANES = 4 * BATCHES
# Python notices Ctrl-C only between compiled calls.
_STEPS_A_CALL = 1 << 20


def _apart(vector: Array) -> Array:
    """A copy that shares no cache line with other data, which a path in another thread might be writing."""
    margin = 128 // vector.itemsize
    copy = np.empty(len(vector) + 2 * margin, vector.dtype)[margin:-margin]
    copy[:] = vector
    return copy


class ModelPath(SamplePath):
    def __init__(self, engine: Engine, generator: np.random.Generator) -> None:
        super().__init__(engine.policy_class.space)
        self.engine = engine
        rows, observations = engine.start([generator])
        action = np.zeros(engine.actions.size, np.float32)
        self.row, self.observation, self._action = map(_apart, (rows[0], observations[0], action))

    def __copy__(self) -> "ModelPath":
        """A path that goes on from the same state, on its own."""
        twin = object.__new__(type(self))
        twin.__dict__ = {name: np.copy(v) if isinstance(v, np.ndarray) else v for name, v in vars(self).items()}
        return twin

    def state(self) -> Any:
        return self.engine.layout.unpack(self.row)

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        engine, total = self.engine, 0.0
        if costs is None:
            costs = NO_COSTS
        while steps > _STEPS_A_CALL:
            total += engine.roll(engine.system, self.row, theta, _STEPS_A_CALL, self.observation, self._action, costs)
            steps, costs = steps - _STEPS_A_CALL, costs[_STEPS_A_CALL:]
        return total + engine.roll(engine.system, self.row, theta, steps, self.observation, self._action, costs)

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        engine, probe = self.engine, self.engine.policy_class.probe
        if probe is None:
            return super().sensitivity(theta, steps)
        if cycle and not probe.regenerates:
            raise ValueError("this problem has no regeneration cycles; leave out cycle=True")
        point, steps = self.space.check(theta), whole("steps", steps, most=10**9)
        memory = probe.memory(self.state, point, steps)
        total, done = engine.probe(
            engine.system, self.row, point, steps, self.observation, self._action, memory, bool(cycle)
        )
        self.steps += done
        return Sensitivity(total / done, *probe.slopes(memory, done), done)

    def change(self, **settings: Any) -> None:
        self.engine = self.engine.changed(settings)
        self.space = self.engine.policy_class.space

    def _start_metrics(self) -> Callable[[], dict[str, Any]]:
        before, first = self.row[None].copy(), self.steps
        return lambda: self.engine.metrics(before, self.row[None], self.steps - first)


class ChangingPath(ModelPath):
    """Passes from one engine to another after a set number of steps."""

    def __init__(self, first: Engine, later: Engine, after: int, generator: np.random.Generator) -> None:
        super().__init__(first, generator)
        self._later, self._left = later, after

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        early = min(steps, self._left)
        total = super()._advance(theta, early, costs)
        self._count_down(early)
        return total + super()._advance(theta, steps - early, None if costs is None else costs[early:])

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        result = super().sensitivity(theta, steps, cycle=cycle)  # A probe's block is not split.
        self._count_down(min(result.steps, self._left))
        return result

    def _count_down(self, steps: int) -> None:
        self._left -= steps
        if steps and not self._left:
            self.engine = self._later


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

    def _tabulator(self, policy: Policy, batched: bool) -> Callable[[Array], Array]:
        check = self.engine.actions.check

        def actions(states: Array) -> Floats:
            observations = states.astype(np.float32)
            if batched:
                return check(policy(observations), (len(observations),)).astype(float)
            return np.concatenate([check(policy(each)) for each in observations]).astype(float)

        return actions

    def _solver(self) -> Solver:
        return self._cached_solver

    @cached_property
    def _cached_solver(self) -> Solver:
        if self._solver_name is None:
            return Solver(f"{self.env_id} has no exact solver; use evaluate or evaluate_policy")
        return resolve_name(self._solver_name)(self.engine.model, self.engine.policy_name)


def _act(engine: Engine, theta: Floats, observation: ArrayLike) -> Any:
    """The action for one observation, or the actions for the rows of a vector env's."""
    given, space = np.asarray(observation, np.float32), engine.observation_space
    # Kernels index θ by what they observe, so nothing outside the space may reach them.
    if given.ndim > 2 or given.shape[-1:] != space.shape or not ((given >= 0) & (given <= space.high)).all():
        raise ValueError(f"observation {brief(observation)} is outside the observation space {brief(space)}")
    rows = np.array(given, order="C", ndmin=2)
    actions = np.zeros((len(rows), engine.actions.size), np.float32)
    engine.decide(engine.system, theta, rows, actions)
    members = actions.astype(engine.actions.space.dtype).reshape(given.shape[:-1] + engine.actions.shape)
    return members if members.ndim else int(members)
