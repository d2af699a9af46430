"""Who is in a pool of workers with exponential durations, as the states of a chain, and what admitting costs there."""

from typing import NamedTuple

import numpy as np
from scipy import signal, sparse, stats

from admission_envs.core.arrays import Array, Floats
from admission_envs.exact.chains import check_size
from admission_envs.models.service import ServiceAdmission

MAX_MIXES = 10**5


class Occupancy(NamedTuple):
    total: Array  # The number in the system, by state.
    by_class: Array  # state × class; it has no columns where only the total matters.
    after: Array  # state × class: the state once such a request is admitted, or −1 if there is no room.
    endings: sparse.csr_array  # The rates at which requests leave.
    price: Floats  # state × class: all that an admitted request will cost. Later ones queue behind it.


def by_total(model: ServiceAdmission, top: int) -> Occupancy:
    """With one mean duration for all classes, and up to `top` requests."""
    total, workers, mean = np.arange(top + 1), model.workers, model.mean_durations[0]
    ahead = (total - workers + 1).clip(0)  # The endings that a new request waits for.
    late = _chance_late(ahead, workers, model.deadline / mean) if model.deadline else np.zeros(top + 1)
    price = np.outer(late, model.by_class("values")) + (model.holding_cost * mean * (1 + ahead / workers))[:, None]
    after = np.tile(np.append(total[1:], -1)[:, None], model.classes)
    rates = total[1:].clip(max=workers) / mean
    endings = sparse.csr_array((rates, (total[1:], total[:-1])), shape=(top + 1, top + 1))
    return Occupancy(total, np.zeros((top + 1, 0), int), after, endings, price)


def _chance_late(ahead: Array, workers: int, deadline: float) -> Floats:
    """The deadline is in mean durations.

    Let a clock tick at the whole pool's rate. The first `ahead` ticks end the wait, and each later one ends this
    request with chance 1 / workers. It is late if the Poisson number of ticks before the deadline does not end it.
    """
    ticks = stats.poisson.pmf(np.arange(ahead.max() + 40 * workers + 1), workers * deadline)
    still_served = signal.lfilter([1], [1, -(1 - 1 / workers)], ticks[::-1])[::-1]
    return (stats.poisson.cdf(ahead - 1, workers * deadline) + still_served[ahead]).clip(0, 1)


def by_mix(model: ServiceAdmission, top: int) -> Occupancy:
    """With a mean duration for each class, and up to `top` requests, none of which waits."""
    mixes, means = np.zeros((1, 0), np.int64), model.by_class("mean_durations")
    for _ in means:
        counts = top + 1 - mixes.sum(axis=1)
        check_size("the number of mixes of classes in the system", counts.sum(), MAX_MIXES)
        own = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        mixes = np.column_stack([np.repeat(mixes, counts, axis=0), own])
    total, after = mixes.sum(axis=1), np.full(mixes.shape, -1)
    for kind in range(len(means)):  # The mixes are in lexicographic order, which one more request keeps.
        after[total < top, kind] = np.flatnonzero(mixes[:, kind])
    below, kinds = np.nonzero(after >= 0)
    above = after[below, kinds]
    endings = sparse.csr_array((mixes[above, kinds] / means[kinds], (above, below)), shape=(len(mixes), len(mixes)))
    late = np.exp(-model.deadline / means) if model.deadline else 0
    price = late * model.by_class("values") + model.holding_cost * means
    return Occupancy(total, mixes, after, endings, np.broadcast_to(price, mixes.shape))
