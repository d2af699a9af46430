"""Rate policies with one rate for each band of queue lengths around a target."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from admission_envs.modelling import Distribution, Model, NonNegative, ParameterSpace, Positive, kernel

START_RATE = 0.5


@kernel
def level(queue: float, target: float, band: float, levels: int) -> int:
    """The middle level is target ± band, and each further one is a band wide, but for the two at the ends."""
    found = 0
    for widths in range(1, (levels + 1) // 2):
        found += queue >= target - widths * band
    for widths in range(1, levels // 2 + 1):
        found += queue > target + widths * band
    return found


class RateControl(Model):
    """What the two ABR models share."""

    band: Positive = Field(1, description="Half the width of the band around the target, and the width of a level.")
    period: Positive = Field(1, description="The time between samples of a queue, and between background phases.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")
    min_rate: NonNegative = Field(0.1, description="The least rate of a level.")
    max_rate: Positive = Field(3, description="The greatest rate of a level.")
    max_top_rate: Positive = Field(0.9, description="The greatest rate of the level for the longest queues.")

    @model_validator(mode="after")
    def _rates_in_order(self) -> Self:
        if self.min_rate >= min(self.max_rate, self.max_top_rate):
            raise ValueError(f"min_rate {self.min_rate:g} must be below max_rate and max_top_rate")
        return self

    def level_space(self, levels: int, prefixes: list[str]) -> ParameterSpace:
        high = np.full((len(prefixes), levels), self.max_rate)
        if levels > 1:
            high[:, -1] = min(self.max_top_rate, self.max_rate)
        names = [f"{prefix}level {index}" for prefix in prefixes for index in range(levels)]
        return ParameterSpace(np.full(high.size, self.min_rate), high.ravel(), names=names)
