"""The resolution of a log's clock."""

import numpy as np

from admission_envs.core.arrays import Floats

JITTER = 0.02  # Of a tick.
FEWEST_TICKS = 8  # So many gaps are not whole ticks by chance.


def tick(times: Floats) -> float:
    """The resolution of the clock, if it gave two of the sorted `times` the same stamp, and 0 otherwise."""
    gaps = np.diff(times)
    distinct = gaps[gaps > min(1e-10, gaps.max() / 2)]
    if len(distinct) in (0, len(gaps)):
        return 0.0
    microseconds = np.gcd.reduce(np.rint(distinct.clip(max=1e12) * 1e6).astype(np.int64))
    exact = min(microseconds / 1e6, distinct.min()) if microseconds > 1 else distinct.min()
    rough = _rough_tick(distinct)
    return float(rough if rough > 2 * exact else exact)


def _rough_tick(gaps: Floats) -> float:
    """A step of which nearly all gaps are nearly a multiple, as when a timer fires a little late; or 0."""
    ordered = np.sort(gaps[:: len(gaps) // 10**5 + 1])
    beyond_jitter = ordered[np.searchsorted(ordered.cumsum(), 2.5 * JITTER * ordered.sum())]
    long = ordered[ordered > JITTER * beyond_jitter]
    if len(long) < FEWEST_TICKS:
        return 0.0
    short = long[len(long) // 20]
    step = np.median(long[abs(long / short - 1) < 0.1])
    ticks = np.rint(long / step)
    fits = (ticks > 0) & (abs(long / step - ticks) <= JITTER)
    return float(step) if fits.mean() >= 0.9 else 0.0
