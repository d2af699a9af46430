"""Choosing each method's one setting for each family, on the train split and with equal effort for all."""

import json
import re
from typing import Any

import numpy as np

from baselines.benchmark.results import Results
from baselines.benchmark.suite import Suite

_WORST_GAP = 10  # What a failed run counts as, and the most that any does.

Choices = dict[str, dict[str, dict[str, Any]]]  # By method and family, the options.


def trials(suite: Suite, count: int) -> dict[str, Any]:
    """A suite of every candidate, with one seed on `count` train instances, at the budgets that all methods run."""
    methods, families = [each for each in suite.methods if each.candidates], [t for t in suite.tasks if t.family]
    if not methods or not families:
        raise ValueError("there is nothing to calibrate: that needs a task with a family, and a method with candidates")
    efforts = {method.name: len(method.candidates) for method in methods}
    if len(set(efforts.values())) > 1:
        raise ValueError(f"for equal effort, give each method as many candidates as the others, not {efforts}")
    most, names = min(method.most_budget or np.inf for method in methods), [task.name for task in families]
    budgets = suite.budgets or (suite.budget,)
    return suite.model_dump(include={"track", "timeout", "scoring_steps", "scoring_precision"}) | {
        "name": f"{suite.name[:90]} train",
        "seeds": 1,
        "checkpoints": 1,
        "budgets": [budget for budget in budgets if budget <= most] or [min(budgets)],
        "tasks": [
            task.model_dump(include={"family", "name", "budget"}) | {"split": "train", "count": count}
            for task in families
        ],
        "methods": [
            method.model_dump(include={"method", "agent", "policy", "most_budget"})
            | {"name": _trial(method.name, number), "options": method.options | candidate}
            | {"tasks": [name for name in names if method.tasks is None or name in method.tasks]}
            for method in methods
            for number, candidate in enumerate(method.candidates)
        ],
    }


def choices(suite: Suite, results: Results) -> Choices:
    """The candidates with the least mean of log(1 + gap). On the live track, the gap is that of the cost paid."""
    runs, chosen = results.runs, Choices()
    gaps = runs.paid_gap if suite.track == "live" else runs.gap
    runs = runs.assign(loss=np.log1p(gaps.fillna(_WORST_GAP).clip(upper=_WORST_GAP)))
    for method in suite.methods:
        candidates = {_trial(method.name, number): each for number, each in enumerate(method.candidates)}
        for family, own in runs[runs.method.isin(candidates)].groupby("family", sort=False):
            if (own.status == "ok").any():
                best = own.groupby("method", sort=False).loss.mean().idxmin()
                chosen.setdefault(method.name, {})[family] = candidates[best]
    return chosen


def as_toml(chosen: Choices) -> str:
    """The lines for each method's table in the suite file."""
    blocks = [
        [f"# {method}", *(f"task_options.{_key(family)} = {_value(options)}" for family, options in families.items())]
        for method, families in chosen.items()
    ]
    return "\n\n".join("\n".join(block) for block in blocks)


def _trial(method: str, number: int) -> str:
    return f"{method} #{number + 1}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
