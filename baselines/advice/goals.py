"""What a limit is for. Each goal says which outcomes are allowed, and which of those is best."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.advice.replay import Tally
from baselines.advice.workload import Workload


class Goal:
    share: float = 0.99  # The percentile that is shown.
    seconds: float | None = None  # After which a response is late.

    def is_met(self, tally: Tally) -> bool:
        return True

    def loss(self, tally: Tally, load: Workload) -> float:
        raise NotImplementedError

    def slack(self, least: float) -> float:
        """A loss that exceeds the least by no more than this is as good."""
        return float(np.clip(0.05 * least, 0.001, 0.01))

    def is_timely(self, tally: Tally) -> bool:
        """Whether the percentile is within `seconds`, however one interpolates."""
        admitted = tally.offered.sum() - tally.refused.sum()
        return bool(admitted and tally.late.sum() <= math.floor((1 - self.share) * (admitted - 1) + 1e-9))

    @property
    def label(self) -> str:
        return f"p{100 * self.share:g}"


@dataclass
class Percentile(Goal):
    share: float
    seconds: float

    def is_met(self, tally: Tally) -> bool:
        return self.is_timely(tally)

    def loss(self, tally: Tally, load: Workload) -> float:
        return _share_of_value(tally.refused, tally, load)

    def __str__(self) -> str:
        return f"a {self.label} within {self.seconds:g} s, with the fewest refusals"


@dataclass
class Deadline(Goal):
    seconds: float

    def loss(self, tally: Tally, load: Workload) -> float:
        return _share_of_value(tally.refused + tally.late, tally, load)

    def __str__(self) -> str:
        return f"the most responses within {self.seconds:g} s"


@dataclass
class Cost(Goal):
    """Waiting is counted in requests: the seconds that all the workers need for one."""

    rejection_cost: float

    def loss(self, tally: Tally, load: Workload) -> float:
        refusals = (tally.refused * load.values).sum()
        return float((tally.waited.sum() * load.capacity + self.rejection_cost * refusals) / tally.offered.sum())

    def slack(self, least: float) -> float:
        return max(0.01 * least, 0.001)

    def __str__(self) -> str:
        return f"the least cost, where a refusal is as bad as waiting behind {self.rejection_cost:g} requests"


def _share_of_value(lost: np.ndarray, tally: Tally, load: Workload) -> float:
    return float((lost * load.values).sum() / max((tally.offered * load.values).sum(), 1e-300))
