"""Noticing that the system has changed: Page's cumulative sums, over batches of steps that surprised the agent."""

import math
from typing import NamedTuple

import numpy as np

from admission_envs.core.arrays import Floats, Ints
from admission_envs.modelling import kernel

_BATCH = 500  # Steps. Neighbours are far from independent, and batches nearly so.
_FIRST_BATCHES, _SPAN = 8, 50  # The batches that set the scale at first, and later.
_CLIP, _SLACK, _ALARM = 4.0, 1.0, 10.0  # In standard deviations of a batch. No burst is enough by its height alone.


class Watch(NamedTuple):
    """Two signals, the surprise in the cost and that in the first quantity, each watched upwards and downwards."""

    sums: Floats
    variances: Floats
    evidence: Floats
    steps: Ints

    @classmethod
    def calm(cls) -> "Watch":
        return cls(np.zeros(2), np.zeros(2), np.zeros((2, 2)), np.zeros(1, np.int64))

    def alarm(self) -> bool:
        """Whether the system has changed. Asking again starts from no evidence."""
        has_changed = bool(self.evidence.max() > _ALARM)
        if has_changed:
            self.evidence[:] = 0
        return has_changed


@kernel
def notice(watch: Watch, cost: float, change: float) -> None:
    watch.sums[0] += cost
    watch.sums[1] += change
    watch.steps[0] += 1
    if watch.steps[0] % _BATCH:
        return
    batches = watch.steps[0] // _BATCH
    for signal in range(2):
        total, spread = watch.sums[signal], math.sqrt(watch.variances[signal]) + 1e-6
        if batches > _FIRST_BATCHES:
            total = min(max(total, -_CLIP * spread), _CLIP * spread)
            for side in range(2):
                if watch.evidence[signal, side] <= _ALARM:
                    gain = (2 * side - 1) * total / spread - _SLACK
                    watch.evidence[signal, side] = max(watch.evidence[signal, side] + gain, 0.0)
        watch.variances[signal] += (total**2 - watch.variances[signal]) / min(batches, _SPAN)
        watch.sums[signal] = 0
