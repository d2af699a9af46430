"""What an agent sees of a task: environments whose every step counts against one budget."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym

from admission_envs import make_problem, preprocess
from admission_envs.core.arrays import Array
from admission_envs.registry import EPISODE_STEPS
from admission_envs.views.live_path import LivePath
from admission_envs.views.model_path import Actor, Experience
from admission_envs.views.preprocess import REWARD_SCALE
from admission_envs.views.scalers import FeatureScaler
from baselines.rl.live_env import LiveEnv, OneLane
from optimizers.errors import BudgetSpent, NotApplicable, OptimizerError
from optimizers.meter import IN_ONE_PROCESS, Meter

BatchPolicy = Callable[[Array], Array]


class Training:
    """An agent's first argument. The agent makes its envs here, names its policy to `follow`, and trains.

    The step that would pass the budget ends the training, so an agent need not count.

    The benchmark and `train` make one for each run.

    Args:
        env_id: The environment's id.
        settings: The model's settings.
        budget: The most steps, counted over all its envs.
        seed: The seed that the agent should use.
        marks: The counts of steps at which the policy is looked at.
        at_mark: Is called before a step that passes a mark, with the training and the last count of steps for which the
            policy stays the same.
        live: The one running system that every env steps, on the live track.

    Attributes:
        env_id: The environment's id.
        settings: The model's settings.
        budget: The most steps, counted over all its envs.
        seed: The seed that the agent should use.
        features: The entries of a raw observation.
        action_space: The env's actions.
        start_action: What the optimizers' starting policy does first, so that an agent can begin where they do.
        is_live: Whether there is only one running system, and so only one lane.

    Raises:
        ValueError: If the id or a setting is unknown, or a setting is not valid.
    """

    def __init__(
        self,
        env_id: str,
        settings: dict[str, Any],
        budget: int,
        seed: int,
        marks: Sequence[int] = (),
        at_mark: Callable[["Training", int], object] = lambda training, last: None,
        live: LivePath | None = None,
    ) -> None:
        self.env_id, self.settings, self.budget, self.seed = env_id, settings, budget, seed
        self._meter = _MarkedMeter(budget, marks, lambda last: at_mark(self, last))
        self._followed: BatchPolicy | None = None
        problem = make_problem(env_id, **settings)
        self.features, self.action_space = problem.engine.features, problem.engine.model.action_space()
        self._scale_features = FeatureScaler(self.features)
        # What the optimizers' starting policy does first, so that an agent can begin where they do.
        self.start_action = problem.policy(problem.start)(problem.simulate(0).observation)
        self.is_live, self._live, self._problem = live is not None, live, problem

    @cached_property
    def _path(self) -> LivePath:
        return self._live or LivePath(self._problem.simulate(self.seed))

    @property
    def choices(self) -> int:
        """The number of actions, for an agent that needs them to be `Discrete`.

        Raises:
            NotApplicable: If the actions are not `Discrete`.
        """
        if not isinstance(self.action_space, gym.spaces.Discrete):
            raise NotApplicable(f"it needs Discrete actions, not {type(self.action_space).__name__}")
        return int(self.action_space.n)

    @property
    def paid(self) -> float:
        """The mean cost of the steps taken so far. NaN before the first."""
        return self._meter.paid

    @property
    def steps(self) -> int:
        """The steps taken so far, in all its envs."""
        return self._meter.spent

    def make_env(
        self, reward_scale: float = REWARD_SCALE, episode_steps: int | None = None, *, continuing: bool = False
    ) -> gym.Env[Any, Any]:
        """Make one env whose steps count against the budget.

        Args:
            reward_scale: The standard deviation that the rewards are scaled to.
            episode_steps: The length of an episode. By default 1,000.
            continuing: Whether an episode carries on from where the last one ended. A live system always does.

        Returns:
            The env, wrapped by `admission_envs.preprocess`.

        Raises:
            ValueError: If `reward_scale` is not positive and finite.
        """
        if self.is_live:
            env = self._live_env(episode_steps or EPISODE_STEPS)
        else:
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
        """Make a native vector env whose steps count against the budget.

        It resets in the same step, so no step is idle.

        Args:
            lanes: How many copies of the system step together. Each one's step counts.
            reward_scale: The standard deviation that the rewards are scaled to.
            episode_steps: The length of an episode.
            continuing: Whether an episode carries on from where the last one ended. A live system always does.
            metrics: Whether `info` holds the model's metrics, as in `gym.make_vec`. A live system ignores it.

        Returns:
            The vector env, wrapped by `admission_envs.preprocess`.

        Raises:
            NotApplicable: If the system is live, and `lanes` is not 1.
            ValueError: If an argument is out of range.
        """
        arguments: dict[str, Any] = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP, "continuing": continuing}
        arguments |= {"max_episode_steps": episode_steps, "metrics": metrics}
        if not self.is_live:
            envs = gym.make_vec(self.env_id, lanes, **arguments | self.settings)
        elif lanes == 1:
            envs = OneLane(self._live_env(episode_steps))
        else:
            raise NotApplicable(f"a live system is one lane, and the agent asks for {lanes}")
        return preprocess(_MeteredVector(envs, self._meter), reward_scale)

    def _live_env(self, episode_steps: int) -> gym.Env[Any, Any]:
        env = LiveEnv(self._path)
        return gym.wrappers.TimeLimit(env, episode_steps) if episode_steps > 0 else env

    def experience(self, actor: Actor, steps: int) -> Experience:
        """Take more steps of one path that never resets, under an agent that acts in compiled code.

        Args:
            actor: The agent's kernels `choose` and `learn`, which see raw observations, and the `mind` that they share.
            steps: The most steps to take. It stops short at a mark, and at the end of the budget.

        Returns:
            The `observations`, `actions` and `costs` of those steps. There is one more observation than steps.

        Raises:
            ValueError: If the actions are not `Discrete`, or a kernel does not compile.
        """
        inner: Any = self._path.inner
        steps, parts = self._meter.charge(self._meter.room(steps)), []
        for size in self._path.stretches(steps):
            parts.append(inner.experience(actor, size))
            self._path.book(cost := float(parts[-1].costs.sum()))
            self._meter.pay(cost)
        return Experience.joined(parts)

    def masks(self, observations: Array) -> Array:
        """Tell which discrete actions can work, as the env's `action_masks` would.

        Args:
            observations: Rows of raw observations.

        Returns:
            For each row, a flag for each action.
        """
        return self._problem.engine.masks(observations)

    def follow(self, policy: BatchPolicy, *, raw: bool = False) -> None:
        """Name the policy that is scored as the agent learns. Call it before the first step.

        Args:
            policy: A deterministic function from rows of observations to actions.
            raw: Whether it takes raw observations. Otherwise it gets them preprocessed, as the envs give them.
        """
        self._followed = policy if raw else lambda observations: policy(self._scale_features(observations))

    def policy(self, observations: Array) -> Array:
        """Ask the followed policy.

        Args:
            observations: Rows of raw observations.

        Returns:
            An action for each row.

        Raises:
            ValueError: If the agent has not called `follow`.
        """
        if self._followed is None:
            raise ValueError("the agent must call training.follow(policy) before it steps an env")
        return self._followed(observations)

    def run(self, agent: Callable[..., object], options: dict[str, Any]) -> None:
        """Train an agent until it returns, or the budget is spent.

        Args:
            agent: A function whose first argument is this training.
            options: Its keyword arguments.

        Raises:
            OptimizerError: If the agent steps its envs in other processes, where steps cannot be counted.
        """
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

    def room(self, steps: int) -> int:
        """As many of `steps` as come before the next mark and the end of the budget, and at least one."""
        end = min((mark for mark in self._marks if mark > self.spent), default=self.budget)
        return max(min(steps, end - self.spent), 1)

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
        outcome = self.env.step(action)
        self._meter.pay(-float(outcome[1]))
        return outcome


class _MeteredVector(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def step(self, actions: Any) -> Any:
        self._meter.charge(self.num_envs)
        outcome = self.env.step(actions)
        self._meter.pay(-float(outcome[1].sum()))
        return outcome
