"""A simulated cost: its interval, and the tests that say whether the interval can be trusted.

Both are read off a table of mean costs, with a row for each independent path and a column for each slice of time.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import ShortRunWarning

# Few, long batches stay nearly independent under strong autocorrelation, for an interval 9% wider than the limit.
BATCHES = 16
_STUDENT_975 = 2.1314495455597755  # With BATCHES − 1 degrees of freedom.
LEAST_CELLS = 256

# The most correlation between neighbours, among slices and among runs of four. They put the memory below one slice.
_MOST_CORRELATION = {1: 0.5, 4: 0.35}
_MOST_SKEWNESS = 0.3  # Of the mean. A count of 11 rare events has this much.
_MOST_DRIFT = 3.5  # In standard errors.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Estimate:
    """A simulated cost. `mean ± half_width` is a 95% interval for the long-run cost.

    Unless it has `converged`, the interval may well miss the long-run cost, or is wider than was asked for.

    Attributes:
        mean: The mean cost a step.
        half_width: Half the width of the interval.
        steps: How many steps the mean is taken over, on all paths together.
        metrics: The model's other figures for those steps, by name.
        warmup: How many steps came before them and were discarded, on all paths together.
        doubt: Why it has not converged. Empty if it has.
        by_path: The mean of each independent path, for comparing two estimates with one seed.
    """

    mean: float
    half_width: float
    steps: int
    metrics: dict[str, Any] = field(default_factory=dict)
    warmup: int = 0
    doubt: str = ""
    by_path: tuple[float, ...] = field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        """Whether the estimate passed every test, so that there is no `doubt`."""
        return not self.doubt


def with_warning(estimate: Estimate) -> Estimate:
    """The estimate, after warning the caller's caller of any doubt."""
    if estimate.doubt:
        warnings.warn(estimate.doubt, ShortRunWarning, stacklevel=3)
    return estimate


def half_width(means: ArrayLike) -> float:
    """Half the width of the 95% interval around the mean of independent means: `BATCHES` of them, or more."""
    values = np.asarray(means)
    degrees = len(values) - 1
    # Fisher's expansion of Student's quantile, which is within 0.001 here.
    quantile = _STUDENT_975 if len(values) == BATCHES else 1.96 + 2.372 / degrees + 2.823 / degrees**2
    return quantile * float(np.std(values, ddof=1)) / math.sqrt(len(values))


def in_batches(means: Floats) -> Floats:
    return means.reshape(BATCHES, -1).mean(axis=1)


def flaw(table: Floats, width: float) -> str:
    """Why the interval of this half-width around the table's mean may miss the long-run cost. Empty if it holds."""
    if not np.isfinite(table).all():
        return "some costs are not finite"
    if table.size < LEAST_CELLS or table.shape[1] < BATCHES:
        return "so short a run cannot be checked"
    if not table.any():
        return "no step had a cost, and rare ones may have been missed"
    offsets = table - table.mean()
    if offsets.std() <= _ROUNDING * abs(table.mean()):
        return ""
    if _drifts(table, width):
        return "the cost still depends on the start"
    if any(_correlation(offsets, span) > most for span, most in _MOST_CORRELATION.items()):
        return "the system's memory is long beside the run"
    if abs((offsets**3).sum()) > _MOST_SKEWNESS * (offsets**2).sum() ** 1.5:
        return "the mean rests on a few rare events"
    return ""


def _correlation(offsets: Floats, span: int) -> float:
    columns = offsets.shape[1] // span
    runs = offsets[:, : columns * span].reshape(len(offsets), columns, span).sum(axis=2)
    return float((runs[:, 1:] * runs[:, :-1]).mean() / ((runs**2).mean() or 1))


def _drifts(table: Floats, width: float) -> bool:
    """Whether the first slices differ from the rest, clearly and by enough to matter.

    Paths share their start, so their spread cannot show its effect. On one path, the spread of the batches does.
    """
    paths, columns = table.shape
    for early in (1, 2, 4, columns // 2) if paths > 1 else ():
        shifts = table[:, :early].mean(axis=1) - table[:, early:].mean(axis=1)
        shift = abs(shifts.mean())
        if shift > _MOST_DRIFT * shifts.std(ddof=1) / math.sqrt(paths) and shift * early / columns > width / 4:
            return True
    return False
