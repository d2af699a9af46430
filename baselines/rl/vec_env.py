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
    """Make a preprocessed `VecEnv` for Stable-Baselines3, whose lanes are stepped by one compiled call.

    Args:
        env_id: The environment's id.
        n_envs: How many lanes there are. Each is a copy of the system.
        seed: The seed of the first reset. Lane i gets `seed + i`.
        reward_scale: The standard deviation that the rewards are scaled to. None leaves them as they are.
        continuing: Whether an episode carries on from where the last one ended.
        **more: Goes to `gym.make_vec`, as the model's settings and `max_episode_steps` do.

    Returns:
        The `VecEnv`.

    Raises:
        ValueError: If a setting is unknown, or an argument is not valid.
        gymnasium.error.Error: If the id is unknown.
    """
    envs = gym.make_vec(env_id, n_envs, autoreset_mode=AutoresetMode.SAME_STEP, continuing=continuing, **more)
    adapted = SB3VecEnv(preprocess(envs, reward_scale))
    if seed is not None:
        adapted.seed(seed)
    return adapted


class SB3VecEnv(VecEnv):
    """Any of our vector envs that resets in the same step, for Stable-Baselines3.

    It is its own `Monitor`: an episode's last info holds its true return.

    Args:
        envs: What `gym.make_vec(..., autoreset_mode="SameStep")` made, with or without `preprocess`.

    Attributes:
        envs: That vector env.

    Raises:
        ValueError: If the vector env has another `autoreset_mode`.
    """

    def __init__(self, envs: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        if envs.metadata["autoreset_mode"] is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 needs gym.make_vec(..., autoreset_mode='SameStep')")
        self.envs, self._began = envs, time.time()
        self._returns, self._lengths = np.zeros(envs.num_envs), np.zeros(envs.num_envs, int)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Array:
        """Begin an episode in every lane, with the seed and the options that were set for the first.

        Returns:
            A row of observations for each lane.
        """
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: Array) -> None:
        """Keep actions for `step_wait`, which takes the step.

        Args:
            actions: An action for each lane.
        """
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        """Step every lane. One whose episode ends begins the next at once.

        Returns:
            For each lane, the observation, the reward, whether its episode ended, and its info.

        Raises:
            ValueError: If an action is outside the action space.
        """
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
        """Close the vector env."""
        self.envs.close()

    def get_images(self) -> list[Any]:
        """Render the lanes.

        Returns:
            A frame for each lane, or none without a render mode.
        """
        return list(self.envs.render() or ())

    def has_attr(self, attr_name: str) -> bool:
        """Tell whether the lanes have an attribute.

        Args:
            attr_name: The attribute's name.

        Returns:
            Whether `get_attr` finds it.
        """
        return hasattr(self._base, attr_name) or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of the lanes, or of a wrapper around them. A method is returned, not called.

        Args:
            attr_name: The name of the attribute, or of a setting.
            indices: The lanes to read. By default all.

        Returns:
            Its value for each of those lanes.

        Raises:
            AttributeError: If there is no such attribute.
        """
        wrapper: Any = self.envs
        while wrapper is not self._base and attr_name not in vars(wrapper):
            wrapper = wrapper.env
        found = getattr(wrapper, attr_name, None)
        if wrapper is not self._base or callable(found):  # Gymnasium's get_attr would call a method.
            return self._chosen([found] * self.num_envs, indices)
        return self._chosen(self._base.get_attr(attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the lanes.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The lanes to set it for. By default all.

        Raises:
            ValueError: If it is a setting, which only `change` alters, or belongs to the whole vector env.
        """
        values = self.get_attr(attr_name) if self.has_attr(attr_name) else [None] * self.num_envs
        for lane in self._get_indices(indices):
            values[lane] = value
        self._base.set_attr(attr_name, values)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of the vector env. It runs once, for all lanes.

        Args:
            method_name: The method's name, such as "change" or "action_masks".
            *args: Its positional arguments.
            indices: The lanes whose results are wanted. By default all.
            **kwargs: Its keyword arguments.

        Returns:
            The result for each of those lanes.

        Raises:
            ValueError: If the method is `reset`, `step` or `close`, or is `change` for only some of the lanes.
            AttributeError: If there is no such method.
        """
        if method_name == "change" and len(set(self._get_indices(indices))) < self.num_envs:
            raise ValueError("the lanes share their settings, so change cannot be limited to some of them")
        return self._chosen(self._base.call(method_name, *args, **kwargs), indices)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Tell Stable-Baselines3 that the lanes have a `Monitor`, and no other wrapper.

        Args:
            wrapper_class: The kind of wrapper.
            indices: The lanes to answer for. By default all.

        Returns:
            For each of those lanes, whether the kind is `Monitor`.
        """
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
