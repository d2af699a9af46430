"""Arrival times: checking them, undoing a coarse clock, and generating some."""

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.settings import at_most
from admission_envs.logs.limits import MAX_LINES
from admission_envs.logs.ticks import tick


def checked_gaps(times: ArrayLike) -> Floats:
    """The gaps between arrivals, with those that share a time stamp spread over the clock's tick.

    Poisson arrivals are uniform in an interval once their number is known, so this restores the traffic where
    keeping the ties would model the clock. The spreading is seeded, and so always the same.
    """
    try:
        values = np.asarray(times, float)
    except (TypeError, ValueError):
        raise ValueError("times must be a list of numbers; read_trace makes one from a file") from None
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise ValueError("times must be a list of at least two finite numbers")
    at_most("the number of times", len(values), MAX_LINES + 1)
    values = np.sort(values - values.min())
    if not 1e-9 <= values[-1] <= 1e15:
        raise ValueError("times must not all be equal, nor span more than 1e15 seconds")
    if step := tick(values):
        values = np.sort(values + step * np.random.RandomState(0).random_sample(len(values)))
    return np.diff(values)


def sample_mmpp(rates: ArrayLike, generator: ArrayLike, count: int, seed: int) -> Floats:
    """The times of `count` arrivals, from 0. numpy's legacy generator gives the same ones in every release."""
    rng, rates, switching = np.random.RandomState(seed), np.asarray(rates, float), np.asarray(generator, float)
    onward, phase, clock, left, stays = switching.clip(0).cumsum(axis=1), int(rates.argmax()), 0.0, count, []
    while left > 0:
        longest = 2 * left / rates[phase] if rates[phase] else np.inf  # A stay is memoryless, so it can be cut.
        stay = rng.exponential() / onward[phase, -1] if onward[phase, -1] else np.inf
        stays.append(clock + min(stay, longest) * rng.random_sample(rng.poisson(rates[phase] * min(stay, longest))))
        clock, left = clock + min(stay, longest), left - len(stays[-1])
        if stay < longest:
            phase = int(np.searchsorted(onward[phase], rng.random_sample() * onward[phase, -1], "right"))
    times = np.sort(np.concatenate(stays))[:count]
    return times - times[0]
