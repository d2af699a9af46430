"""Each method on its own paper's problem."""

import numpy as np
import pytest

from admission_envs import make_problem
from optimizers import minimize


def share_left(problem, theta):
    best = problem.optimum().cost
    return (problem.exact_cost(theta) - best) / (problem.exact_cost(problem.start) - best)


def test_discrete_spsa_improves_and_then_freezes():
    problem = make_problem("MMPPAdmission-v0")
    results = [minimize(problem, "discrete-spsa", 2 * 10**7, seed) for seed in range(5)]
    assert 0.05 < np.median([share_left(problem, result.theta) for result in results]) < 0.8
    assert all(np.array_equal(result.history[-8].theta, result.theta) for result in results)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("two-timescale-spsa", {}),
        ("two-timescale-spsa", {"block": 100, "perturbations": "hadamard", "common_random_numbers": True}),
        ("two-timescale-fd", {}),
    ],
)
def test_two_timescale_methods_control_the_bottleneck(method, options):
    problem = make_problem("ABRFlowControl-v0")
    thetas = [minimize(problem, method, 10**6, seed, **options).theta for seed in range(3)]
    assert np.median([problem.evaluate(theta).mean for theta in thetas]) <= 2.05


def test_cyclic_fd_improves_on_the_bottleneck():
    problem = make_problem("ABRFlowControl-v0")
    costs = [problem.evaluate(minimize(problem, "cyclic-fd", 10**6, seed).theta, 10**5).mean for seed in range(5)]
    assert np.median(costs) < problem.exact_cost(problem.start) / 2


@pytest.mark.parametrize("seed", range(3))
def test_surrogate_solves_examples_1_and_4(seed):
    assert minimize(make_problem("CircuitAdmission-v0"), "surrogate", 10**6, seed).theta.tolist() == [4, 11, 5, 5, 6]
    assert minimize(make_problem("FrameAdmission-v0"), "surrogate", 50_000, seed).theta.tolist() == [24, 24, 24, 0, 0]


def test_surrogate_follows_a_change_of_load():
    """Table IV's second row, and from halfway its last. Each of the ten paths runs a tenth of the budget."""
    before = make_problem("CircuitAdmission-v0", capacity=8, loads=[9, 1, 1, 1, 1])
    problem = before.changing(after=150_000, loads=[9, 10, 10, 10, 10])
    result = minimize(problem, "surrogate", 3 * 10**6, step=15, schedule="constant", growth=0)
    halfway = [theta for steps, theta in result.history if steps <= 1_500_000][-1]
    assert before.exact_cost(halfway) < 1.02 * before.optimum().cost
    assert result.theta.tolist() == [0, 8, 8, 8, 0]


def test_ipa_finds_the_best_gap():
    assert minimize(make_problem("EMITAdmission-v0"), "ipa", 2 * 10**6).theta[0] == pytest.approx(1.09, abs=0.05)


@pytest.mark.parametrize(
    ("method", "budget", "left"),
    [
        ("sign-fd", 60_000, 0.001),
        ("sign-spsa", 300_000, 0.001),
        ("sign-smoothed-functional", 300_000, 0.01),
        ("sign-correlation", 10**6, 0.2),
    ],
)
@pytest.mark.parametrize("env_id", ["TunableQueue-v0", "FeedbackQueues-v0"])
def test_sign_methods_approach_the_best_settings(env_id, method, budget, left):
    problem = make_problem(env_id)
    assert share_left(problem, minimize(problem, method, budget).theta) < left


@pytest.mark.parametrize(
    ("method", "options", "left"),
    [
        ("fd", {"gain": 10**4, "block": 300}, 0.2),
        ("smoothed-functional", {"gain": 10**4, "block": 300}, 0.2),
        ("correlation", {"gain": 2, "block": 300, "lag": 100}, 0.5),  # Its steps shrink with its own moves.
    ],
)
def test_plain_methods_need_a_gain_that_suits_the_problem(method, options, left):
    problem = make_problem("TunableQueue-v0")
    thetas = [minimize(problem, method, 500_000, seed, **options).theta for seed in range(3)]
    assert np.median([share_left(problem, theta) for theta in thetas]) < left
