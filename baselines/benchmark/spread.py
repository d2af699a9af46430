"""How a method's gaps spread over a family: the usual run, the bad one, and the share that is solved."""

import math

import numpy as np
import pandas as pd

from baselines.benchmark.results import Results

MEASURES = ("paid_gap", "gap", "gap_to_bound")
ALL = "all families"


def is_by_family(results: Results) -> bool:
    """Whether a report leads with these tables. One instance alone is better shown by its own."""
    runs = results.runs
    return runs.paid.notna().any() or runs.family.nunique() < runs.task.nunique()


def by_family(results: Results) -> pd.DataFrame:
    """A row for each family, budget and method, after rows that pool the families.

    A run without a score counts as infinitely costly, unless its method declined the whole family.
    """
    runs = results.runs
    runs = runs[(runs.status != "not applicable").groupby([runs.family, runs.method]).transform("any")].copy()
    for measure in MEASURES:
        is_known = runs.task.map({task: _is_measured(results, task, measure) for task in results.references})
        runs.loc[is_known & (runs.status != "ok"), measure] = math.inf
    pooled = [runs.assign(group=ALL)] if runs.family.nunique() > 1 else []
    groups = pd.concat([*pooled, runs.assign(group=runs.family)]).groupby(["group", "budget", "method"], sort=False)
    return pd.DataFrame(
        {"family": family, "budget": budget, "method": method, "families": own.family.nunique(), "runs": len(own)}
        | {"failed": int((own.status != "ok").sum()), "unconverged": int(own.converged.eq(False).sum())}
        | {f"{measure}_{name}": value for measure in MEASURES for name, value in _spread(own[measure]).items()}
        for (family, budget, method), own in groups
    )


def _is_measured(results: Results, task: str, measure: str) -> bool:
    reference, spec = results.references[task], results.by_task[task][0].spec
    if measure == "paid_gap":
        return spec.is_live and (reference.best_is_exact or not spec.changes)
    return not math.isnan(reference.best if measure == "gap" else reference.bound)


def _spread(gaps: pd.Series) -> dict[str, float]:
    known = gaps.dropna().to_numpy()
    if not len(known):
        return dict.fromkeys(("median", "p90", "within_1", "within_10"), math.nan)
    return {
        "median": np.median(known),
        "p90": np.quantile(known, 0.9, method="inverted_cdf"),
        "within_1": np.mean(known <= 0.01),
        "within_10": np.mean(known <= 0.1),
    }
