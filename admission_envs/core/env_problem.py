"""The Problem view of any Gymnasium env, stepped in Python."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import checked_seed
from admission_envs.core.problem import Policy, Problem, SamplePath
from admission_envs.core.space import ParameterSpace

ParametricPolicy = Callable[[Array, Any], Any]


class EnvPath(SamplePath):
    def __init__(
        self, env: gym.Env[Any, Any], policy: ParametricPolicy, space: ParameterSpace, seed: int | None
    ) -> None:
        super().__init__(space)
        self._env, self._policy = env, policy
        self._observation, _ = env.reset(seed=seed)
        # Each episode has a seed of its own, so that paths fall back into step whatever they drew before.
        self._episode_seeds = np.random.default_rng(seed).spawn(1)[0]

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        parameters, total = self.space.project(theta), 0.0
        for index in range(steps):
            action = self._policy(parameters, self._observation)
            self._observation, reward, terminated, truncated, _ = self._env.step(action)
            total -= float(reward)
            if costs is not None:
                costs[index] = -float(reward)
            if terminated or truncated:
                self._observation, _ = self._env.reset(seed=int(self._episode_seeds.integers(2**31)))
        return total


class EnvProblem(Problem):
    def __init__(self, env: Any, policy: ParametricPolicy, space: Any, start: ArrayLike | None) -> None:
        if isinstance(space, gym.spaces.Box):
            space = ParameterSpace(space.low, space.high, integer=space.dtype is not None and space.dtype.kind in "iu")
        if not isinstance(space, ParameterSpace):
            raise ValueError(f"space must be an admission_envs.ParameterSpace or a Box, not a {type(space).__name__}")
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
