"""The live track: a run has one running system, and is charged for every step of its budget."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from admission_envs.core.arrays import Array, Floats
from admission_envs.views.live_path import LivePath
from admission_envs.views.model_problem import ModelProblem
from admission_envs.views.problem import LiveProblem
from baselines.benchmark.records import Spec
from baselines.rl.live_env import LiveEnv
from baselines.rl.training import BatchPolicy

WINDOWS = 40


def begin(spec: Spec, problem: ModelProblem) -> LiveProblem:
    return LiveProblem(problem, spec.traffic_seed, spec.changes, max(spec.budget // WINDOWS, 1))


def finish_at(spec: Spec, path: LivePath, theta: Array) -> dict[str, Any]:
    """The system runs on to the end of the budget, so that stopping early saves a method nothing."""
    if left := spec.budget - path.inner.steps:
        path.run(theta, left)
    return _account(spec, path)


def finish_with(spec: Spec, path: LivePath, policy: BatchPolicy) -> dict[str, Any]:
    env = LiveEnv(path)
    observation, _ = env.reset()
    for _ in range(spec.budget - path.inner.steps):
        observation = env.step(policy(observation[None])[0])[0]
    return _account(spec, path)


def stretch_by_stretch(spec: Spec, cost_of: Callable[[dict[str, Any]], float]) -> dict[str, Any]:
    """The account of a long-run cost that is worked out anew for each stretch's settings."""
    ends = [0, *(after for after, _ in spec.changes), spec.budget]
    totals = [(end - start) * cost_of(each) for (start, end), each in zip(pairwise(ends), spec.stretches, strict=True)]
    return _windows(spec, np.array(ends), np.cumsum([0, *totals]))


def _account(spec: Spec, path: LivePath) -> dict[str, Any]:
    return _windows(spec, *np.transpose([*path.ledger, (path.inner.steps, path.total)]))


def _windows(spec: Spec, steps: Floats, totals: Floats) -> dict[str, Any]:
    means = np.diff(np.interp(np.linspace(0, spec.budget, WINDOWS + 1), steps, totals)) * WINDOWS / spec.budget
    return {"paid": totals[-1] / spec.budget, "ledger": [float(f"{mean:.6g}") for mean in means]}
