"""Stored runs as tables, each cost measured against its task's references."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import pandas as pd

from baselines.benchmark.records import REFERENCES, Record, Score
from baselines.benchmark.references import Reference
from baselines.benchmark.store import Damaged, Store

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Results:
    """A benchmark's results. `runs` has a row for each run, and `curves` one for each of its checkpoints.

    Attributes:
        suite: The suite's name.
        records: Every stored run, with those that only give a task its references.
        missing: How many of the suite's runs are missing or damaged.
    """

    suite: str
    records: list[Record]
    missing: int

    @cached_property
    def methods(self) -> list[Record]:
        """The records of the methods' runs, without those that give the references."""
        return [record for record in self.records if record.spec.kind not in REFERENCES]

    @cached_property
    def references(self) -> dict[str, Reference]:
        """For each task's name, the costs that its runs are measured against."""
        return {task: Reference.of(records) for task, records in self.by_task.items()}

    @cached_property
    def by_task(self) -> dict[str, list[Record]]:
        """For each task's name, its records."""
        groups: dict[str, list[Record]] = {}
        for record in self.records:
            groups.setdefault(record.spec.task, []).append(record)
        return groups

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run of a method, with its status and its last score."""
        rows = []
        for record in self.methods:
            reference = self.references[record.spec.task]
            spent = {"steps": record.steps, "seconds": record.seconds}
            about = {"status": record.status, "budget": record.spec.budget, "message": record.message}
            last = record.scores[-1] if record.scores else Score(cost=math.nan)
            against = {"reference": reference.best, "reference_kind": reference.kind}
            row = self._row(record, last) | spent | against | about
            paid = {"paid": math.nan, "paid_gap": math.nan}
            if record.ledger and record.paid is not None:
                paid = {"paid": record.paid, "paid_gap": reference.paid_gaps(record)[-1]}
            rows.append(row | self._trust(record, last) | {"family": _family(record)} | paid)
        return pd.DataFrame(rows)

    @cached_property
    def curves(self) -> pd.DataFrame:
        """A row for each checkpoint of each run, with its score."""
        pairs = [(record, score) for record in self.methods for score in record.scores]
        return pd.DataFrame([self._row(*pair) | self._trust(*pair) for pair in pairs])

    @cached_property
    def paid(self) -> pd.DataFrame:
        """A row for each window of each live run: its mean `cost`, and the `paid_gap` of the run so far."""
        rows = []
        for record in self.methods:
            spec, gaps = record.spec, self.references[record.spec.task].paid_gaps(record)
            for window, (cost, gap) in enumerate(zip(record.ledger, gaps, strict=True), 1):
                steps = window * spec.budget // len(gaps)
                rows.append((spec.task, _family(record), spec.budget, spec.name, spec.replicate, steps, cost, gap))
        return pd.DataFrame(rows, columns=["task", "family", "budget", "method", "seed", "steps", "cost", "paid_gap"])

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

    def _trust(self, record: Record, score: Score) -> dict[str, Any]:
        """`converged` is true of an exact cost, and None where there is no score, or one that was not checked."""
        is_exact = bool(record.scores) and score.half_width is None
        return {"converged": is_exact or score.converged, **self.references[record.spec.task].half_widths(score)}


def _family(record: Record) -> str:
    """A task outside any family is one of its own."""
    return record.spec.family or record.spec.task


def load_results(directory: str | PathLike[str]) -> Results:
    """Read the folder that a benchmark wrote. Runs that are missing or damaged are counted, and left out.

    Args:
        directory: The folder.

    Returns:
        The results. Their `runs`, `curves` and `paid` are pandas tables, and `missing` is that count.

    Raises:
        ValueError: If the folder holds no benchmark or no finished run, its `suite.json` is damaged, or a file has a
            newer format.
    """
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
