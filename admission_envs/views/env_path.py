"""A sample path of any Gymnasium env, stepped in Python."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.pace import stop_if_cancelled
from admission_envs.core.path import SamplePath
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
            stop_if_cancelled()
            action = self._policy(parameters, self._observation)
            self._observation, reward, terminated, truncated, _ = self._env.step(action)
            total -= float(reward)
            if costs is not None:
                costs[index] = -float(reward)
            if terminated or truncated:
                self._observation, _ = self._env.reset(seed=int(self._episode_seeds.integers(2**31)))
        return total
