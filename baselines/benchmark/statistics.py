"""Summaries over seeds and tasks, after Agarwal et al., "Deep RL at the edge of the statistical precipice"."""

import math
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

from admission_envs.core.arrays import Array, Floats
from baselines.benchmark.records import Record
from baselines.benchmark.references import Reference, final_cost, is_in_class, share_left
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


def _entries(results: Results) -> dict[str, dict[str, list[Record]]]:
    """By method and task, the runs that count. A method may decline a whole task, but not just some of its seeds."""
    entries: dict[str, dict[str, list[Record]]] = {}
    for record in results.methods:
        entries.setdefault(record.spec.name, {}).setdefault(record.spec.task, []).append(record)
    applies = {
        method: {task: runs for task, runs in tasks.items() if any(run.status != "not applicable" for run in runs)}
        for method, tasks in entries.items()
    }
    return {method: tasks for method, tasks in applies.items() if tasks}


def _share(run: Record, reference: Reference, best: float) -> float:
    """What the leaderboard counts. Nothing counts as worse than the start, so that failing is never a way out."""
    if not run.scores:
        return 1.0
    share = share_left(reference.possible(final_cost(run)), reference.start, best)
    return min(max(share, -1.0 if reference.best_is_exact else 0.0), 1.0)


def _yardstick(results: Results, run: Record) -> float:
    """The best θ's cost. If it was found by runs, a method's own are left out: spoiling one would flatter the rest."""
    reference, records = results.references[run.spec.task], results.by_task[run.spec.task]
    if reference.best_is_exact:
        return reference.best
    tuned = any(each.spec.kind == "optimizer" and is_in_class(each, reference.policy) for each in records)
    own = run.spec.name, run.spec.kind
    rivals = [each for each in records if each.spec.kind != "bound" and (each.spec.name, each.spec.kind) != own]
    costs = [final_cost(each) for each in rivals if each.scores and (is_in_class(each, reference.policy) or not tuned)]
    return reference.possible(min(costs, default=math.inf))


def shares_left(results: Results) -> dict[str, dict[str, Floats]]:
    """By method and task, the share of the starting gap that each seed left."""
    shares: dict[str, dict[str, Floats]] = {}
    for method, tasks in _entries(results).items():
        for task, runs in tasks.items():
            reference, best = results.references[task], _yardstick(results, runs[0])
            shares.setdefault(method, {})[task] = np.array([_share(run, reference, best) for run in runs])
    return shares


def _outcomes(results: Results) -> dict[str, dict[str, Floats]]:
    """By method and task, numbers that order the runs: by cost, then the unstable ones, then those with no score."""

    def outcome(run: Record) -> float:
        return min(final_cost(run), sys.float_info.max) if run.scores else math.inf

    return {
        method: {task: np.array([outcome(run) for run in runs]) for task, runs in tasks.items()}
        for method, tasks in _entries(results).items()
    }


def _chance_below(ours: Floats, theirs: Floats) -> float:
    return float(np.searchsorted(np.sort(ours), theirs).mean()) / len(ours)


def leaderboard(results: Results) -> pd.DataFrame:
    """Methods by the share of the starting gap left, pooled over tasks. Those that finished more tasks come first.

    Making a run worse, or making it fail, never moves its method up. Ties go to the method that is beaten less often.
    """
    entries, outcomes, rows = _entries(results), _outcomes(results), []
    for method, shares in shares_left(results).items():
        strata = [shares[task] for task in sorted(shares)]
        finished = sum(any(run.scores for run in runs) for runs in entries[method].values())
        failed = sum(not run.scores for runs in entries[method].values() for run in runs)
        losses = math.fsum(
            _chance_below(theirs[task], ours)
            for task, ours in outcomes[method].items()
            for rival, theirs in outcomes.items()
            if rival != method and task in theirs
        )
        pooled = float(interquartile_mean(np.concatenate(strata)))
        rows.append((method, finished, pooled, *bootstrap_interval(strata), failed, losses))
    table = pd.DataFrame(rows, columns=["method", "tasks", "share_left", "low", "high", "failed", "losses"])
    order = {"tasks": False, "share_left": True, "losses": True, "failed": True, "method": True}
    return table.sort_values(list(order), ascending=list(order.values()), ignore_index=True).drop(columns="losses")


def task_table(results: Results, task: str) -> pd.DataFrame:
    """One row a method: medians over its seeds, the worst gap, and why any runs have no score.

    Such runs count as infinitely costly, since leaving them out would reward a method for failing on its bad seeds.
    """
    rows, measures = [], ["cost", "gap", "gap_to_bound", "share_left", "paid_gap"]
    for method, runs in results.runs[results.runs.task == task].groupby("method", sort=False):
        scored, others = runs[runs.status == "ok"], runs[runs.status != "ok"]
        known = runs[measures].copy()
        known.loc[others.index, [name for name in measures if scored[name].notna().any()]] = math.inf
        widths = scored[["half_width", "gap_half_width", "gap_to_bound_half_width", "seconds"]].median()
        notes = [f"{len(group)} {status}: {group.message.iloc[0]}" for status, group in others.groupby("status")]
        rows.append(
            {
                "method": method,
                **known.median(),
                **widths,
                "worst_gap": known.gap.max(),
                "seeds": len(scored),
                "unconverged": int(scored.converged.eq(False).sum()),
                "applies": (runs.status != "not applicable").any(),
                "note": "; ".join(notes),
            }
        )
    return pd.DataFrame(rows).sort_values("cost", ignore_index=True, kind="stable")


def improvement(results: Results, methods: Sequence[str]) -> Floats:
    """The chance that a run of the row's method beats one of the column's, averaged over the tasks of both."""
    outcomes, chances = _outcomes(results), np.full((len(methods), len(methods)), np.nan)
    for row, column in np.ndindex(chances.shape):
        ours, theirs = outcomes[methods[row]], outcomes[methods[column]]
        pairs = [(ours[task], theirs[task]) for task in ours if task in theirs]
        if pairs and row != column:
            chances[row, column] = np.mean([(1 + _chance_below(a, b) - _chance_below(b, a)) / 2 for a, b in pairs])
    return chances


def solvability(results: Results, method: str, tolerance: float) -> tuple[Floats, Floats]:
    """Shares of the budget, and at each the share of the method's runs that left at most `tolerance` of the gap."""
    runs = results.runs[(results.runs.method == method) & (results.runs.status != "not applicable")]
    curves = results.curves[results.curves.method == method].merge(runs[["task", "seed", "budget"]])
    thirds = np.rint(3 * np.log10(curves.steps / curves.budget))
    solved = [((thirds == third) & (curves.share_left <= tolerance)).sum() for third in range(-6, 1)]
    return 10 ** (np.arange(-6, 1) / 3), np.array(solved) / len(runs)
