"""What a neural learner needs from a long-run-average task: scaled features and centred rewards."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from admission_envs.core.arrays import Array

if TYPE_CHECKING:
    from admission_envs.core.model import Feature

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
    """Subtracts the recent mean reward, which discounting would blow up into a large constant in every value.

    Without a scale, it leaves rewards as they are.
    """

    def __init__(self, scale: float | None) -> None:
        self.scale, self.count, self.mean, self.variance = scale, 0, 0.0, 0.0

    def __call__(self, rewards: Array) -> Array:
        if self.scale is None or not len(rewards):
            return rewards
        self.count += len(rewards)
        weight = min(len(rewards) / min(self.count, _MEMORY), 1)
        self.mean += weight * (rewards.sum() / len(rewards) - self.mean)
        centred = rewards - self.mean
        self.variance += weight * (centred @ centred / len(rewards) - self.variance)
        return centred * (self.scale / math.sqrt(self.variance + 1e-12))
