"""A fitted MMPP drawn against its trace."""

import numpy as np
from matplotlib.figure import Figure

from admission_envs import MMPPFit
from admission_envs.core.arrays import Floats
from admission_envs.traffic.times import checked_gaps, sample_mmpp
from baselines.report.plots import plain_ticks

_MOST_SAMPLED = 300_000


def fit_against_trace(times: Floats, fit: MMPPFit) -> Figure:
    """The fit is shown by a sample of it, measured as the trace is. Its bursts come at other times."""
    trace = np.append(0, np.cumsum(checked_gaps(times)))
    sample = sample_mmpp(fit.arrival_rates, fit.generator, min(10 * len(trace), _MOST_SAMPLED), seed=0)
    figure = Figure(figsize=(9, 6))
    panels = figure.subplot_mosaic([["rate", "rate"], ["gaps", "dispersion"]])
    edges = np.linspace(0, trace[-1], 201)
    windows = np.geomspace(min(trace[-1] / len(trace) / 10, trace[-1] / 100), min(trace[-1], sample[-1]) / 10, 20)
    for label, each, colour in (("trace", trace, "#222222"), ("sample of the fit", sample, "#d55e00")):
        shown = edges[: max(np.searchsorted(edges, each[-1], "right"), 2)]
        panels["rate"].stairs(np.histogram(each, shown)[0] / edges[1], shown, label=label, color=colour, alpha=0.8)
        above = np.append(1 - np.geomspace(0.002, 0.5, 50), np.geomspace(0.5, 1 / len(each), 100))
        panels["gaps"].plot(np.quantile(np.diff(each), 1 - above), above, color=colour)
        panels["dispersion"].plot(windows, [_dispersion(each, window) for window in windows], color=colour)
    panels["rate"].set(title="Rate over time", xlabel="seconds", ylabel="arrivals a second")
    panels["rate"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    panels["gaps"].set(title="Gaps", xlabel="seconds", ylabel="share that are longer", xscale="log", yscale="log")
    panels["dispersion"].axhline(1, color="#999999", linewidth=0.8, linestyle=":")
    panels["dispersion"].set(
        title="Index of dispersion (Poisson is 1)", xlabel="window, seconds", xscale="log", yscale="log"
    )
    panels["dispersion"].set(ylabel="variance of the count / its mean")
    plain_ticks(*(axis for name in ("gaps", "dispersion") for axis in (panels[name].xaxis, panels[name].yaxis)))
    return figure


def _dispersion(times: Floats, window: float) -> float:
    windows = max(int(times[-1] / window), 1)
    counts = np.unique(times[times < windows * window] // window, return_counts=True)[1].astype(float)
    return counts @ counts / counts.sum() - counts.sum() / windows
