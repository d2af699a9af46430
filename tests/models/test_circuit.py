import itertools

import numpy as np
import pytest

from admission_envs import NoExactSolution, make_problem
from tests.cases import LOGNORMAL, assert_agrees

ENV = "CircuitAdmission-v0"


def test_example_1():
    problem = make_problem(ENV)
    assert problem.exact_cost(problem.start) == pytest.approx(0.087807, abs=1e-6)
    assert problem.optimum().theta.tolist() == [4, 11, 5, 5, 6]
    assert problem.optimum().cost == pytest.approx(0.006529, abs=1e-6)
    assert problem.exact_policy_cost(problem.policy([4, 11, 5, 5, 6]), batched=True) == pytest.approx(
        0.006529, abs=1e-6
    )
    with pytest.raises(ValueError, match="breaks the constraint"):
        problem.exact_cost([5, 11, 5, 5, 5])


@pytest.mark.parametrize(
    ("load", "costs"),
    [
        (0.5, [0.2821, 0.1353, 0.1353]),
        (1, [0.3925, 0.3220, 0.3222]),
        (2, [0.5263, 0.5122, 0.5297]),
        (3, [0.6077, 0.6077, 0.6348]),
        (10, [0.8392, 0.8392, 0.8507]),
    ],
)
def test_table_2(load, costs):
    classes = ("threshold", "coordinate-convex", "uncontrolled")
    ours = [make_problem(ENV, policy=name, capacity=3, loads=load).optimum().cost for name in classes]
    assert ours == pytest.approx(costs, abs=2e-4)


@pytest.mark.parametrize(
    ("weight", "costs"), [(1.5, [0.7077, 0.7213]), (2, [0.8077, 0.8077]), (5, [1.1462, 1.3264]), (10, [1.4923, 2.1908])]
)
def test_table_3(weight, costs):
    settings = {"capacity": 3, "loads": 3, "weights": [weight, 1, 1, 1, 1]}
    ours = [make_problem(ENV, policy=name, **settings).optimum().cost for name in ("threshold", "uncontrolled")]
    assert ours == pytest.approx(costs, abs=2e-4)


@pytest.mark.parametrize(
    ("load", "theta", "cost", "uncontrolled"),
    [
        (0.1, [8, 0, 0, 0, 0], 0.3194, 0.3069),
        (1, [6, 2, 2, 2, 0], 0.4280, 0.3812),
        (2, [4, 4, 3, 3, 1], 0.4641, 0.4296),
        (3, [3, 5, 4, 4, 1], 0.4845, 0.4681),
        (5, [0, 8, 6, 6, 2], 0.5051, 0.5302),
        (7, [0, 8, 8, 8, 0], 0.5339, 0.5808),
        (10, [0, 8, 8, 8, 0], 0.5949, 0.6426),
    ],
)
def test_table_4(load, theta, cost, uncontrolled):
    settings = {"capacity": 8, "loads": [9, *[load] * 4]}
    best = make_problem(ENV, **settings).optimum()
    assert (best.theta.tolist(), best.cost) == (theta, pytest.approx(cost, abs=2e-4))
    assert make_problem(ENV, policy="uncontrolled", **settings).exact_cost([]) == pytest.approx(uncontrolled, abs=1e-4)


@pytest.mark.parametrize(("load", "bound"), [(1, 0.321007), (2, 0.509893), (3, 0.606267)])
def test_the_best_of_all_policies(load, bound):
    assert make_problem(ENV, capacity=3, loads=load).lower_bound() == pytest.approx(bound, abs=1e-6)


def random_network(rng, nodes, circuits, length):
    routes = np.zeros((nodes, circuits), int)
    for circuit in range(circuits):
        routes[rng.choice(nodes, rng.integers(1, length + 1), replace=False), circuit] = 1
    return {"routes": routes, "loads": rng.uniform(0.2, 4, circuits), "weights": rng.uniform(0.5, 3, circuits)}


@pytest.mark.parametrize("seed", range(5))
def test_random_small_networks(seed):
    rng = np.random.default_rng(seed)
    settings = random_network(rng, 3, 4, 3) | {"capacity": rng.integers(2, 7, 3)}
    problem = make_problem(ENV, **settings)
    feasible = filter(problem.space.contains, itertools.product(range(7), repeat=4))
    assert problem.optimum().cost == pytest.approx(min(map(problem.exact_cost, feasible)), rel=1e-9)
    convex = make_problem(ENV, policy="coordinate-convex", **settings)
    theta = rng.integers(1, convex.space.high + 1)
    assert_agrees(convex.evaluate(theta), convex.exact_cost(theta))
    assert convex.exact_policy_cost(convex.policy(theta), batched=True) == pytest.approx(convex.exact_cost(theta))
    assert problem.lower_bound() <= convex.optimum().cost <= problem.optimum().cost + 1e-12


def test_a_tiny_optimum_is_resolved():
    problem = make_problem(ENV, routes=[[1, 1, 1]], capacity=60, loads=[1, 2, 4])
    splits = [[a, b, 60 - a - b] for a in range(10, 30) for b in range(10, 30)]
    assert problem.optimum().cost == pytest.approx(min(map(problem.exact_cost, splits)), rel=1e-6, abs=0)


def test_fifty_nodes_and_a_hundred_circuits():
    settings = random_network(np.random.default_rng(0), 50, 100, 4) | {"capacity": 20}
    problem = make_problem(ENV, **settings)
    best = problem.optimum()
    assert best.cost < problem.exact_cost(problem.start)
    assert_agrees(problem.evaluate(best.theta, warmup=10**4), best.cost)
    for answer in (problem.lower_bound, make_problem(ENV, policy="uncontrolled", **settings).optimum):
        with pytest.raises(NoExactSolution, match="too large"):
            answer()


def test_limits_are_insensitive_to_the_call_lengths():
    problem = make_problem(ENV, call_lengths=LOGNORMAL)
    assert_agrees(problem.evaluate(problem.start), 0.087807)
    with pytest.raises(NoExactSolution, match="call_lengths"):
        problem.lower_bound()


def test_a_problem_whose_load_changes():
    problem = make_problem(ENV)
    changing = problem.changing(after=1000, loads=6)
    costs = changing.simulate(0).costs(problem.start, 3000)
    path = problem.simulate(0)
    assert np.array_equal(costs[:1000], path.costs(problem.start, 1000))
    path.change(loads=6)
    assert np.array_equal(costs[1000:], path.costs(problem.start, 2000))
    assert changing.optimum().cost == make_problem(ENV, loads=6).optimum().cost
