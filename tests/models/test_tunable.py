import math

import numpy as np
import pytest

from admission_envs import make_problem
from tests.cases import assert_agrees

QUEUE, LOOP = "TunableQueue-v0", "FeedbackQueues-v0"


@pytest.mark.parametrize(
    ("env_id", "start", "theta", "best"), [(QUEUE, 5.744986, [500], 0.006676), (LOOP, 6.747975, [400, 600], 0.004712)]
)
def test_reference_values(env_id, start, theta, best):
    problem = make_problem(env_id)
    assert problem.exact_cost(problem.start) == pytest.approx(start, abs=1e-6)
    assert problem.optimum().theta.tolist() == theta
    assert problem.lower_bound() == pytest.approx(best, abs=1e-6)
    assert_agrees(problem.evaluate(theta), problem.optimum().cost)


@pytest.mark.parametrize("service", ["deterministic", {"kind": "erlang", "stages": 2}, [1, 2, 9]])
def test_any_service_times_in_one_queue(service):
    problem = make_problem(QUEUE, service_times=service, arrival_rate=0.3, peak_rate=200, best_setting=700)
    assert_agrees(problem.evaluate([333]), problem.exact_cost([333]))


@pytest.mark.parametrize("seed", range(4))
def test_random_loops(seed):
    rng = np.random.default_rng(seed)
    best = rng.uniform(200, 800, 2)
    settings = {"arrival_rates": rng.uniform(0, 0.2, 2), "feedback_share": rng.uniform(0, 0.8), "best_settings": best}
    problem, theta = make_problem(LOOP, **settings), best + rng.uniform(-150, 150, 2)
    estimate = problem.evaluate(theta, 400_000)
    assert_agrees(estimate, problem.exact_cost(theta))
    assert sum(estimate.metrics["mean_sojourns"]) == pytest.approx(estimate.mean)


def test_an_unstable_setting_costs_infinity_and_still_simulates():
    problem = make_problem(LOOP)
    assert problem.exact_cost([1000, 600]) == math.inf
    path = problem.simulate(0)
    early, late = path.run([1000, 600], 50_000), path.run([1000, 600], 50_000)
    assert 2 * early < late < math.inf


def test_paths_fall_back_into_step_after_different_settings():
    problem = make_problem(LOOP)
    first, second = problem.simulate(0), problem.simulate(0)
    first.run([1000, 10], 500)
    second.run([400, 600], 500)
    ours, theirs = (path.costs([400, 600], 200) for path in (first, second))
    assert ours[100:] == pytest.approx(theirs[100:])
