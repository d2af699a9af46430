"""The wrappers that prepare an env or a vector env for a neural learner."""

import math
from typing import Any, overload

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief
from admission_envs.views.scalers import FeatureScaler, RewardScaler
from admission_envs.views.true_returns import CorrectingInfo, is_being_evaluated

REWARD_SCALE = 0.05


class Preprocessed(gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    _taken = 0.0  # From the rewards of this episode so far.

    def __init__(self, env: gym.Env[Any, Any], reward_scale: float | None = REWARD_SCALE) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, reward_scale=reward_scale)
        super().__init__(env)
        self.scale_features, self.observation_space = _scaler_and_space(env, env.observation_space)
        self._scale_rewards = RewardScaler(reward_scale)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:  # A seed promises the same rewards again.
            self._scale_rewards = RewardScaler(self._scale_rewards.scale)
        self._taken = 0.0
        return self.scale_features(observation), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shown = float(reward) if is_being_evaluated() else self._scale_rewards(np.array([reward])).item()
        self._taken += float(reward) - shown
        return self.scale_features(observation), shown, terminated, truncated, CorrectingInfo(info, self._taken)


class PreprocessedVector(gym.vector.VectorWrapper):
    _taken: Any = 0.0  # By lane, like `_idle_next`.

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], reward_scale: float | None = REWARD_SCALE) -> None:
        super().__init__(env)
        self.scale_features, self.single_observation_space = _scaler_and_space(env, env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._scale_rewards = RewardScaler(reward_scale)
        self._idles = env.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
        self._idle_next: Any = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", True)  # Read first, since Gymnasium's vector envs remove it.
        observations, info = self.env.reset(seed=seed, options=options)
        if seed is not None and np.all(chosen):
            self._scale_rewards = RewardScaler(self._scale_rewards.scale)
        self._idle_next, self._taken = np.where(chosen, False, self._idle_next), np.where(chosen, 0, self._taken)
        return self.scale_features(observations), info

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        shown = rewards if is_being_evaluated() else self._centred(rewards)
        ended, taken = terminated | truncated, self._taken + (rewards - shown)
        self._idle_next, self._taken = ended & self._idles, taken * ~ended
        if "final_obs" in info:
            last = (None if each is None else self.scale_features(each) for each in info["final_obs"])
            info["final_obs"] = np.fromiter(last, object)
        if ended.any():
            info = CorrectingInfo(info, taken * ended)
        return self.scale_features(observations), shown, terminated, truncated, info

    def _centred(self, rewards: Array) -> Array:
        """The step in which a lane only starts again counts in no average."""
        if not np.any(self._idle_next):
            return self._scale_rewards(rewards)
        centred, busy = np.zeros(len(rewards)), ~np.broadcast_to(self._idle_next, len(rewards))
        centred[busy] = self._scale_rewards(rewards[busy])
        return centred


@overload
def preprocess(env: gym.Env[Any, Any], reward_scale: float | None = ...) -> Preprocessed: ...
@overload
def preprocess(env: gym.vector.VectorEnv[Any, Any, Any], reward_scale: float | None = ...) -> PreprocessedVector: ...
def preprocess(env: Any, reward_scale: float | None = REWARD_SCALE) -> Preprocessed | PreprocessedVector:
    """Wrap an env or a vector env for RL, as the benchmark does. Other observation wrappers go outside it.

    Observations are scaled as their `Feature`s say. Stable-Baselines3's `evaluate_policy`, and the episode returns that
    monitors put into `info`, get the true rewards whatever the `reward_scale`.

    Args:
        env: An env of this package, from `gym.make` or `gym.make_vec`.
        reward_scale: Rewards get a mean of 0 and this standard deviation. None leaves them as they are, for judging a
            policy.

    Returns:
        The wrapped env. Its `scale_features` maps raw observations to those that the agent sees.

    Raises:
        ValueError: If the env is not of this package, a wrapper has already changed its observations, or `reward_scale`
            is not positive and finite.
    """
    if reward_scale is not None and not 0 < reward_scale < math.inf:
        raise ValueError(f"reward_scale must be a positive number or None, not {reward_scale!r}")
    return (PreprocessedVector if isinstance(env, gym.vector.VectorEnv) else Preprocessed)(env, reward_scale)


def _scaler_and_space(env: Any, seen: gym.Space[Any]) -> tuple[FeatureScaler, gym.spaces.Box]:
    """The features are known by their places and units, so `seen` must be the model's own space, or a stack of them."""
    engine = _engine_of(env)
    own = engine.observation_space
    is_own = (
        isinstance(seen, gym.spaces.Box)
        and seen.shape[-1:] == own.shape
        and bool((seen.low == own.low).all() and (seen.high == own.high).all())
    )
    if not is_own:
        raise ValueError(
            f"preprocess needs the env's own observations, and a wrapper has made them {brief(seen)}; "
            "apply preprocess first, once, and the other observation wrappers around it"
        )
    scaler = FeatureScaler(engine.features)
    reach, shape = scaler.space.high.max(), (*(seen.shape or ())[:-1], *scaler.space.shape)
    return scaler, gym.spaces.Box(-reach, reach, shape, np.float32)


def _engine_of(env: Any) -> Any:
    base = getattr(env, "unwrapped", None)
    if hasattr(base, "engine"):
        return base.engine  # type: ignore[union-attr]
    # An attribute that is missing would end the workers of an AsyncVectorEnv, so ask first.
    if isinstance(base, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv) and all(
        base.call("has_wrapper_attr", "engine")
    ):
        return base.get_attr("engine")[0]
    raise ValueError("preprocess needs an env of admission_envs, from gym.make or gym.make_vec")
