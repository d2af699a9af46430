"""Summaries over seeds and tasks, after Agarwal et al., "Deep RL at the edge of the statistical precipice"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from admission_envs.core.arrays import Array, Floats
from baselines.benchmark.results import Results

RESAMPLES = 2000


def interquartile_mean(values: Array) -> Array:
    """The mean of the middle half, along the last axis."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def bootstrap_interval(strata: Sequence[Floats]) -> tuple[float, float]:
    """A 95% percentile interval for the interquartile mean, resampling the seeds within each task."""
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(stratum, (RESAMPLES, len(stratum))) for stratum in strata])
    low, high = np.quantile(interquartile_mean(resampled), [0.025, 0.975], method="nearest")
    return float(low), float(high)


def shares_left(results: Results) -> dict[str, dict[str, Floats]]:
    """By method and task, the share of the starting gap that each seed left.

    A run that failed counts as one that stayed at the start, so that failing cannot help a method's rank.
    """
    runs = results.runs[results.runs.status != "not applicable"]
    runs = runs.assign(share_left=runs.share_left.where(runs.status == "ok", 1.0)).dropna(subset="share_left")
    shares: dict[str, dict[str, Floats]] = {}
    for (method, task), group in runs.groupby(["method", "task"], sort=False):
        shares.setdefault(method, {})[task] = group.share_left.to_numpy()
    return shares


def leaderboard(results: Results) -> pd.DataFrame:
    """Methods by the share of the starting gap left, pooled over tasks. Those that ran on more tasks come first."""
    rows = [
        (method, len(tasks), float(interquartile_mean(np.concatenate(strata))), *bootstrap_interval(strata))
        for method, tasks in shares_left(results).items()
        for strata in [[tasks[task] for task in sorted(tasks)]]
    ]
    table = pd.DataFrame(rows, columns=["method", "tasks", "share_left", "low", "high"])
    return table.sort_values(["tasks", "share_left"], ascending=[False, True], ignore_index=True)


def task_table(results: Results, task: str) -> pd.DataFrame:
    """One row a method: medians over its seeds, the worst gap, and why any runs have no score."""
    rows = []
    for method, runs in results.runs[results.runs.task == task].groupby("method", sort=False):
        scored, others = runs[runs.status == "ok"], runs[runs.status != "ok"]
        medians = scored[["cost", "half_width", "gap", "gap_to_bound", "share_left", "seconds"]].median()
        notes = [f"{len(group)} {status}: {group.message.iloc[0]}" for status, group in others.groupby("status")]
        counts = {"seeds": len(scored), "applies": (runs.status != "not applicable").any()}
        rows.append({"method": method, **medians, "worst_gap": scored.gap.max(), **counts, "note": "; ".join(notes)})
    return pd.DataFrame(rows).sort_values("cost", ignore_index=True, kind="stable")


def improvement(results: Results, methods: Sequence[str]) -> Floats:
    """The chance that a run of the row's method beats one of the column's, averaged over the tasks of both."""
    shares, chances = shares_left(results), np.full((len(methods), len(methods)), np.nan)
    for row, column in np.ndindex(chances.shape):
        ours, theirs = shares[methods[row]], shares[methods[column]]
        pairs = [(ours[task][:, None], theirs[task]) for task in ours if task in theirs]
        if pairs and row != column:
            chances[row, column] = np.mean([np.mean((a < b) + 0.5 * (a == b)) for a, b in pairs])
    return chances


def solvability(results: Results, method: str, tolerance: float) -> tuple[Floats, Floats]:
    """Shares of the budget, and at each the share of the method's runs that left at most `tolerance` of the gap."""
    runs = results.runs[(results.runs.method == method) & (results.runs.status != "not applicable")]
    curves = results.curves[results.curves.method == method].merge(runs[["task", "seed", "budget"]])
    thirds = np.rint(3 * np.log10(curves.steps / curves.budget))
    solved = [((thirds == third) & (curves.share_left <= tolerance)).sum() for third in range(-6, 1)]
    return 10 ** (np.arange(-6, 1) / 3), np.array(solved) / len(runs)
