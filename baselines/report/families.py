"""The tables and plots of families of tasks, and of the live track."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, SymmetricalLogLocator

from baselines.benchmark import spread
from baselines.benchmark.expansion import in_brief
from baselines.benchmark.results import Results
from baselines.benchmark.trivial import RULES
from baselines.report import plots
from baselines.report.tables import BLANK, Table, percent

_MOST_PANELS = 12
_TITLES = {"paid_gap": "Paid", "gap": "Gap", "gap_to_bound": "To bound"}
_KEY = (
    "Gap sets the final policy against the best θ, and To bound against the best of all policies. Each has its median "
    "over instances and seeds, then its 90th percentile, and the shares of runs within 1% and 10%."
)
_PAID_KEY = " Paid sets the mean cost of the whole run against that of the best θ, found anew after each change."


def tables(results: Results) -> list[Table]:
    board, missing = spread.by_family(results), f"{results.missing} runs are missing; run the benchmark again."
    found = [_table(family, budget, rows) for (family, budget), rows in board.groupby(["family", "budget"], sort=False)]
    for place, first in enumerate(found[:1]):
        caption = _KEY + _PAID_KEY * _is_live(results)
        found[place] = first._replace(caption=caption, notes=first.notes + (missing,) * bool(results.missing))
    return found


def _is_live(results: Results) -> bool:
    return bool(results.runs.paid.notna().any())


def _ranked(rows: pd.DataFrame) -> pd.DataFrame:
    order = ["families", "paid_gap_median", "gap_median", "gap_p90"]
    return rows.sort_values(order, ascending=[False, True, True, True], kind="stable")


def _table(family: str, budget: int, rows: pd.DataFrame) -> Table:
    rows = _ranked(rows)
    columns = [("Method", rows.method)]
    for measure, title in _TITLES.items():
        if rows[f"{measure}_median"].notna().any():
            columns += [(title, rows[f"{measure}_median"].map(percent)), ("90th", rows[f"{measure}_p90"].map(percent))]
            columns += [(f"≤{level}%", rows[f"{measure}_within_{level}"].map(_share)) for level in (1, 10)]
    columns.append(("Families", rows.families) if family == spread.ALL else ("Runs", rows.runs))
    notes = [
        f"{row.method}: {count} of {row.runs} runs {trouble}."
        for row in rows.itertuples()
        for count, trouble in (
            (row.failed, "failed, timed out or were declined, and count as ∞"),
            (row.unconverged, "have a simulated score that has not converged"),
        )
        if count
    ]
    if rows.families.nunique() > 1:
        notes.append("Compare only methods that ran on the same families.")
    header, cells = zip(*columns, strict=True)
    by_row = [list(map(str, row)) for row in zip(*cells, strict=True)]
    return Table(f"{family}, {in_brief(budget)} steps", "", list(header), by_row, tuple(notes))


def _share(value: float) -> str:
    return BLANK if math.isnan(value) else f"{value:.0%}"


def overview(results: Results) -> Figure:
    """A panel for each family: the cost paid over time on the live track, and else the gap against the budget."""
    board = spread.by_family(results)
    families = [rows for name, rows in board.groupby("family", sort=False) if name != spread.ALL][:_MOST_PANELS]
    if _is_live(results):
        return _panels(results, [rows[rows.budget == rows.budget.max()] for rows in families], _paid)
    return _panels(results, families, _against_budget)


def figures(results: Results) -> list[Figure]:
    """On the live track, one for each budget."""
    if not _is_live(results):
        return [overview(results)]
    board = spread.by_family(results)
    by_budget = board[board.family != spread.ALL].groupby("budget")
    groups = [[rows for _, rows in each.groupby("family", sort=False)] for _, each in by_budget]
    return [_panels(results, each[:_MOST_PANELS], _paid) for each in groups]


def _panels(results: Results, groups: list[pd.DataFrame], draw: Callable[..., None]) -> Figure:
    columns = 2 if len(groups) == 4 else max(1, min(3, len(groups)))
    rows, drawn = -(-len(groups) // columns), dict[str, Any]()
    figure = Figure(figsize=(max(7, 4 * columns), 1.2 + max(3.2, 2.8 * rows)))
    for panel, own in enumerate(groups, 1):
        axes = figure.add_subplot(rows, columns, panel, title=plots.short(own.family.iloc[0]))
        by_rank = _ranked(own.drop_duplicates("method", keep="last")).method
        methods = [*by_rank[~by_rank.isin(RULES)][: plots.MOST_LINES - 1], *by_rank[by_rank.isin(RULES)][:1]]
        for method in methods:
            draw(axes, results, own[own.method == method], plots.looks(results)[method])
        drawn |= dict.fromkeys(methods)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:,.0f}%"))
        axes.grid(True)
    if drawn:
        plots.legend(figure, results, list(drawn), columns + 2)
    return figure


def _scale(axes: Axes, linear_below: float) -> None:
    axes.set_yscale("symlog", linthresh=linear_below, linscale=0.6)
    axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=linear_below, subs=(1, 3)))


def _against_budget(axes: Axes, results: Results, rows: pd.DataFrame, look: dict[str, Any]) -> None:
    rows = rows.sort_values("budget")
    axes.plot(rows.budget, rows.gap_median, **look)
    _scale(axes, 0.01)
    axes.set(xscale="log", xlabel="budget, in steps", ylabel="median gap to the best θ")
    plots.plain_ticks(axes.xaxis)


def _paid(axes: Axes, results: Results, rows: pd.DataFrame, look: dict[str, Any]) -> None:
    """The median run's excess so far. The best θ's cost is a long-run one, so a start from empty may lie below it."""
    (row,), curves = rows.itertuples(), results.paid
    own = curves[(curves.family == row.family) & (curves.budget == row.budget) & (curves.method == row.method)]
    medians = own.groupby("steps").paid_gap.agg(lambda gaps: np.median([*gaps, *[np.inf] * row.failed]))
    axes.plot(medians.index, medians.replace(np.inf, np.nan), markevery=5, **look)
    _scale(axes, 0.1)
    axes.set(xlabel="steps", ylabel="paid so far, above the best θ")
