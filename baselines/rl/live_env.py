"""A live path as a Gymnasium env."""

from typing import Any

import gymnasium as gym

from admission_envs.core.arrays import Array
from admission_envs.views.live_path import LivePath
from admission_envs.views.model_path import ModelPath


class LiveEnv(gym.Env[Array, Any]):
    """It never resets, even with a seed. Every such env, and every copy, steps the same system."""

    def __init__(self, path: LivePath) -> None:
        assert isinstance(path.inner, ModelPath)
        self._path, self.engine = path, path.inner.engine  # The engine as it began: an agent is told of no change.
        self.observation_space, self.action_space = self.engine.observation_space, self.engine.model.action_space()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return self._inner.observation.copy(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        cost = self._inner.take(action)
        self._path.book(cost)
        return self._inner.observation.copy(), -cost, False, False, {}

    @property
    def _inner(self) -> Any:
        return self._path.inner
