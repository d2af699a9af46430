"""Simulated costs are free of start-up bias, or say that they may not be."""

import os
import signal
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from admission_envs import ParameterSpace, Problem, ShortRunWarning, make_problem
from admission_envs.views.estimate import half_width
from baselines.benchmark.scoring import score_policy, score_theta
from tests.cases import LOGNORMAL, assert_agrees, each_system
from tests.intervals import queue_at, scores

MMPP = "MMPPAdmission-v0"
pytestmark = pytest.mark.filterwarnings("error::admission_envs.ShortRunWarning")


def below(limit):
    return lambda observations: (observations[..., 0] < limit).astype(int)


def assert_at_least_95_percent(successes):
    assert stats.binomtest(int(np.sum(successes)), len(successes), 0.95, "less").pvalue > 1e-3


@pytest.mark.parametrize(("load", "capacity"), [(0.5, 490), (0.9, 490), (0.99, 60)])
def test_default_scores_cover_the_exact_cost(load, capacity):
    covered, flagged, _ = scores(*queue_at(load, capacity), seeds=30)
    assert_at_least_95_percent(covered)
    assert not flagged.any()


def test_scores_of_a_given_length_are_flagged_where_they_are_biased():
    covered, flagged, _ = scores(*queue_at(0.99), seeds=30, steps=256_000)
    assert not covered.any()
    assert flagged.all()
    covered, flagged, _ = scores(*queue_at(0.5), seeds=60, steps=256_000)
    assert_at_least_95_percent(covered & ~flagged)


def test_heavy_traffic_is_ranked_rightly_for_a_theta_and_for_an_agent():
    problem = make_problem(MMPP, arrival_rates=[16.9], service_times=LOGNORMAL, rejection_cost=5000)
    high, low = (score_theta(problem, np.array([limit]), precision=0.06) for limit in (490, 130))
    for score, truth in ((high, 181), (low, 106)):
        assert score.converged
        assert abs(score.cost - truth) < 2 * score.half_width
    agent = score_policy(problem, below(130), precision=0.06)
    assert (agent.cost, agent.half_width, agent.converged) == (low.cost, low.half_width, True)


def test_given_steps_keep_their_meaning_and_warn_when_they_are_too_few():
    problem, theta = queue_at(0.99)
    with pytest.warns(ShortRunWarning, match="1,000,000 steps are too few") as caught:
        estimate = problem.evaluate(theta, 10**6, seed=3)
    assert caught[0].filename == __file__
    batches = problem.simulate(3).costs(theta, 10**6).reshape(16, -1).mean(axis=1)
    assert (estimate.mean, estimate.half_width) == pytest.approx((batches.mean(), half_width(batches)))
    assert (estimate.steps, estimate.warmup, estimate.converged) == (10**6, 0, False)
    with pytest.warns(ShortRunWarning, match="too few"):
        problem.evaluate_policy(below(490), 256_000, batched=True)
    with pytest.warns(ShortRunWarning, match="in 30 of 30 estimates"):
        problem.evaluate_many(theta, 10**6, range(30))


@pytest.mark.parametrize("load", [0.5, 0.9, 0.95, 0.98])
def test_one_path_covers_the_exact_cost_or_warns(load):
    problem, theta = queue_at(load)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimates = problem.evaluate_many(theta, 300_000, range(100))
    exact = problem.exact_cost(theta)
    assert_at_least_95_percent([abs(each.mean - exact) <= each.half_width or not each.converged for each in estimates])
    assert load > 0.5 or all(each.converged for each in estimates)


@each_system
def test_every_system_converges_by_default_or_says_why_not(case):
    problem = case.problem()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = problem.evaluate(problem.start, max_steps=4_000_000)
    assert [str(each.message) for each in caught] == [estimate.doubt] * (not estimate.converged)
    assert estimate.half_width <= 0.02 * estimate.mean or not estimate.converged
    assert estimate.steps / 6 <= estimate.warmup <= estimate.steps / 3
    assert estimate.steps + estimate.warmup <= 4_000_000


def test_the_precision_is_met_or_missed_aloud():
    problem = make_problem(MMPP)
    theta = [21, 18, 17, 15, 14]
    estimate = problem.evaluate(theta, precision=0.002)
    assert estimate.half_width <= 0.002 * estimate.mean
    assert_agrees(estimate, problem.exact_cost(theta))
    with pytest.warns(ShortRunWarning, match="short of a precision of 0.01%; raise max_steps"):
        problem.evaluate(theta, precision=1e-4, max_steps=10**7)


def test_metrics_leave_out_the_warm_up():
    problem, theta = queue_at(1.05, capacity=5000)  # It takes 100,000 arrivals to fill.
    estimate = problem.evaluate(theta, precision=0.001)
    assert estimate.metrics["mean_queue"] == pytest.approx(5000 - 1 / 0.05, abs=2)
    assert_agrees(estimate, problem.exact_cost(theta))


@pytest.mark.parametrize(
    ("env_id", "settings", "theta", "words"),
    [
        ("FeedbackQueues-v0", {}, [10, 10], "still depends on the start"),
        ("CircuitAdmission-v0", {"capacity": 60, "policy": "uncontrolled"}, [], "no step had a cost"),
    ],
)
def test_an_unstable_or_invisible_cost_never_converges(env_id, settings, theta, words):
    with pytest.warns(ShortRunWarning, match=words):
        make_problem(env_id, **settings).evaluate(theta, max_steps=10**6)


def test_lanes_that_replay_one_trace_in_step_are_not_trusted_for_agreeing():
    times = np.cumsum(np.repeat([0.2, 0.03], 20_000))  # A quiet half, and then a flood.
    problem = make_problem("TraceAdmission-v0", trace=times, random_start=False)
    whole_passes = problem.simulate(0).run(problem.start, 100 * len(times))
    assert_agrees(problem.evaluate(problem.start, precision=0.1), whole_passes)


def test_a_problem_from_an_env_and_a_large_system_run_on_one_path():
    space = ParameterSpace([1], [9], integer=True)
    env = gym.make(MMPP, max_episode_steps=-1)
    estimate = Problem.from_env(env, lambda theta, seen: int(seen[0] < theta[0]), space).evaluate([9], precision=0.1)
    assert_agrees(estimate, make_problem(MMPP).exact_cost([9] * 5))
    large = make_problem("TraceAdmission-v0", capacity=10**7, service_rate=40)
    assert len(large.evaluate(large.start, precision=0.1).by_path) == 1


def test_a_policy_with_a_memory_is_asked_at_every_step_with_its_lanes_in_order():
    shapes = []

    def alternating(observations):
        shapes.append(observations.shape)
        return np.full(64, len(shapes) % 2)

    estimate = make_problem(MMPP).evaluate_policy(alternating, batched=True)
    assert estimate.metrics["refusal_rate"] == 0.5
    assert shapes == [(64, 2)] * ((estimate.steps + estimate.warmup) // 64)


def test_a_policy_that_turns_out_to_be_random_is_not_recalled():
    problem, rng, calls = make_problem(MMPP, arrival_rates=[8]), np.random.default_rng(0), []

    def fickle(observations):
        calls.append(None)
        return (rng.random(64) < 0.5).astype(int) if len(calls) > 2050 else np.ones(64, int)

    estimate = problem.evaluate_policy(fickle, batched=True)
    assert_agrees(estimate, problem.exact_policy_cost(lambda seen: [0.5, 0.5]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"precision": 2}, "precision must be a share"),
        ({"precision": float("nan")}, "precision must be a share"),
        ({"max_steps": 5}, "max_steps must be"),
        ({"steps": 100, "max_steps": 10**6}, "not both"),
    ],
)
def test_mistakes(arguments, words):
    with pytest.raises(ValueError, match=words):
        make_problem(MMPP).evaluate([9] * 5, **arguments)


HEAVY = 'make_problem("ABRFlowControl-v0", period=2000, feedback_period=20_000)'


@pytest.mark.parametrize(
    ("problem", "call"),
    [
        (f"make_problem({MMPP!r})", "problem.evaluate_many(problem.start, steps, range(4))"),
        (HEAVY, "problem.simulate(0).run(problem.start, steps)"),
        (
            'make_problem("FrameAdmission-v0", capacity=10_000)',
            "problem.simulate(0).sensitivity(problem.start, min(steps, 10**9))",
        ),
    ],
)
def test_ctrl_c_stops_a_run_that_would_take_hours(problem, call):
    program = f"""
import signal, threading
from admission_envs import make_problem
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = {problem}
for steps in (16, 10**12):
    if steps > 16:
        threading.Timer(0.2, print, ["running"], dict(flush=True)).start()
    {call}
"""
    process = subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        assert process.stdout.readline() == b"running\n"
        os.kill(process.pid, signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
    finally:
        process.kill()


def test_rare_refusals_that_a_short_run_would_not_see_are_allowed_for():
    problem = make_problem(MMPP, arrival_rates=[8.5], rejection_cost=5000)
    estimates, exact = problem.evaluate_many([17], seeds=range(60)), problem.exact_cost([17])
    assert_at_least_95_percent([abs(each.mean - exact) <= each.half_width for each in estimates])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"arrival_rates": [8.5], "rejection_cost": 1e6}, "rare events|precision"),
        ({"arrival_rates": [10, 30], "generator": [[-1e-6, 1e-6], [1e-3, -1e-3]]}, "seldom entered"),
    ],
)
@pytest.mark.parametrize("length", ["steps", "max_steps"])
def test_what_the_model_knows_to_be_rare_is_not_assumed_away(settings, words, length):
    problem = make_problem(MMPP, **settings)
    with pytest.warns(ShortRunWarning, match=words):
        problem.evaluate([25] * len(problem.space), **{length: 3 * 10**6})
