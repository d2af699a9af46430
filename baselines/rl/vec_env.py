"""Stable-Baselines3's `VecEnv` over a native vector env."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from admission_envs import preprocess
from admission_envs.core.arrays import Array
from admission_envs.views.preprocess import REWARD_SCALE
from admission_envs.views.true_returns import CorrectingInfo


def make_vec_env(
    env_id: str,
    n_envs: int = 64,
    seed: int | None = None,
    *,
    reward_scale: float | None = REWARD_SCALE,
    continuing: bool = True,
    **more: Any,
) -> "SB3VecEnv":
    """A `VecEnv` whose lanes are stepped by one compiled call, and are preprocessed. `more` goes to `gym.make_vec`."""
    envs = gym.make_vec(env_id, n_envs, autoreset_mode=AutoresetMode.SAME_STEP, continuing=continuing, **more)
    adapted = SB3VecEnv(preprocess(envs, reward_scale))
    if seed is not None:
        adapted.seed(seed)
    return adapted


class SB3VecEnv(VecEnv):
    """Any of our vector envs that resets in the same step, for Stable-Baselines3.

    It is its own `Monitor`: an episode's last info holds its true return.
    """

    def __init__(self, envs: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        if envs.metadata["autoreset_mode"] is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 needs gym.make_vec(..., autoreset_mode='SameStep')")
        self.envs, self._began = envs, time.time()
        self._returns, self._lengths = np.zeros(envs.num_envs), np.zeros(envs.num_envs, int)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Array:
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        ended, infos = terminated | truncated, [dict[str, Any]() for _ in range(self.num_envs)]
        _spread(info.get("final_info", {}), infos)
        _spread(info, infos)
        if ended.any():
            info["episode"] = {"r": self._returns}  # Under `preprocess`, the true returns come back.
            for lane in np.flatnonzero(ended).tolist():
                infos[lane] = self._last_info(infos[lane], info, lane, not terminated[lane])
            self._returns[ended], self._lengths[ended] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def _last_info(self, own: dict[str, Any], info: dict[str, Any], lane: int, cut_short: bool) -> dict[str, Any]:
        total, steps = float(info["episode"]["r"][lane]), int(self._lengths[lane])
        summary = {"r": total, "l": steps, "t": time.time() - self._began}
        # The first two keys make an agent bootstrap from where the time limit struck.
        ending = {"terminal_observation": info["final_obs"][lane], "TimeLimit.truncated": cut_short, "episode": summary}
        return CorrectingInfo(own | ending, total - self._returns[lane])

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> list[Any]:
        return list(self.envs.render() or ())

    def has_attr(self, attr_name: str) -> bool:
        return hasattr(self._base, attr_name) or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        wrapper: Any = self.envs
        while wrapper is not self._base and attr_name not in vars(wrapper):
            wrapper = wrapper.env
        found = getattr(wrapper, attr_name, None)
        if wrapper is not self._base or callable(found):  # Gymnasium's get_attr would call a method.
            return self._chosen([found] * self.num_envs, indices)
        return self._chosen(self._base.get_attr(attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        values = self.get_attr(attr_name) if self.has_attr(attr_name) else [None] * self.num_envs
        for lane in self._get_indices(indices):
            values[lane] = value
        self._base.set_attr(attr_name, values)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "change" and len(set(self._get_indices(indices))) < self.num_envs:
            raise ValueError("the lanes share their settings, so change cannot be limited to some of them")
        return self._chosen(self._base.call(method_name, *args, **kwargs), indices)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    @property
    def _base(self) -> Any:
        return self.envs.unwrapped

    def _chosen(self, values: Any, indices: VecEnvIndices) -> list[Any]:
        return [values[lane] for lane in self._get_indices(indices)]


def _spread(stacked: dict[str, Any], infos: list[dict[str, Any]]) -> None:
    """From Gymnasium's array and mask for each key to a dict for each lane."""
    for name, values in stacked.items():
        if f"_{name}" in stacked and not name.startswith("final_") and not isinstance(values, dict):
            for lane in np.flatnonzero(stacked[f"_{name}"]):
                infos[lane][name] = values[lane]
