"""One run of a row: tune θ if the row has a method, then measure it as the paper did."""

from typing import Any, NamedTuple

import numpy as np

from admission_envs import Problem, make_problem
from admission_envs.core.arrays import Array
from admission_envs.core.errors import whole
from baselines.papers.averaging import averaged
from baselines.papers.published import Row
from optimizers import Checkpoint, minimize


class Run(NamedTuple):
    theta: Array
    figures: dict[str, float]
    history: list[Checkpoint]


_finished: dict[str, list[Run]] = {}  # Tables and checks repeat many experiments, which take seconds each.


def runs_of(row: Row, seeds: int) -> list[Run]:
    """A run for each seed from 0 up."""
    problem = make_problem(row.env, policy=row.policy, **row.settings)
    experiment = row._replace(label="", printed={}, settings=problem.settings, theta=None if row.method else row.theta)
    key = repr((experiment, whole("seeds", seeds)))
    if key not in _finished:
        if row.method and len(problem.space):
            results = [minimize(problem, row.method, row.budget, seed, **row.options) for seed in range(seeds)]
            ends = [(result.theta, result.history) for result in results]
        else:
            theta = np.array(row.theta or []) if row.theta or not len(problem.space) else problem.optimum().theta
            ends = [(theta, [])] * seeds
        _finished[key] = [
            Run(theta, _measured(problem, row, theta, seed), history) for seed, (theta, history) in enumerate(ends)
        ]
    return _finished[key]


def _measured(problem: Problem, row: Row, theta: Array, seed: int) -> dict[str, float]:
    if not row.steps:
        return {"cost": problem.exact_cost(theta)}
    path = problem.simulate(seed)
    if row.warmup:
        path.run(theta, row.warmup)
    metrics = path.start_metrics()
    figures = {"cost": path.run(theta, row.steps)} | _flat(metrics())
    if row.averaging:
        figures["cost"] = averaged(row.settings, figures)[row.averaging]
    return figures


def _flat(metrics: dict[str, Any]) -> dict[str, float]:
    lists = {name: values for name, values in metrics.items() if isinstance(values, list)}
    return metrics | {f"{name}.{index}": value for name, values in lists.items() for index, value in enumerate(values)}
