"""Histories that stand for delay lines."""

from collections.abc import Sequence

import numpy as np

from admission_envs.modelling import Array, Ints, at_most, kernel
from admission_envs.models.parts.limits import MAX_DELAY


@kernel
def push(history: Array, newest: float) -> None:
    """Put `newest` first, and let the oldest go."""
    for age in range(len(history) - 1, 0, -1):
        history[age] = history[age - 1]
    if len(history):
        history[0] = newest


def in_periods(name: str, times: Sequence[float] | Array, period: float) -> Ints:
    periods = np.asarray(times, float) / period
    at_most(f"{name} in periods", periods.max(initial=0), MAX_DELAY)
    if not np.allclose(periods, np.rint(periods), rtol=1e-9, atol=0):
        raise ValueError(f"{name} must be a whole multiple of period, which is {period:g}")
    return np.rint(periods).astype(np.int64)


def command_ages(delays: Ints, periods_a_step: int) -> Ints:
    """By period of a step and by source, how many steps ago the rate now in force was commanded."""
    return -((np.arange(periods_a_step)[:, None] - delays) // periods_a_step)
