"""Stored runs as tables, each cost measured against its task's references."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import pandas as pd

from baselines.benchmark.records import REFERENCES, Record, Score
from baselines.benchmark.store import Damaged, Store

log = logging.getLogger(__name__)


class Reference(NamedTuple):
    """A task's costs: at the start, at the best θ or the best found, and over all policies. NaN is unknown."""

    start: float
    best: float
    bound: float
    best_is_exact: bool
    best_run: Record | None

    @property
    def kind(self) -> str:
        return "exact optimum" if self.best_is_exact else "best found"

    def measures(self, cost: float) -> dict[str, float]:
        return {
            "gap": _ratio(cost - self.best, self.best),
            "gap_to_bound": _ratio(cost - self.bound, self.bound),
            "share_left": _ratio(cost - self.best, self.start - self.best),
        }


def _ratio(excess: float, base: float) -> float:
    return excess / base if 0 < base < math.inf else math.nan


@dataclass(frozen=True, eq=False)
class Results:
    """A benchmark's results. `runs` has a row for each run, and `curves` one for each of its checkpoints."""

    suite: str
    records: list[Record]
    missing: int

    @cached_property
    def methods(self) -> list[Record]:
        return [record for record in self.records if record.spec.kind not in REFERENCES]

    @cached_property
    def references(self) -> dict[str, Reference]:
        by_task: dict[str, list[Record]] = {}
        for record in self.records:
            by_task.setdefault(record.spec.task, []).extend([record] * bool(record.scores))
        return {task: _reference(scored) for task, scored in by_task.items()}

    @cached_property
    def runs(self) -> pd.DataFrame:
        rows = []
        for record in self.methods:
            reference = self.references[record.spec.task]
            spent = {"steps": record.steps, "seconds": record.seconds}
            about = {"status": record.status, "budget": record.spec.budget, "message": record.message}
            last = record.scores[-1] if record.scores else Score(cost=math.nan)
            against = {"reference": reference.best, "reference_kind": reference.kind}
            rows.append(self._row(record, last) | spent | against | about)
        return pd.DataFrame(rows)

    @cached_property
    def curves(self) -> pd.DataFrame:
        return pd.DataFrame([self._row(record, score) for record in self.methods for score in record.scores])

    def _row(self, record: Record, score: Score) -> dict[str, Any]:
        spec = record.spec
        return {
            "task": spec.task,
            "method": spec.name,
            "kind": spec.kind,
            "seed": spec.replicate,
            "steps": score.steps,
            "seconds": score.seconds,
            "cost": score.cost,
            "exact": bool(record.scores) and score.half_width is None,
            "half_width": math.nan if score.half_width is None else score.half_width,
            **self.references[spec.task].measures(score.cost),
            "theta": score.theta,
        }


def _reference(scored: list[Record]) -> Reference:
    known = {record.spec.kind: record for record in scored}
    start, bound = (known[kind].scores[0].cost if kind in known else math.nan for kind in ("start", "bound"))
    found = [record for record in scored if record.spec.kind != "bound"]
    best = known.get("optimum") or min(found, key=lambda record: record.scores[-1].cost, default=None)
    return Reference(start, best.scores[-1].cost if best else math.nan, bound, "optimum" in known, best)


def load_results(directory: str | PathLike[str]) -> Results:
    """Read the folder that a benchmark wrote. Runs that are missing or damaged are counted, and left out."""
    store, records = Store(directory), []
    manifest = store.manifest()
    if manifest is None:
        raise ValueError(f"{directory} holds no benchmark; run `admission bench SUITE --out {directory}`")
    for name in manifest.runs:
        try:
            record = store.record(name)
        except Damaged as error:
            log.warning("%s; run the benchmark again to redo it", error)
        else:
            records += [record] if record else []
    results = Results(manifest.suite, records, len(manifest.runs) - len(records))
    if not results.methods:
        raise ValueError(f"{directory} holds no finished runs yet; run the benchmark again to resume it")
    return results
