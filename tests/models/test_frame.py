import copy

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from admission_envs import make_problem
from tests.cases import ERLANG, assert_agrees

ENV = "FrameAdmission-v0"
LIGHT = {"arrival_rates": [0.05, 0.1, 0.02, 0.4, 0.06], "weights": [1, 2, 1, 1, 3], "call_lengths": ERLANG}
THETA = np.array([6, 12, 1, 10, 8])


def test_example_4():
    problem = make_problem(ENV)
    assert_agrees(problem.evaluate(problem.start, 10**5), 3.98, rounding=0.01)
    assert_agrees(problem.evaluate([24, 24, 24, 0, 0], 10**5), 3.51, rounding=0.01)


def test_calls_of_one_frame_meet_the_poisson_overflow():
    problem = make_problem(ENV, routes=[[1]], capacity=10, arrival_rates=0.8, call_lengths=[1])
    assert_agrees(problem.evaluate([7], 200_000), stats.poisson(8).expect(lambda calls: np.maximum(calls - 7, 0)) / 8)


@pytest.mark.parametrize("settings", [{}, LIGHT])
@pytest.mark.parametrize("before", [None, THETA, [24, 24, 24, 0, 0]])
def test_marked_slots_count_what_a_second_run_with_one_slot_fewer_loses(settings, before):
    path = make_problem(ENV, **settings).simulate(1)
    if before is not None:
        path.run(before, 50)
    fewer = [copy.copy(path).run(THETA - step, 3000) for step in np.eye(5, dtype=int)]
    unwatched, watched = copy.copy(path).run(THETA, 3000), path.sensitivity(THETA, 3000)
    assert watched.cost == unwatched
    # Calls left over from another allotment hold slots of other circuits for a few frames, which no mark follows.
    slack = 1e-12 if before is None or before is THETA else 20 / 3000
    assert watched.left == pytest.approx(watched.cost - np.array(fewer), abs=slack)
    assert (watched.left < 0).all()


@pytest.mark.parametrize("lengths", ["sampling", "time-warping"])
@pytest.mark.parametrize(("settings", "theta"), [({}, THETA), (LIGHT, THETA), ({}, np.array([0, 3, 20, 2, 0]))])
def test_phantom_slots_agree_with_a_run_with_one_slot_more(lengths, settings, theta):
    problem, errors = make_problem(ENV, phantom_lengths=lengths, **settings), []
    for seed in range(20):
        watched = problem.simulate(seed).sensitivity(theta, 5000)
        more = [problem.simulate(seed).run(theta + step, 5000) for step in np.eye(5, dtype=int)]
        errors.append(watched.right - (np.array(more) - watched.cost))
        assert np.array_equal(np.isnan(watched.left), theta == 0)
    assert (abs(np.mean(errors, axis=0)) <= 4.5 * stats.sem(errors)).all()
    assert (stats.sem(errors) < 0.05 * abs(watched.right)).all()


def test_no_action_overfills_a_node():
    env = gym.make(ENV, arrival_rates=2)
    routes = np.array(env.unwrapped.engine.model.routes)
    env.reset(seed=0)
    env.action_space.seed(0)
    loads = [routes @ env.step(env.action_space.sample())[0][:5] for _ in range(900)]
    assert np.max(loads) == 24


def test_allotments_that_overfill_a_node_shrink_in_proportion():
    greedy, fitting = gym.make(ENV), gym.make(ENV)
    greedy.reset(seed=0)
    fitting.reset(seed=0)
    assert all(greedy.step([24] * 5)[1] == fitting.step([12] * 5)[1] for _ in range(100))
