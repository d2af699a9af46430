"""The earliest of many times, in a tree where each node holds the winner of its two children.

A key is a time's bits, which order as the times do, with the last few replaced by the entry's number. A change takes
one minimum for each level, and no branch, so a thousand entries cost little more than ten.
"""

import numpy as np

from admission_envs.modelling import Ints, kernel

NEVER = 1e300
_ONE = np.uint64(1)


def new_tournament(entries: int) -> Ints:
    """Every entry's time is `NEVER`, and the winner is entry 0."""
    leaves = 1 << (entries - 1).bit_length()
    return np.full(2 * leaves, np.float64(NEVER).view(np.int64) & -leaves)


@kernel
def set_time(tree: Ints, entry: int, time: float) -> None:
    leaves = len(tree) >> 1
    key, node = (np.float64(time).view(np.int64) & -leaves) | entry, np.uint64(leaves + entry)
    tree[node] = key
    while node > _ONE:
        key = min(key, tree[node ^ _ONE])
        node >>= _ONE
        tree[node] = key


@kernel
def earliest(tree: Ints) -> int:
    return tree[1] & ((len(tree) >> 1) - 1)


@kernel
def may_be_due(tree: Ints, now: float) -> bool:
    """False only if the earliest time is after `now`. It is known sooner than that time could be looked up."""
    return tree[1] <= (np.float64(now).view(np.int64) | ((len(tree) >> 1) - 1))
