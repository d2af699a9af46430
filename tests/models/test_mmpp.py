import itertools

import gymnasium as gym
import numpy as np
import pytest

from admission_envs import NoExactSolution, make_problem
from tests.cases import assert_agrees

ENV = "MMPPAdmission-v0"
PAPER_THETAS = {100: [117, 89, 147, 7, 343], 250: [59, 72, 32, 32, 481], 500: [10, 451, 24, 86, 367]}


def random_settings(rng, phases):
    switching = rng.uniform(0, 2 / phases, (phases, phases))
    return {
        "arrival_rates": rng.uniform(0, 30, phases) * (np.arange(phases) != 1),
        "generator": switching - np.diag(switching.sum(axis=1)),
        "service_rate": rng.uniform(5, 25),
        "rejection_cost": rng.uniform(10, 200, phases),
        "capacity": int(rng.integers(10, 200)),
    }


@pytest.mark.parametrize(
    ("settings", "theta", "cost"),
    [
        ({}, [21, 18, 17, 15, 14], 13.680983),
        ({"rejection_cost": 250}, [37, 32, 32, 30, 29], 21.357885),
        ({"rejection_cost": 500}, [56, 52, 51, 49, 48], 27.895674),
        ({"rejection_cost": [100, 150, 200, 250, 300]}, [14, 23, 47, 83, 130], 17.322316),
        ({"observe_phase": False}, [16], 13.752659),
    ],
)
def test_optimum(settings, theta, cost):
    problem = make_problem(ENV, **settings)
    best = problem.optimum()
    assert (best.theta.tolist(), best.cost) == (theta, pytest.approx(cost, abs=1e-6))
    assert problem.lower_bound() <= best.cost
    assert problem.lower_bound() == pytest.approx(13.680983 if len(theta) == 1 else cost, abs=1e-6)


@pytest.mark.parametrize(
    ("rejection", "fresh", "stale"), [(100, 16.5639, 19.85), (250, 21.9037, 26.97), (500, 41.2662, 72.07)]
)
def test_the_papers_thresholds(rejection, fresh, stale):
    theta = PAPER_THETAS[rejection]
    assert make_problem(ENV, rejection_cost=rejection).exact_cost(theta) == pytest.approx(fresh, abs=1e-4)
    problem = make_problem(ENV, rejection_cost=rejection, feedback_every=100)
    assert_agrees(problem.evaluate(theta, 10**7), stale, rounding=0.05)
    with pytest.raises(NoExactSolution, match="feedback_every"):
        problem.exact_cost(theta)


@pytest.mark.parametrize(("rate", "limit"), [(10, 5), (17, 40), (40, 300), (0.02, 2)])
def test_one_phase_is_the_mm1k_queue(rate, limit):
    law = (rate / 17) ** np.arange(limit + 1)
    expected = law @ np.append(np.arange(limit), 100) / law.sum()
    problem = make_problem(ENV, arrival_rates=[rate])
    assert problem.exact_cost([limit]) == pytest.approx(expected, rel=1e-9)
    assert_agrees(problem.evaluate([limit], 400_000, warmup=5000), expected)


@pytest.mark.parametrize(
    ("service", "squared_cv"), [("deterministic", 0), ({"kind": "lognormal", "cv": 1.2}, 1.44), ([1, 3], 0.25)]
)
def test_general_service_meets_pollaczek_khinchine(service, squared_cv):
    problem = make_problem(ENV, arrival_rates=[7], service_rate=10, service_times=service)
    assert_agrees(problem.evaluate([490], 10**6), 0.7 + 0.7**2 * (1 + squared_cv) / (2 * 0.3))


def test_the_event_loop_agrees_with_the_exact_solver_too():
    theta = [21, 18, 17, 15, 14]
    assert_agrees(
        make_problem(ENV, service_times={"kind": "erlang", "stages": 1}).evaluate(theta, 2 * 10**6), 13.680983
    )


@pytest.mark.parametrize("phases", [1, 2, 3, 7, 50])
def test_random_settings(phases):
    problem = make_problem(ENV, **random_settings(np.random.default_rng(phases), phases))
    best = problem.optimum()
    assert_agrees(problem.evaluate(best.theta, 2 * 10**6), best.cost)
    assert problem.lower_bound() <= best.cost <= problem.exact_cost(problem.start)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("observe_phase", [True, False])
def test_the_optimum_equals_enumeration(seed, observe_phase):
    settings = random_settings(np.random.default_rng(seed), 3) | {"capacity": 7, "observe_phase": observe_phase}
    problem = make_problem(ENV, **settings | {"rejection_cost": [3, 9, 14]})
    costs = map(problem.exact_cost, itertools.product(range(2, 8), repeat=len(problem.space)))
    assert problem.optimum().cost == pytest.approx(min(costs))


def test_the_exact_cost_of_any_policy():
    problem = make_problem(ENV, capacity=40)
    assert problem.exact_policy_cost(lambda seen: 0) == pytest.approx(100)
    assert problem.exact_policy_cost(lambda seen: 1) == pytest.approx(problem.exact_cost([40] * 5))

    def odd(seen):
        return ((seen[..., 0] + seen[..., 1]) % 7 != 6).astype(int)

    envs = gym.make_vec(ENV, 200, capacity=40, max_episode_steps=-1)
    seen, totals = envs.reset(seed=0)[0], 0
    for step in range(4000):
        seen, rewards, *_ = envs.step(odd(seen))
        totals -= rewards * (step >= 1000) / 3000
    assert abs(totals.mean() - problem.exact_policy_cost(odd, batched=True)) < 4 * totals.std() / np.sqrt(200)
    with pytest.raises(ValueError, match="action space"):
        problem.exact_policy_cost(lambda seen: 2)


def test_the_phases_are_the_same_whatever_is_done():
    envs = gym.make_vec(ENV, 2)
    envs.reset(seed=[5, 5])
    seen = np.array([envs.step([0, 1])[0] for _ in range(900)])
    assert np.array_equal(seen[:, 0, 1], seen[:, 1, 1])
    assert len(set(seen[:, 0, 1])) == 5


def test_metrics_account_for_the_cost():
    estimate = make_problem(ENV, observe_phase=False).evaluate([16], 10**5)
    refused = estimate.metrics["refusal_rate"]
    assert estimate.mean == pytest.approx(estimate.metrics["mean_queue"] + refused * (100 - 16))
