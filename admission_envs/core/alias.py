"""Walker's alias method: a draw from any finite distribution costs one random word and one table cell."""

import math

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats, Ints, Streams
from admission_envs.core.kernels import kernel
from admission_envs.core.streams import bits

_COIN_BITS = 40


def alias_table(weights: ArrayLike, outcomes: ArrayLike | None = None) -> Ints:
    """Build a table for `pick`, which draws from it in constant time.

    Args:
        weights: One row of weights for each distribution, or a single row. A row need not sum to 1, but needs a
            positive weight. A negative weight counts as 0.
        outcomes: The whole number that each column stands for. By default it is the column's own number, from 0.

    Returns:
        A cell for each weight, which is (threshold, outcome if a coin falls below it, outcome otherwise).
    """
    rows = np.atleast_2d(np.asarray(weights, float)).clip(0)
    labels = np.arange(rows.shape[1]) if outcomes is None else np.asarray(outcomes)
    table = np.empty((*rows.shape, 3), np.int64)
    for cells, row in zip(table, rows, strict=True):
        keep, alias = _pair_up((row * (len(row) / row.sum())).tolist())
        cells[:, 0] = np.rint(np.multiply(keep, 2.0**_COIN_BITS))
        cells[:, 1], cells[:, 2] = labels, labels[alias]
    return table


def _pair_up(keep: list[float]) -> tuple[list[float], list[int]]:
    """Vose's construction: top up each light cell from a heavy one."""
    alias = list(range(len(keep)))
    light = [cell for cell, mass in enumerate(keep) if mass < 1]
    heavy = [cell for cell, mass in enumerate(keep) if mass >= 1]
    while light and heavy:
        cell = light.pop()
        alias[cell] = donor = heavy[-1]
        keep[donor] -= 1 - keep[cell]
        if keep[donor] < 1:
            light.append(heavy.pop())
    return keep, alias


@kernel
def pick(table: Ints, row: int, streams: Streams, stream: int) -> int:
    """Draw from one of a table's distributions. This is a kernel.

    Args:
        table: What `alias_table` or `poisson_table` built.
        row: The number of the distribution, from 0. Nothing checks it.
        streams: The state's random streams.
        stream: The number of the stream to draw from.

    Returns:
        The outcome.
    """
    word = bits(streams, stream)
    # The high bits of word × width choose the cell, and the bits below them are a fair coin.
    scaled = (word >> np.uint64(64 - _COIN_BITS)) * np.uint64(table.shape[1])
    cell = table[np.uint64(row), scaled >> np.uint64(_COIN_BITS)]
    coin = np.int64((word * np.uint64(table.shape[1])) >> np.uint64(64 - _COIN_BITS))
    # A mask, since a branch here would be mispredicted half the time.
    return cell[2] ^ ((cell[1] ^ cell[2]) & ((coin - cell[0]) >> 63))


def poisson_table(means: ArrayLike) -> Ints:
    """Build a table for `pick` whose rows are Poisson counts. The tails that it leaves out weigh under 1e-15.

    Args:
        means: The mean count of each row, or a single mean.

    Returns:
        The table.
    """
    return alias_table(_poisson_weights(np.atleast_1d(np.asarray(means, float))))


def _poisson_weights(means: Floats) -> Floats:
    counts = np.arange(int(means.max() + 9 * math.sqrt(means.max())) + 20)
    log_factorials = np.concatenate([[0], np.cumsum(np.log(counts[1:]))])
    return np.exp(np.outer(np.log(means.clip(1e-300)), counts) - means[:, None] - log_factorials)
