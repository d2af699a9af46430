"""What a task's costs are measured against."""

import math
from typing import NamedTuple

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.views.estimate import half_width
from baselines.benchmark.records import Record, Score

_ROUNDING = 1e-6


class Reference(NamedTuple):
    """A task's costs: at the start, at the best θ, and over all policies. NaN is unknown.

    The best θ is the exact optimum, or else the best that any run found in the task's policy class.
    `best_policy_run` reached the lowest cost by any means, which may be out of that class's reach.
    """

    start: float
    best: float
    bound: float
    best_is_exact: bool
    best_run: Record | None
    best_policy_run: Record | None
    policy: str

    @classmethod
    def of(cls, records: list[Record]) -> "Reference":
        """From all the records of one task."""
        policy = next((each for each in records if each.spec.kind == "start"), records[0]).spec.policy
        known = {each.spec.kind: each for each in records if each.scores}
        start, bound = (final_cost(known[kind]) if kind in known else math.nan for kind in ("start", "bound"))
        found = [each for each in records if each.scores and each.spec.kind != "bound"]
        in_class = [each for each in found if is_in_class(each, policy)]
        best = known.get("optimum") or min(in_class, key=final_cost, default=None)
        best_cost = max(final_cost(best), bound) if best else math.nan  # A bound of NaN never wins.
        best_policy = min(found, key=final_cost, default=None)
        return cls(start, best_cost, bound, "optimum" in known, best, best_policy, policy)

    @property
    def kind(self) -> str:
        return "exact optimum" if self.best_is_exact else "best found"

    def possible(self, cost: float) -> float:
        """Noise may put a simulated cost below the bound, where the true one cannot be."""
        return max(cost, self.bound)

    def measures(self, cost: float) -> dict[str, float]:
        cost = self.possible(cost)
        return {
            "gap": _ratio(cost - self.best, self.best),
            "gap_to_bound": _ratio(cost - self.bound, self.bound),
            "share_left": share_left(cost, self.start, self.best),
        }

    def paid_gaps(self, record: Record) -> Floats:
        """After each window of a live run, how far its cost so far lies above the best θ's."""
        best = self.best_run.ledger if self.best_run and self.best_is_exact else []
        # Without an exact optimum, a system that changes has no cost to be set against.
        due = np.cumsum(best or [math.nan if record.spec.changes else self.best] * len(record.ledger))
        return np.array([_ratio(paid - owed, owed) for paid, owed in zip(np.cumsum(record.ledger), due, strict=False)])

    def half_widths(self, score: Score) -> dict[str, float]:
        """Of the gaps' 95% intervals. NaN where a gap is exact."""
        own = math.nan if score.half_width is None else score.half_width
        return {
            "gap_half_width": _ratio(self._excess_width(score), self.best),
            "gap_to_bound_half_width": _ratio(own, self.bound),
        }

    def _excess_width(self, score: Score) -> float:
        """Of cost − (1 + gap) × best: paired where both were simulated on the same paths, and NaN if both are exact."""
        best = self.best_run.scores[-1] if self.best_run else score
        ratio = _ratio(score.cost, best.cost)
        if score.half_width is None and best.half_width is None:
            return math.nan
        if score.by_path and len(score.by_path) == len(best.by_path):
            return half_width(np.array(score.by_path) - ratio * np.array(best.by_path))
        return math.hypot(score.half_width or 0, ratio * (best.half_width or 0))


def final_cost(record: Record) -> float:
    return record.scores[-1].cost


def is_in_class(record: Record, policy: str) -> bool:
    """Whether what the run recommends is a θ of that policy class."""
    return record.spec.kind != "agent" and record.spec.policy == policy and record.spec.method != "admit-all"


def share_left(cost: float, start: float, best: float) -> float:
    """The share of the starting gap that is left.

    A start that is already best, or unstable, leaves no such gap. The share of the cost that is excess stands in.
    """
    if math.isnan(cost) or math.isnan(best):
        return math.nan
    if _ROUNDING * abs(best) < start - best < math.inf:
        return (cost - best) / (start - best)
    if math.isinf(cost):
        return 1.0
    return (cost - best) / max(abs(cost), 1e-300)


def _ratio(excess: float, base: float) -> float:
    return excess / base if 0 < base < math.inf else math.nan
