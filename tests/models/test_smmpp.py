import itertools

import numpy as np
import pytest

from admission_envs import NoExactSolution, make_problem
from tests.cases import assert_agrees

ENV = "SMMPPAdmission-v0"


def test_reference_values():
    problem, lighter = make_problem(ENV), make_problem(ENV, priority_rate=0.1)
    assert problem.exact_cost([44, 32, 23, 19]) == pytest.approx(27.7423, abs=1e-4)
    for each, theta, cost in ((problem, [8, 9, 7, 9], 21.412780), (lighter, [10, 10, 8, 10], 17.220609)):
        assert each.optimum().theta.tolist() == theta
        assert each.optimum().cost == pytest.approx(cost, abs=1e-6)
        assert each.lower_bound() == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "values"), [("period", [3, 5, 10]), ("priority_rate", [0.1, 0.4, 1]), ("rejection_cost", [40, 70, 100])]
)
def test_the_best_cost_grows_as_the_paper_says(name, values):
    assert (np.diff([make_problem(ENV, **{name: value}).optimum().cost for value in values]) > 0).all()


def test_delay_costs_more():
    estimates = [make_problem(ENV, feedback_delay=delay).evaluate([8, 9, 7, 9]) for delay in (0, 3, 6, 9)]
    for shorter, longer in itertools.pairwise(estimates):
        assert shorter.mean + shorter.half_width < longer.mean - longer.half_width
    with pytest.raises(NoExactSolution, match="feedback_delay"):
        make_problem(ENV, feedback_delay=3).optimum()


@pytest.mark.parametrize("seed", range(6))
def test_random_settings(seed):
    rng, phases = np.random.default_rng(seed), 1 + seed
    problem = make_problem(
        ENV,
        arrival_rates=rng.uniform(0, 3, phases),
        transitions=rng.dirichlet(np.ones(phases), phases),
        period=rng.uniform(0.5, 6),
        priority_rate=rng.uniform(0, 1.5),
        service_rate=rng.uniform(0.5, 2),
        rejection_cost=rng.uniform(5, 100),
        capacity=int(rng.integers(3, 60)),
    )
    theta = rng.integers(problem.space.high + 1)
    assert_agrees(problem.evaluate(theta, warmup=1000), problem.exact_cost(theta))
    assert problem.exact_policy_cost(problem.policy(theta)) == pytest.approx(problem.exact_cost(theta))
    assert problem.lower_bound() <= problem.optimum().cost <= problem.exact_cost(theta) + 1e-9


def test_the_optimum_equals_enumeration():
    problem = make_problem(ENV, capacity=5, rejection_cost=7)
    assert problem.optimum().cost == pytest.approx(min(map(problem.exact_cost, itertools.product(range(6), repeat=4))))


def test_the_general_server_agrees_with_the_exact_solver():
    assert_agrees(make_problem(ENV, service_times={"kind": "erlang", "stages": 1}).evaluate([8, 9, 7, 9]), 21.412780)


def test_a_large_chain_is_refused():
    with pytest.raises(NoExactSolution, match="too large"):
        make_problem(ENV, capacity=10**6).optimum()
