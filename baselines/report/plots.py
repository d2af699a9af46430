"""The report's plots."""

import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter, PercentFormatter

from baselines.benchmark import statistics
from baselines.benchmark.records import Portrait
from baselines.benchmark.results import Results

MOST_LINES = 7
_COLOURS = (
    "0072b2 d55e00 009e73 cc79a7 e69f00 56b4e9 6a3d9a 555555 a6761d e7298a 66c21e 000080 b2182b 17becf 999933 bc9de0"
)


def style() -> AbstractContextManager[None]:
    return mpl.rc_context(
        {
            "text.parse_math": False,  # A dollar sign in a user's name is no formula.
            "font.size": 9,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlelocation": "left",
            "figure.constrained_layout.use": True,
            "grid.color": "#e6e6e6",
            "legend.frameon": False,
            "svg.hashsalt": "admission-envs",
        }
    )


def plain_ticks(*axes: Axis) -> None:
    """For a log axis, whose usual labels are formulas."""
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


@lru_cache(maxsize=1)
def looks(results: Results) -> dict[str, dict[str, Any]]:
    """Each method looks the same in every plot. RL agents are dashed."""
    kinds = dict(zip(results.runs.method, results.runs.kind, strict=True))
    ranked = dict.fromkeys([*statistics.leaderboard(results).method, *kinds])
    pairs = itertools.cycle(itertools.product("os^D", [f"#{each}" for each in _COLOURS.split()]))
    return {
        method: {
            "color": colour,
            "marker": marker,
            "markersize": 3.5,
            "linestyle": "--" if kinds[method] == "agent" else "-",
        }
        for method, (marker, colour) in zip(ranked, pairs, strict=False)
    }


def legend(figure: Any, results: Results, methods: Sequence[str], columns: int) -> None:
    styles = looks(results)
    # The space in front keeps a name that starts with an underscore, which matplotlib would hide.
    handles = [Line2D([], [], label=f" {short(method)}", **styles[method]) for method in methods]
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, fontsize=8, columnspacing=1)


def short(name: str) -> str:
    return name if len(name) <= 28 else name[:27] + "…"


def contenders(results: Results, task: str) -> list[str]:
    """The task's best learners, with the best agent among them even where it ranks lower."""
    table, kinds = statistics.task_table(results, task), dict(zip(results.runs.method, results.runs.kind, strict=True))
    ranked = [method for method in table[table.gap.notna()].method if kinds[method] != "fixed"]
    best_agent = [method for method in ranked if kinds[method] == "agent"][:1]
    others = [method for method in ranked if method not in best_agent]
    return others[: MOST_LINES - len(best_agent)] + best_agent


def _convergence(axes: Axes, results: Results, task: str, against: str, methods: Sequence[str]) -> None:
    """Median gaps with their quartiles. The scale is linear within ±1%, so that it can show zero and below."""
    styles, curves = looks(results), results.curves[results.curves.task == task]
    lowest = 0.0
    for method in methods:
        marks = curves[curves.method == method].replace(math.inf, 1e6).groupby("steps")
        x = (marks.steps if against == "steps" else marks.seconds).median().clip(lower=1e-3)
        low, middle, high = (marks.gap.quantile(level) for level in (0.25, 0.5, 0.75))
        axes.plot(x, middle, **styles[method])
        axes.fill_between(x, low, high, color=styles[method]["color"], alpha=0.12, linewidth=0)
        lowest = min(lowest, low.fillna(0).min())
    constant = curves[(curves.method == "best-constant") & np.isfinite(curves.gap)].gap
    for gap in constant[:1]:
        axes.axhline(gap, color="#555555", linestyle=":", linewidth=1)
        axes.text(1, gap, "best constant θ", ha="right", va="bottom", transform=axes.get_yaxis_transform())
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.6)
    axes.set_ylim(min(1.5 * lowest, -0.001), max(1.6 * axes.dataLim.ymax, 0.012))
    plain_ticks(axes.xaxis)
    if against == "steps":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:,.0f}%"))
    axes.set(xlabel=f"environment {against}" if against == "steps" else against)
    axes.set(ylabel=f"gap to the {results.references[task].kind}")
    axes.grid(True)


def convergence(results: Results, task: str, against: str) -> Figure:
    figure, methods = Figure(figsize=(4.6, 3.9)), contenders(results, task)
    if methods:
        _convergence(figure.subplots(), results, task, against, methods)
        legend(figure, results, methods, 2)
    return figure


def overview(results: Results) -> Figure:
    """Gap against steps, with a panel for each of the first twelve tasks."""
    shown = {task: methods for task in results.runs.task.unique()[:12] if (methods := contenders(results, task))}
    columns = max(1, min(3, len(shown)))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(max(7, 3.8 * columns), 1.2 + max(3.2, 2.8 * rows)))
    for panel, (task, methods) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(rows, columns, panel, title=short(task))
        _convergence(axes, results, task, "steps", methods)
    if shown:
        drawn = set(itertools.chain(*shown.values()))
        legend(figure, results, [method for method in looks(results) if method in drawn], columns + 3)
    return figure


def solvability(results: Results, methods: Sequence[str], tolerance: float) -> Figure:
    figure, styles = Figure(figsize=(4.6, 3.9)), looks(results)
    axes = figure.subplots()
    for method in methods:
        axes.plot(*statistics.solvability(results, method, tolerance), **styles[method])
    axes.set(xscale="log", ylim=(-0.03, 1.03), xlabel="share of the budget", ylabel="runs solved")
    axes.set_title(f"Solved: at most {tolerance:.0%} of the starting gap left")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(True)
    legend(figure, results, methods, 2)
    return figure


def portraits(policies: dict[str, Portrait]) -> Figure:
    """Policies one above another, on a shared axis."""
    rows = max(len(portrait.rows) for portrait in policies.values())
    figure = Figure(figsize=(4.6, 1 + len(policies) * (0.5 + 0.14 * max(rows, 2))))
    panels = figure.subplots(len(policies), sharex=True, squeeze=False)[:, 0]
    for axes, (title, portrait) in zip(panels, policies.items(), strict=True):
        width = portrait.x[1] - portrait.x[0]
        extent = (-0.5, portrait.x[-1] + width - 0.5, len(portrait.rows) - 0.5, -0.5)
        cells = np.array(list(portrait.rows.values()), float)
        image = axes.imshow(cells, "cividis", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest")
        axes.set_yticks(range(len(portrait.rows)), list(portrait.rows), fontsize=7)
        axes.set_title(title[:60], fontsize=9)
    panels[-1].set(xlabel=portrait.x_label, xlim=(-0.5, max(each.x[-1] for each in policies.values()) + 0.5))
    bar = figure.colorbar(image, ax=panels, aspect=30)
    bar.set_ticks([0, 1], labels=["least", "most"], fontsize=7)
    bar.set_label("mean action", labelpad=-14)
    return figure
