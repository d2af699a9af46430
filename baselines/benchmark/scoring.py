"""Scoring a recommendation: exactly where possible, otherwise on random numbers that all methods share."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from admission_envs import Estimate, NoExactSolution
from admission_envs.core.arrays import Array, Floats
from admission_envs.views.long_run import Length
from admission_envs.views.model_problem import LANES, ModelProblem
from admission_envs.views.python_policy import PythonPolicy
from admission_envs.views.vector_env import ModelVectorEnv
from baselines.benchmark.records import Portrait, Score
from baselines.rl.training import BatchPolicy

WARMUP_SHARE = 4  # Where the steps are given, a further quarter comes first, and is discarded.
SEED = 2**62  # Beyond the seeds that agents train on.
_MOST_ROWS, _MOST_COLUMNS, _MOST_FEATURES = 8, 120, 64


def score_theta(problem: ModelProblem, theta: Array, steps: int | None = None, precision: float | None = None) -> Score:
    try:
        return Score(cost=problem.exact_cost(theta), theta=theta.tolist())
    except NoExactSolution:
        estimate = simulated(problem, problem.space.check(theta), steps, precision)
        return _as_score(estimate).model_copy(update={"theta": theta.tolist()})


def score_policy(
    problem: ModelProblem, policy: BatchPolicy, steps: int | None = None, precision: float | None = None
) -> Score:
    try:
        return Score(cost=problem.exact_policy_cost(policy, batched=True))
    except NoExactSolution:
        asked = PythonPolicy(policy, True, problem.engine.actions, SEED)
        return _as_score(simulated(problem, asked, steps, precision))


def simulated(
    problem: ModelProblem,
    policy: Floats | PythonPolicy,
    steps: int | None = None,
    precision: float | None = None,
    seed: int | None = None,
) -> Estimate:
    """The estimate behind a score that is not exact."""
    length = Length(steps, steps // LANES // WARMUP_SHARE, precision) if steps else Length(precision=precision)
    return problem.estimate_on_lanes(policy, SEED if seed is None else seed, length)


def _as_score(estimate: Estimate) -> Score:
    by_path = [float(f"{mean:.7g}") for mean in estimate.by_path]
    return Score(cost=estimate.mean, half_width=estimate.half_width, converged=estimate.converged, by_path=by_path)


def _operate(problem: ModelProblem, policy: BatchPolicy) -> Iterator[tuple[Array, Array]]:
    envs = ModelVectorEnv(problem.engine, LANES, None)
    observations, _ = envs.reset(seed=SEED)
    asked, space = PythonPolicy(policy, True, problem.engine.actions, SEED), envs.action_space
    while True:
        actions = asked.actions(observations)
        yield observations, actions
        observations = envs.step(actions.astype(space.dtype).reshape(space.shape or ()))[0]


def portrait(problem: ModelProblem, policy: BatchPolicy) -> Portrait:
    """The mean action against the first feature that is a quantity, by category or else by entry of the action."""
    features, (low, high) = problem.engine.features[:_MOST_FEATURES], problem.engine.actions.bounds
    steps = [(seen[:, : len(features)].copy(), acted) for seen, acted in islice(_operate(problem, policy), 800)]
    seen, acted = (np.concatenate(each) for each in zip(*steps, strict=True))
    acted = (acted.reshape(len(seen), -1) - low) / np.maximum(high - low, 1)
    axis = next(index for index, feature in enumerate(features) if not feature.category)
    width = int(np.quantile(seen[:, axis], 0.995)) // _MOST_COLUMNS + 1
    columns = (seen[:, axis] // width).astype(int)
    count = int(np.quantile(columns, 0.995)) + 2

    def means(chosen: Array, entry: int) -> list[float | None]:
        chosen = chosen & (columns < count)
        visits, totals = (np.bincount(columns[chosen], each, count) for each in (None, acted[chosen, entry]))
        return [round(total / visit, 3) if visit else None for total, visit in zip(totals, visits, strict=True)]

    group = next((index for index, feature in enumerate(features) if feature.category), None)
    if group is None:
        rows = {f"action {entry}": means(columns >= 0, entry) for entry in range(min(len(low), _MOST_ROWS))}
    else:
        values = range(min(int(features[group].high) + 1, _MOST_ROWS))
        rows = {f"{features[group].name} {value}": means(seen[:, group] == value, 0) for value in values}
    return Portrait(x_label=features[axis].name, x=list(range(0, count * width, width)), rows=rows)
