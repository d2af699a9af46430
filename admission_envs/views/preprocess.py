"""What a neural learner needs from a long-run-average task: scaled features and centred rewards."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from admission_envs.core.arrays import Array

if TYPE_CHECKING:
    from admission_envs.core.model import Feature

REWARD_SCALE = 0.05
_MEMORY = 50_000  # steps


class FeatureScaler:
    """Categories become one-hot. Other entries become asinh((x − centre) / unit): linear near, logarithmic far."""

    def __init__(self, features: Sequence["Feature"]) -> None:
        columns = [
            (index, value if feature.category else feature.centre, 1 / feature.unit, feature.category)
            for index, feature in enumerate(features)
            for value in range(int(feature.high) + 1 if feature.category else 1)
        ]
        source, centre, gain, category = zip(*columns, strict=True)
        self._source, self._category = np.array(source), np.array(category)
        self._centre, self._gain = np.array(centre, np.float32), np.array(gain, np.float32)
        extremes = self(np.array([[0] * len(features), [each.high for each in features]]))
        reach = math.ceil(max(1, abs(extremes).max()))
        self.space = gym.spaces.Box(-reach, reach, (len(columns),), np.float32)

    def __call__(self, observations: Array) -> Array:
        offsets = np.asarray(observations, np.float32)[..., self._source] - self._centre
        return np.where(self._category, offsets == 0, np.arcsinh(offsets * self._gain))


class RewardScaler:
    """Subtracts the recent mean reward, which discounting would blow up into a large constant in every value."""

    def __init__(self, scale: float) -> None:
        self.scale, self.count, self.mean, self.variance = scale, 0, 0.0, 0.0

    def __call__(self, rewards: Array) -> Array:
        self.count += len(rewards)
        weight = min(len(rewards) / min(self.count, _MEMORY), 1)
        self.mean += weight * (rewards.sum() / len(rewards) - self.mean)
        centred = rewards - self.mean
        self.variance += weight * (centred @ centred / len(rewards) - self.variance)
        return centred * (self.scale / math.sqrt(self.variance + 1e-12))


class Preprocessed(gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], reward_scale: float = REWARD_SCALE) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, reward_scale=reward_scale)
        super().__init__(env)
        self.scale_features, self._scale_rewards = _feature_scaler(env), RewardScaler(reward_scale)
        self.observation_space = self.scale_features.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:  # A seed promises the same rewards again.
            self._scale_rewards = RewardScaler(self._scale_rewards.scale)
        return self.scale_features(observation), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        scaled = self._scale_rewards(np.array([reward])).item()
        return self.scale_features(observation), scaled, terminated, truncated, info


class PreprocessedVector(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], reward_scale: float = REWARD_SCALE) -> None:
        super().__init__(env)
        self.scale_features, self._scale_rewards = _feature_scaler(env), RewardScaler(reward_scale)
        self.single_observation_space = self.scale_features.space
        self.observation_space = batch_space(self.scale_features.space, env.num_envs)
        self._idles = env.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
        self._idle_next = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._scale_rewards = RewardScaler(self._scale_rewards.scale)
        self._idle_next = False
        return self.scale_features(observations), info

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if not self._idle_next:
            rewards = self._scale_rewards(rewards)
        self._idle_next = self._idles and bool(truncated[0])
        if "final_obs" in info:
            info["final_obs"] = np.fromiter(self.scale_features(np.stack(info["final_obs"])), object)
        return self.scale_features(observations), rewards, terminated, truncated, info


@overload
def preprocess(env: gym.Env[Any, Any], reward_scale: float = ...) -> Preprocessed: ...
@overload
def preprocess(env: gym.vector.VectorEnv[Any, Any, Any], reward_scale: float = ...) -> PreprocessedVector: ...
def preprocess(env: Any, reward_scale: float = REWARD_SCALE) -> Preprocessed | PreprocessedVector:
    """Wrap an env or a native vector env for RL, as the benchmark does.

    Rewards get a mean of 0 and a standard deviation of `reward_scale`. The wrapper's `scale_features` maps raw
    observations to those that the agent sees.
    """
    if not 0 < reward_scale < math.inf:
        raise ValueError(f"reward_scale must be a positive number, not {reward_scale!r}")
    return (PreprocessedVector if isinstance(env, gym.vector.VectorEnv) else Preprocessed)(env, reward_scale)


def _feature_scaler(env: Any) -> FeatureScaler:
    engine = getattr(getattr(env, "unwrapped", None), "engine", None)
    if engine is None:
        raise ValueError("preprocess needs an env of admission_envs, from gym.make or the native gym.make_vec")
    return FeatureScaler(engine.model.features())
