"""A live path as a Gymnasium env."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from admission_envs.core.arrays import Array
from admission_envs.views.env_parts import require_discrete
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
    def action_masks(self) -> Callable[[], Array]:
        require_discrete(self.action_space)
        return lambda: self._inner.engine.masks(self._inner.observation[None])[0]

    @property
    def _inner(self) -> Any:
        return self._path.inner


class OneLane(gym.vector.SyncVectorEnv):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__([lambda: env], autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)

    def action_masks(self) -> Array:
        return np.array(self.call("action_masks"))
