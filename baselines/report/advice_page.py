"""The advice as one HTML page."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from admission_envs import Requests
from baselines.advice.advice import NO_LIMIT, RECOMMENDED, Advice
from baselines.advice.bands import Comparison
from baselines.report import advice as words
from baselines.report import plots
from baselines.report.html import embedded, filled
from baselines.report.requests import spoken, summary

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#55606e"
SIZE = (6, 3.6)


def render(advice: Advice, comparison: Comparison | None, requests: Requests, log: str, out: str) -> str:
    with plots.style():
        figures = {
            "The load over time. Where it passes what the workers can serve, a queue builds.": embedded(
                load_over_time(advice)
            ),
            "Each single limit trades refusals against waiting. Lower and further left is better.": embedded(
                trade_off(advice)
            ),
        }
    return filled(
        "advice.html",
        log=log,
        out=out,
        headline=words.headline(advice, comparison),
        cautions=[*advice.cautions, *(f"In reading the log: {each}." for each in requests.warnings)],
        reasons=words.reasons(advice),
        figures=figures,
        tables=[*words.tables(advice, comparison), words.every_limit(advice)],
        reading=summary(requests),
    )


def load_over_time(advice: Advice) -> Figure:
    figure, times = Figure(figsize=SIZE), advice.load.times
    unit, name = next(each for each in ((3600, "Hours"), (60, "Minutes"), (1e-300, "")) if times[-1] >= 3 * each[0])
    unit, name = (unit, name) if name else (1, "Seconds")
    counts, edges = np.histogram(times, int(np.clip(len(times) // 60, 10, 300)))
    axes = figure.subplots()
    axes.stairs(counts / np.diff(edges), edges / unit, fill=True, color=BLUE, alpha=0.7, label="Arrivals")
    axes.axhline(advice.load.capacity, color=ORANGE, label="What the workers can serve")
    axes.axvspan(*np.divide(advice.worst_stretch, unit), color="black", alpha=0.12, lw=0, label="Hardest stretch")
    axes.set(xlabel=f"{name} into the log", ylabel="Requests a second", xlim=(0, times[-1] / unit))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def trade_off(advice: Advice) -> Figure:
    figure, curve = Figure(figsize=SIZE), advice.curve
    axes = figure.subplots()
    points = [(each.refusal_rate, each.percentile) for each in curve.values()]
    axes.plot(*zip(*points, strict=True), ".-", color=GREY, label="Single limits")
    lowest, highest = np.log(np.clip([points[0][1], points[-1][1]], 1e-9, None))
    labelled = -np.inf
    for limit, point in zip(curve, points, strict=True):
        if (height := np.log(max(point[1], 1e-9))) > labelled + max(highest - lowest, 1) / 8:
            axes.annotate(str(limit), point, xytext=(9, 0), textcoords="offset points", color=GREY, va="center")
            labelled = height
    markers = iter("s^vDPX")
    for each in (each for each in advice.outcomes if each.load == 1):
        look = {RECOMMENDED: ("*", 15, ORANGE), NO_LIMIT: ("o", 7, "black")}.get(each.rule) or (next(markers), 6, BLUE)
        point = each.refusal_rate, each.percentile
        # Under a light load all rules fall on one point, so the largest marker goes on top.
        axes.plot(*point, look[0], ms=look[1], color=look[2], label=each.rule, clip_on=False, zorder=look[1])
    if advice.goal.seconds:
        axes.axhline(advice.goal.seconds, color=ORANGE, ls="--", lw=1, label="Target")
    axes.set(xlabel="Refused", ylabel=f"{advice.goal.label} of admitted requests", yscale="log")
    axes.set_xscale("symlog", linthresh=0.1, linscale=2)  # A controller that refuses half must not squeeze the rest.
    axes.set_xlim(left=0)
    if (right := axes.get_xlim()[1]) > 0.1:
        axes.set_xticks([each for each in (0, 0.025, 0.05, 0.1, 0.2, 0.5, 1) if each <= right])
    else:
        axes.set_xscale("linear")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.3g}%"))
    decades = np.log10(np.divide(*axes.get_ylim()[::-1]))
    axes.yaxis.set_major_locator(
        LogLocator(subs=(1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else range(1, 10))
    )
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: spoken(value) if value < 1 else f"{value:,g} s"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside right upper")
    return figure
