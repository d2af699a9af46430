"""The report's tables as text, shared by the terminal, the page and the Markdown file."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from baselines.benchmark import statistics
from baselines.benchmark.references import Reference, final_cost, is_in_class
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


def by_task(results: Results) -> list[Table]:
    return [task(results, name) for name in results.runs.task.unique()]


def leaderboard(results: Results) -> Table:
    total, board = results.runs.task.nunique(), statistics.leaderboard(results)
    rows = [
        [row.method, percent(row.share_left), f"{percent(row.low)} to {percent(row.high)}", f"{row.tasks}/{total}"]
        for row in board.itertuples()
    ]
    caption = (
        "The share of the starting gap that is left at the end of the budget: the interquartile mean over tasks "
        "and seeds, with a 95% stratified bootstrap interval. No run counts as more than 100%. Compare only methods "
        "that finished the same tasks."
    )
    notes = [
        f"{row.method}: {row.failed} of its runs failed or timed out. Each counts as 100%."
        for row in board.itertuples()
        if row.failed
    ]
    if not all(reference.best_is_exact for reference in results.references.values()):
        notes.append("Where there is no exact optimum, 0% here means no worse than the best θ that others found.")
    if doubtful := list(results.runs[results.runs.converged.eq(False)].task.unique()):
        notes.append(f"Some simulated scores have not converged, on {', '.join(doubtful)}.")
    if results.missing:
        notes.append(f"{results.missing} runs are missing; run the benchmark again to finish them.")
    return Table("Leaderboard", caption, ["Method", "Gap left", "95% interval", "Tasks"], rows, tuple(notes))


def task(results: Results, name: str) -> Table:
    table, reference = statistics.task_table(results, name), results.references[name]
    shown, runs = table[table.applies], results.runs[results.runs.task == name]
    cells: dict[str, Callable[[Any], str]] = {
        "Method": lambda row: row.method,
        "Cost": _cost,
        "Gap": lambda row: _with_width(percent(row.gap), percent(row.gap_half_width)),
        "Worst gap": lambda row: percent(row.worst_gap),
        "To bound": lambda row: _with_width(percent(row.gap_to_bound), percent(row.gap_to_bound_half_width)),
        "Gap left": lambda row: percent(row.share_left),
        "Paid": lambda row: percent(row.paid_gap),
        "Seconds": lambda row: BLANK if math.isnan(row.seconds) else f"{row.seconds:.2f}",
        "Seeds": lambda row: str(row.seeds),
    }
    if math.isnan(reference.bound):
        del cells["To bound"]
    if runs.paid.isna().all():
        del cells["Paid"]
    rows = [[cell(row) for cell in cells.values()] for row in shown.itertuples()]
    budget = runs.budget.max()
    caption = f"{_references(reference)}. Medians over seeds, after {budget:,} steps. A cost without ± is exact."

    notes = [f"{row.method}: {row.note}" for row in shown.itertuples() if row.note]
    idle = runs[(runs.kind == "agent") & (runs.status == "ok") & (runs.steps == 0)].method.unique()
    notes += [f"{method} took no counted step. If it learnt, it did so outside the budget." for method in idle]
    if shown.unconverged.any():
        notes.append("? marks a simulated score that has not converged. The true cost may lie outside its interval.")
    if reference.best_run and reference.best_run.scores[-1].converged is False:
        notes.append("The best θ's own score has not converged, so every gap here is in doubt.")
    if runs[runs.status == "ok"].converged.isna().any():
        notes.append("These simulated scores were not checked for convergence, and may be too low in heavy traffic.")
    if not table.applies.all():
        notes.append(f"Not applicable: {', '.join(table[~table.applies].method)}.")
    return Table(name, caption, list(cells), rows, tuple(notes))


def _cost(row: Any) -> str:
    text = _with_width(number(row.cost), number(row.half_width, 2))
    return f"{text} ?" if row.unconverged else text


def _with_width(value: str, half_width: str) -> str:
    return value if half_width == BLANK or value in (BLANK, "∞") else f"{value} ± {half_width}"


def _references(reference: Reference) -> str:
    best = "exact optimum" if reference.best_is_exact else "best θ found"
    parts = [f"Start {number(reference.start)}", f"{best} {number(reference.best)}"]
    other = reference.best_policy_run
    if other and final_cost(other) < reference.best and not is_in_class(other, reference.policy):
        parts.append(f"best policy found {number(reference.possible(final_cost(other)))} ({other.spec.name})")
    if not math.isnan(reference.bound):
        parts.append(f"bound over all policies {number(reference.bound)}")
    return ", ".join(parts)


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
