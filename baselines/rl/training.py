"""What an agent sees of a task: environments whose every step counts against one budget."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from admission_envs import make_problem, preprocess
from admission_envs.core.arrays import Array
from admission_envs.views.preprocess import REWARD_SCALE
from optimizers.errors import BudgetSpent, OptimizerError
from optimizers.meter import IN_ONE_PROCESS, Meter

BatchPolicy = Callable[[Array], Array]


class Training:
    """An agent's first argument. The agent makes its envs here, names its policy to `follow`, and trains.

    The step that would pass the budget ends the training, so an agent need not count.
    """

    def __init__(
        self,
        env_id: str,
        settings: dict[str, Any],
        budget: int,
        seed: int,
        marks: Sequence[int] = (),
        at_mark: Callable[["Training", int], object] = lambda training, last: None,
    ) -> None:
        self.env_id, self.settings, self.budget, self.seed = env_id, settings, budget, seed
        self._meter = _MarkedMeter(budget, marks, lambda last: at_mark(self, last))
        self._followed: BatchPolicy | None = None
        example = preprocess(gym.make(env_id, **settings))
        self.action_space, self._scale_features = example.action_space, example.scale_features
        problem = make_problem(env_id, **settings)
        # What the optimizers' starting policy does first, so that an agent can begin where they do.
        self.start_action = problem.policy(problem.start)(problem.simulate(0).observation)

    @property
    def steps(self) -> int:
        """The steps taken so far, in all its envs."""
        return self._meter.spent

    def make_env(
        self, reward_scale: float = REWARD_SCALE, episode_steps: int | None = None, *, continuing: bool = False
    ) -> gym.Env[Any, Any]:
        """One env, wrapped by `admission_envs.preprocess`."""
        env = gym.make(self.env_id, max_episode_steps=episode_steps, **{"continuing": continuing} | self.settings)
        return preprocess(_Metered(env, self._meter), reward_scale)

    def make_vector_env(
        self,
        lanes: int,
        reward_scale: float = REWARD_SCALE,
        episode_steps: int = 1000,
        *,
        continuing: bool = False,
        metrics: bool | str = False,
    ) -> gym.vector.VectorEnv[Any, Any, Any]:
        """A native vector env, wrapped likewise. It resets in the same step, so no step is idle."""
        arguments: dict[str, Any] = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP, "continuing": continuing}
        arguments |= {"max_episode_steps": episode_steps, "metrics": metrics}
        envs = gym.make_vec(self.env_id, lanes, **arguments | self.settings)
        return preprocess(_MeteredVector(envs, self._meter), reward_scale)

    def follow(self, policy: BatchPolicy) -> None:
        """Name the deterministic function, from rows of observations to actions, that is scored as it learns."""
        self._followed = policy

    def policy(self, observations: Array) -> Array:
        """The followed policy, on raw observations."""
        if self._followed is None:
            raise ValueError("the agent must call training.follow(policy) before it steps an env")
        return self._followed(self._scale_features(observations))

    def run(self, agent: Callable[..., object], options: dict[str, Any]) -> None:
        try:
            agent(self, **options)
        except BudgetSpent:
            return
        except (EOFError, BrokenPipeError, ConnectionResetError) as error:
            # A vector env of subprocesses learns only that its worker has gone.
            raise OptimizerError(
                f"{error!r}, as when envs run in subprocesses: {IN_ONE_PROCESS}; "
                "use training.make_vector_env or DummyVecEnv, which are faster here than SubprocVecEnv"
            ) from error


class _MarkedMeter(Meter):
    """Before a step that passes a mark, it calls `at_mark` with the last count for which the policy stays the same."""

    def __init__(self, budget: int, marks: Sequence[int], at_mark: Callable[[int], object]) -> None:
        super().__init__(budget)
        self._marks, self._at_mark = sorted(marks, reverse=True), at_mark

    def charge(self, steps: int) -> int:
        after = self.spent + steps
        if self._marks and self._marks[-1] < after <= self.budget:
            self._marks = [mark for mark in self._marks if mark >= after]
            self._at_mark(after - 1)
        return super().charge(steps)


class _Metered(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def step(self, action: Any) -> Any:
        self._meter.charge(1)
        return self.env.step(action)


class _MeteredVector(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def step(self, actions: Any) -> Any:
        self._meter.charge(self.num_envs)
        return self.env.step(actions)
