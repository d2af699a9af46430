import copy
import math

import numpy as np
import pytest
from scipy import stats

from admission_envs import NoExactSolution, make_problem
from tests.cases import VARIANTS, assert_agrees

ENV = "EMITAdmission-v0"


def test_reference_values():
    problem = make_problem(ENV)
    costs = [problem.exact_cost([gap]) for gap in (0, 0.5, 1, 1.2)]
    assert costs == pytest.approx([13.3333, 13.0665, 12.1395, 12.4530], abs=1e-4)
    best = problem.optimum()
    assert (best.theta[0], best.cost) == (pytest.approx(1.09, abs=5e-3), pytest.approx(12.0297, abs=1e-4))


@pytest.mark.parametrize("seed", range(5))
def test_random_settings(seed):
    rng = np.random.default_rng(seed)
    service = rng.uniform(0.5, 20)
    settings = {"arrival_rate": service * rng.uniform(0.2, 0.85), "service_rate": service, "levels": 1 + seed}
    problem = make_problem(ENV, policy="backlog-gap", holding_cost=rng.uniform(1, 8), **settings)
    theta = rng.uniform(0, 0.9 * problem.space.high)
    assert_agrees(problem.evaluate(theta, 2 * 10**6), problem.exact_cost(theta))
    assert problem.exact_policy_cost(problem.policy(theta)) == pytest.approx(problem.exact_cost(theta))


def test_the_longest_gap_makes_the_controller_an_md1_queue():
    problem = make_problem(ENV, holding_cost=0)
    assert problem.exact_cost(problem.space.high) == pytest.approx(0.95 * problem.space.high[0] / (2 * 0.05))


@pytest.mark.parametrize("settings", [{}, VARIANTS[ENV]["general"]])
@pytest.mark.parametrize("gap", [0.3, 1.0, 1.3])
def test_the_ipa_gradient_is_the_paths_own_slope(settings, gap):
    path = make_problem(ENV, **settings).simulate(0)
    path.run([gap], 77)
    # Two float32 actions 2^-20 apart: too close for a kink of this path to lie between them.
    high = 0.95 / 0.7
    below, above = ((round((2 * gap / high - 1) * 2**20) + side + 2**20) / 2**21 * high for side in (0, 1))
    slope = (copy.copy(path).run([above], 1000) - copy.copy(path).run([below], 1000)) / (above - below)
    watched = path.sensitivity([below], 1000)
    assert watched.left == watched.right == pytest.approx(slope, rel=1e-5)


def test_cycles_give_the_long_run_gradient():
    problem = make_problem(ENV)
    path = problem.simulate(0)
    cycles = [path.sensitivity([0.8], 10**6, cycle=True) for _ in range(40_000)]
    sizes, sums = np.array([(cycle.steps, cycle.steps * cycle.left[0]) for cycle in cycles]).T
    exact = (problem.exact_cost([0.801]) - problem.exact_cost([0.799])) / 0.002
    assert abs((sums - exact * sizes).mean()) < 4 * stats.sem(sums - exact * sizes)
    assert abs(np.corrcoef(sizes[1:], sizes[:-1])[0, 1]) < 4 / math.sqrt(len(sizes))
    assert path.steps == sizes.sum()


def test_where_there_is_no_answer():
    assert make_problem(ENV, arrival_rate=1.5).exact_cost([0.1]) == math.inf
    with pytest.raises(NoExactSolution, match="infinity"):
        make_problem(ENV, arrival_rate=1.5).optimum()
    with pytest.raises(NoExactSolution, match="hidden"):
        make_problem(ENV).lower_bound()
    with pytest.raises(ValueError, match="no one-path sensitivities"):
        make_problem(ENV, policy="backlog-gap").simulate().sensitivity([0.2] * 4, 10)
