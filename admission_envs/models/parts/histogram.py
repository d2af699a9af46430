"""Counts of times in bins at most 3% wide, from 60 nanoseconds to half a year. A time's bin is its leading bits."""

import numpy as np

from admission_envs.modelling import Array, Floats, kernel

_SHIFT = 52 - 5  # Five bits of the mantissa make 32 bins an octave.
_FIRST = int(np.float64(2.0**-24).view(np.int64)) >> _SHIFT
BINS = 48 * 32


@kernel
def bin_of(time: float) -> np.uint64:
    leading = int(np.float64(time).view(np.int64)) >> _SHIFT
    return np.uint64(min(max(leading - _FIRST, 0), BINS - 1))


def quantiles(counts: Array, levels: list[float]) -> Floats:
    """For each level, and each row of counts: the middle of the bin that holds that quantile, or 0 if there is none."""
    below = counts.cumsum(axis=-1)
    bins = np.array([(below < level * below[..., -1:]).sum(axis=-1) for level in levels], np.int64)
    middles = (((bins + _FIRST) << _SHIFT) + (1 << (_SHIFT - 1))).view(np.float64)
    return middles * (below[..., -1] > 0)
