"""How long to simulate: for a given number of steps, or until the estimate is settled and precise."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import brief, whole
from admission_envs.views.estimate import BATCHES, LEAST_CELLS, Estimate, flaw, half_width, in_batches

PRECISION = 0.02
_LEAST_VISITS = 30


class Lanes(Protocol):
    """Independent paths under one policy, which advance together."""

    count: int

    @property
    def exhausted(self) -> bool:
        """Whether going on would take too long, whatever the number of steps."""

    def run(self, steps: int) -> Floats:
        """Each lane's mean cost over its next `steps` steps."""

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        """A function that gives the metrics of the steps between this call and its own."""


class Length(NamedTuple):
    """What was asked for. `steps` counts all lanes, and None leaves it to the paths. `warmup` is for each lane."""

    steps: int | None = None
    warmup: int = 0
    precision: float | None = None
    max_steps: int | None = None

    def checked(self, least: int) -> "Length":
        if self.precision is not None and not (isinstance(self.precision, float) and 0 < self.precision < 1):
            raise ValueError(f"precision must be a share between 0 and 1, such as 0.01, not {brief(self.precision)}")
        if self.steps is not None and self.max_steps is not None:
            raise ValueError("give steps for a run of that length, or max_steps for one that may end sooner; not both")
        return Length(
            None if self.steps is None else whole("steps", self.steps, least=least),
            whole("warmup", self.warmup, least=0),
            self.precision,
            None if self.max_steps is None else whole("max_steps", self.max_steps, least=10_000),
        )


class Hidden(NamedTuple):
    """What a path may not show: a model's `dearest_event`, `rarest_visit` and `cycle`."""

    cost: float = 0
    steps: float = 0
    cycle: int = 0

    def allowance(self, steps: int) -> float:
        """With 95% confidence, an event that was never seen has a mean count below three."""
        return 3 * self.cost / steps

    def flaw(self, steps: int, lanes: int) -> str:
        if steps < lanes * self.cycle:
            return "a path has not been through the whole trace"
        return "the traffic has a phase that is seldom entered" if steps < _LEAST_VISITS * self.steps else ""


def for_steps(lanes: Lanes, steps: int, length: Length, hidden: Hidden) -> Estimate:
    """Share `steps` among the lanes. The interval is on 16 batches: of time for one lane, and of lanes otherwise."""
    each = steps // lanes.count
    if length.warmup:
        lanes.run(length.warmup)
    metrics = lanes.start_metrics()
    if lanes.count == 1:
        slices = min(LEAST_CELLS, each) // BATCHES
        sizes = [size for batch in _shares(each, BATCHES) for size in _shares(batch, slices)]
    else:
        sizes = _shares(each, min(24, each))
    table = np.column_stack([lanes.run(size) for size in sizes])
    by_path = np.average(table, axis=1, weights=sizes)
    batches = in_batches(table[0] * sizes) / in_batches(np.array(sizes)) if lanes.count == 1 else in_batches(by_path)
    mean, width, steps = float(by_path.mean()), half_width(batches), each * lanes.count
    reason = hidden.flaw(steps, lanes.count) or flaw(table, width) or _imprecision(mean, width, length.precision)
    if not reason and hidden.allowance(steps) > max(width, abs(mean) / 10):
        reason = "a few rare events that were not seen would change the mean"
    doubt = reason and f"{steps:,} steps are too few: {reason}; leave out steps to run for as long as it takes"
    return Estimate(mean, width, steps, metrics(), length.warmup * lanes.count, doubt, tuple(by_path.tolist()))


def _shares(total: int, parts: int) -> list[int]:
    return [(total + part) // parts for part in range(parts)]


def until_precise(lanes: Lanes, length: Length, hidden: Hidden, first: int, most: int) -> Estimate:
    """Run about `first` steps in all, and go on until the interval is sound and narrow, or for about `most`.

    Time passes in blocks of slices, and the first block is the warm-up. Eight blocks are merged into four, so the
    warm-up grows with the run, and is between a seventh and a quarter of it.
    """
    precision, most = length.precision or PRECISION, length.max_steps or most
    block = 8 if lanes.count > 1 else 128  # Slices. Three blocks must make a table that can be checked.
    size = max(min(first, most) // (4 * block * lanes.count), 1)
    if 0 < 4 * block * lanes.count * hidden.cycle <= most / 4:  # Whole passes are alike, and so soon agree.
        size = hidden.cycle * max(size // hidden.cycle, 1)
    if length.warmup:
        lanes.run(length.warmup)
    table = np.empty((lanes.count, 0))
    metrics_from: list[Callable[[], dict[str, Any]]] = []  # By block; only some can come to follow the warm-up.
    while True:
        metrics_from.append(lanes.start_metrics() if len(metrics_from) in (1, 2, 4) else dict)
        table = np.column_stack([table, *(lanes.run(size) for _ in range(block))])
        if len(metrics_from) == 8:
            table, metrics_from, size = (table[:, ::2] + table[:, 1::2]) / 2, metrics_from[::2], 2 * size
        if len(metrics_from) < 4:
            continue
        kept, spent = table[:, block:], table.size * size
        mean, noise = float(kept.mean()), _width(kept)
        width = noise + hidden.allowance(kept.size * size)
        reason = hidden.flaw(kept.size * size, lanes.count) or flaw(kept, width) or _imprecision(mean, width, precision)
        out_of_steps = spent + block * size * lanes.count > most or lanes.exhausted
        # Once the noise shows that the precision is out of reach, the rest of the allowance would be wasted.
        out_of_reach = spent > most / 16 and (not kept.any() or spent * noise**2 > 16 * most * (precision * mean) ** 2)
        if not reason or out_of_steps or out_of_reach or not np.isfinite(mean):
            break
    warmup = (length.warmup + block * size) * lanes.count
    advice = "a policy that runs in Python is not run for longer" if lanes.exhausted else "raise max_steps to go on"
    doubt = reason and f"not converged after {spent:,} steps: {reason}; {advice}"
    return Estimate(mean, width, kept.size * size, metrics_from[1](), warmup, doubt, tuple(kept.mean(axis=1).tolist()))


def _width(table: Floats) -> float:
    if len(table) == 1:
        return half_width(in_batches(table[0]))
    # Lanes that replay one trace in step agree with each other, and only the passing of time shows their error.
    return max(half_width(table.mean(axis=1)), half_width(table.mean(axis=0)))


def _imprecision(mean: float, width: float, precision: float | None) -> str:
    if precision is None or width <= precision * abs(mean):
        return ""
    return f"the cost is {mean:.4g} ± {width:.2g}, short of a precision of {100 * precision:g}%"
