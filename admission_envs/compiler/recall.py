"""A hash table of what a Python policy did on each observation, so that compiled code can do the same again."""

from typing import NamedTuple

import numpy as np

from admission_envs.core.arrays import Array, Ints
from admission_envs.core.kernels import kernel

EMPTY = 0xFFFFFFFF  # The bits of a NaN, which no observation holds.
STORED, CONFIRMED, CONTRADICTED = range(3)
_MOST_SLOTS, _MOST_WORDS = 2**18, 2**23


class Recall(NamedTuple):
    seen: Array  # The lanes' present observations, as bits.
    keys: Array
    actions: Array
    counts: Ints


def new_recall(observations: Array, action_size: int) -> Recall:
    """An empty table, which watches the array `observations`."""
    width = observations.shape[1]
    slots = min(_MOST_SLOTS, 2 ** (_MOST_WORDS // (width + action_size)).bit_length())
    keys, actions = np.full((slots, width), EMPTY, np.uint32), np.zeros((slots, action_size), np.float32)
    return Recall(observations.view(np.uint32), keys, actions, np.zeros(3, np.int64))


@kernel
def find(recall: Recall, lane: int) -> np.uint64:
    """The slot that holds the lane's observation, or else the empty one where it belongs."""
    seen, mask, digest = recall.seen[lane], np.uint64(len(recall.keys) - 1), np.uint64(0)
    for word in seen:
        digest = (digest ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(32)
    while True:
        slot, same = digest & mask, True
        for entry in range(len(seen)):
            same &= recall.keys[slot, entry] == seen[entry]
        if same or recall.keys[slot, 0] == EMPTY:
            return slot
        digest += np.uint64(1)


@kernel
def note(recall: Recall, lane: int, action: Array) -> None:
    """Store the policy's action, or compare it with the one stored. A table that is half full takes no more."""
    slot = find(recall, lane)
    if recall.keys[slot, 0] != EMPTY:
        same = True
        for entry in range(len(action)):
            same &= recall.actions[slot, entry] == action[entry]
        recall.counts[CONFIRMED if same else CONTRADICTED] += 1
    elif 2 * recall.counts[STORED] < len(recall.keys) - 1:
        recall.counts[STORED] += 1
        for entry in range(recall.keys.shape[1]):
            recall.keys[slot, entry] = recall.seen[lane, entry]
        for entry in range(len(action)):
            recall.actions[slot, entry] = action[entry]


@kernel
def repeat(recall: Recall, slot: np.uint64, action: Array) -> None:
    for entry in range(len(action)):
        action[entry] = recall.actions[slot, entry]
