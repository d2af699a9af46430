"""Bad input gets one line that names the cause, and changes nothing."""

import copy
import math

import gymnasium as gym
import numpy as np
import pytest

from admission_envs import make_problem
from tests.cases import each_env

MMPP = "MMPPAdmission-v0"


def message(call, *arguments, **keywords):
    with pytest.raises(ValueError) as caught:  # noqa: PT011
        call(*arguments, **keywords)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, make_problem])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"service_rate": -1}, "service_rate"),
        ({"service_rate": math.nan}, "service_rate: should be a finite number"),
        ({"arrival_rates": [1, 2, -3, 4, 5]}, "arrival_rates[2]"),
        ({"arrival_rates": [0] * 5}, "arrival_rates must have a positive"),
        ({"arrival_rates": [1, 2]}, "generator must be 2 × 2"),
        ({"arrival_rates": [1, 2], "generator": [[-1, 1], [1, -2]]}, "sum to zero; row 1"),
        ({"arrival_rates": [1, 2], "generator": [[1, -1], [1, -1]]}, "negative rate"),
        ({"arrival_rates": [1, 2], "generator": [[0, 0], [1, -1]]}, "never leads from phase 0"),
        ({"arrival_rates": [1e-9]}, "past the limit"),
        ({"rejection_cots": 5}, "did you mean 'rejection_cost'"),
        ({"rejection_cost": [1, 2]}, "rejection_cost has 2 values"),
        ({"capacity": 2.5}, "capacity"),
        ({"capacity": True}, "capacity"),
        ({"capacity": 10**12}, "capacity"),
        ({"capacity": 5, "min_threshold": 6}, "min_threshold 6 exceeds"),
        ({"service_times": "erlang"}, "'stages' goes with kind 'erlang'"),
        ({"service_times": "weibull"}, "service_times.kind"),
        ({"policy": "treshold"}, "did you mean 'threshold'"),
    ],
)
def test_bad_settings(make, settings, words):
    assert words in message(make, MMPP, **settings)


@pytest.mark.parametrize(
    ("theta", "words"),
    [
        ([1, 2], "length 5, not 2"),
        ([[20] * 5], "length 5"),
        ([20, 20, 20, 20, 491], "theta[4] (phase 4) is 491, out of bounds [2, 490]"),
        ([math.nan] * 5, "is nan"),
        ([20.5] * 5, "whole numbers"),
        ("high", "list of 5 numbers"),
    ],
)
def test_bad_theta(theta, words):
    problem = make_problem(MMPP)
    for call in (problem.policy, problem.exact_cost, problem.evaluate, lambda bad: problem.simulate().run(bad, 10)):
        assert words in message(call, theta)


@pytest.mark.parametrize("steps", [0, -5, 2.5, math.nan, "many", None, True, 10**30])
def test_bad_steps(steps):
    problem = make_problem(MMPP)
    assert "steps must be a whole number" in message(problem.simulate().run, problem.start, steps)


@each_env
def test_an_action_outside_the_space_is_refused_and_nothing_moves(env_id):
    for env in (gym.make(env_id, disable_env_checker=True), gym.make_vec(env_id, 3)):
        env.reset(seed=0)
        twin, good = copy.deepcopy(env), env.action_space.sample()
        last_too_large = np.array(good)
        last_too_large.flat[-1] = 10**8
        for bad in (last_too_large, good - 10**8, good * np.nan, [good, good], "admit", None):
            assert "action space" in message(env.step, bad)
        np.testing.assert_equal(env.step(good), twin.step(good))


@each_env
def test_a_policy_refuses_observations_outside_the_space(env_id):
    problem = make_problem(env_id)
    policy, good = problem.policy(problem.start), problem.simulate(0).observation
    for bad in (good - 1e9, good + 1e20, good * np.nan, np.append(good, 0)):
        assert "observation space" in message(policy, bad)


def test_other_mistakes():
    assert "did you mean 'MMPPAdmission-v0'" in message(make_problem, "MMPPAdmision-v0")
    assert "unknown control" in message(gym.make, MMPP, control="theta")
    assert "goes with control='policy'" in message(gym.make, MMPP, policy_steps=5)
    assert "seed" in message(make_problem(MMPP).simulate, -1)
    assert "num_envs" in message(gym.make_vec, MMPP, 10**9)
    with pytest.raises(gym.error.ResetNeeded):
        gym.make(MMPP).unwrapped.step(0)


@pytest.mark.parametrize(
    ("env_id", "first", "later"),
    [
        (MMPP, {"observe_phase": False}, {"arrival_rates": [10]}),
        ("ABRFlowControl-v0", {}, {"background_rates": [0.1]}),
        ("ABRNetwork-v0", {}, {"background_rates": [0.1]}),
        ("CircuitAdmission-v0", {"routes": [[1, 0], [0, 1]]}, {"routes": [[1, 1], [1, 1]]}),
        ("FrameAdmission-v0", {"routes": [[1, 0], [0, 1]]}, {"routes": [[1, 1], [1, 1]]}),
    ],
)
def test_a_change_that_the_state_would_not_survive_is_refused(env_id, first, later):
    assert "cannot change" in message(make_problem(env_id, **first).simulate(0).change, **later)


def test_gaps_that_are_nearly_all_zero_are_refused():
    gaps = {"kind": "empirical", "values": [0, 1e6], "weights": [1e12, 1e-2]}
    assert "past the limit" in message(make_problem, "EMITAdmission-v0", interarrival_times=gaps)
