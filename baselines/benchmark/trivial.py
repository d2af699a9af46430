"""The rules that take no learning, and that any method must beat."""

from functools import cache, partial

import numpy as np

from admission_envs import NoExactSolution, ParameterSpace, make_problem
from admission_envs.core.arrays import Array
from admission_envs.views.model_problem import ModelProblem
from baselines.benchmark.scoring import simulated

_STEPS, _SEED = 1_000_000, 1  # For each point of the search, on other paths than those that score it.

Rule = tuple[ModelProblem, Array]


def admit_all(problem: ModelProblem) -> Rule:
    """The θ that holds back the least, in whichever of the model's policy classes has it."""
    name, theta = problem.engine.model.least_restraint()
    other = make_problem(problem.env_id, policy=name, **problem.settings)
    return other, other.space.project(theta)


def best_constant(problem: ModelProblem) -> Rule:
    """The best θ with all entries equal, or as nearly so as the space allows, by a grid that narrows around it."""
    space = problem.space
    if not len(space):
        return problem, problem.start
    line = ParameterSpace([space.low.min()], [space.high.max()], integer=space.integer, scale=space.scale)
    cost, low, high = cache(partial(_cost, problem)), 0.0, 1.0
    for _ in range(5):
        grid = np.linspace(low, high, 9)
        thetas = [space.project(np.full(len(space), value)) for value in line.from_unit(grid)]
        best = int(np.argmin([cost(tuple(theta)) for theta in thetas]))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 8)]
    return problem, thetas[best]


def _cost(problem: ModelProblem, theta: tuple[float, ...]) -> float:
    try:
        return problem.exact_cost(theta)
    except NoExactSolution:
        return simulated(problem, np.array(theta, float), _STEPS, seed=_SEED).mean


RULES = {"admit-all": admit_all, "best-constant": best_constant}
