"""A simulated cost, and its interval."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Few, long batches stay nearly independent under strong autocorrelation, for an interval 9% wider than the limit.
BATCHES = 16
_STUDENT_975 = 2.1314495455597755  # With BATCHES − 1 degrees of freedom.


@dataclass(frozen=True)
class Estimate:
    """A simulated cost. `mean ± half_width` is a 95% interval, by batch means."""

    mean: float
    half_width: float
    steps: int
    metrics: dict[str, Any] = field(default_factory=dict)


def half_width(batch_means: ArrayLike) -> float:
    """Half the width of the 95% interval around the mean of `BATCHES` batch means."""
    return _STUDENT_975 * float(np.std(np.asarray(batch_means), ddof=1)) / math.sqrt(BATCHES)
