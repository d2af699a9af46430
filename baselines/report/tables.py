"""The report's tables as text, shared by the terminal, the page and the Markdown file."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from baselines.benchmark import statistics
from baselines.benchmark.results import Results

BLANK = "–"


class Table(NamedTuple):
    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()


def percent(value: float) -> str:
    if not math.isfinite(value):
        return BLANK if math.isnan(value) else "∞"
    digits = 0 if abs(value) >= 1 else 1 if abs(value) >= 0.1 else 2
    return f"{round(100 * value, digits) + 0.0:,.{digits}f}%"


def number(value: float, digits: int = 5) -> str:
    return BLANK if math.isnan(value) else "∞" if math.isinf(value) else f"{value:.{digits}g}"


def summaries(results: Results) -> list[Table]:
    return [leaderboard(results), *(task(results, name) for name in results.runs.task.unique())]


def leaderboard(results: Results) -> Table:
    total = results.runs.task.nunique()
    rows = [
        [row.method, percent(row.share_left), f"{percent(row.low)} to {percent(row.high)}", f"{row.tasks}/{total}"]
        for row in statistics.leaderboard(results).itertuples()
    ]
    caption = (
        "The share of the starting gap that is left at the end of the budget: the interquartile mean over tasks "
        "and seeds, with a 95% stratified bootstrap interval. Compare only methods that ran on the same tasks."
    )
    lost = results.runs[results.runs.status.isin(["failed", "timed out"])].method.value_counts(sort=False)
    notes = tuple(f"{method}: {count} runs failed or timed out, and count as 100%." for method, count in lost.items())
    notes += (f"{results.missing} runs are missing; run the benchmark again to finish them.",) * bool(results.missing)
    return Table("Leaderboard", caption, ["Method", "Gap left", "95% interval", "Tasks"], rows, notes)


def task(results: Results, name: str) -> Table:
    table, reference = statistics.task_table(results, name), results.references[name]
    budget = results.runs[results.runs.task == name].budget.max()
    has_bound = not math.isnan(reference.bound)
    caption = (
        f"Start {number(reference.start)}, {reference.kind} {number(reference.best)}"
        + f", bound over all policies {number(reference.bound)}" * has_bound
        + f". Medians over seeds, after {budget:,} steps. A cost without ± is exact."
    )
    header = ["Method", "Cost", "Gap", "Worst gap", *["To bound"] * has_bound, "Gap left", "Seconds", "Seeds"]
    rows = [
        [
            row.method,
            number(row.cost) + ("" if math.isnan(row.half_width) else f" ± {number(row.half_width, 2)}"),
            *map(percent, [row.gap, row.worst_gap, *[row.gap_to_bound] * has_bound, row.share_left]),
            BLANK if math.isnan(row.seconds) else f"{row.seconds:.2f}",
            str(row.seeds),
        ]
        for row in table[table.applies].itertuples()
    ]
    notes = [f"{row.method}: {row.note}" for row in table[table.applies].itertuples() if row.note]
    if not table.applies.all():
        notes.append(f"Not applicable: {', '.join(table[~table.applies].method)}.")
    return Table(name, caption, header, rows, tuple(notes))


def markdown(tables: Iterable[Table]) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*_<>\[\]|&])", r"\\\1", " ".join(cell.split()))

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(map(text, cells)) + " |"

    blocks = []
    for table in tables:
        grid = [line(table.header), "|" + "---|" * len(table.header), *map(line, table.rows)]
        blocks += [f"## {text(table.title)}", text(table.caption), "\n".join(grid), *map(text, table.notes)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def csv(results: Results) -> str:
    return results.runs.map(_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r")))
    return f"'{cell}" if is_formula else cell
