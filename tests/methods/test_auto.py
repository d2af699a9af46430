import numpy as np
import pytest

from admission_envs import ParameterSpace, Problem, make_problem
from optimizers import minimize
from tests.methods.scripted import Scripted
from tests.models.test_circuit import random_network
from tests.models.test_mmpp import random_settings


def gaps(problem, budget, seeds):
    best = problem.optimum().cost
    return np.array(
        [problem.exact_cost(minimize(problem, "auto", budget, seed).theta) / best - 1 for seed in range(seeds)]
    )


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("MMPPAdmission-v0", {}),
        ("MMPPAdmission-v0", {"rejection_cost": 250, "service_rate": 15}),
        ("SMMPPAdmission-v0", {}),
        ("SMMPPAdmission-v0", {"rejection_cost": 80, "period": 2}),
        ("ABRFlowControl-v0", {}),
        ("ABRFlowControl-v0", {"target": 6, "background_rates": [0.2, 0.4]}),
        ("CircuitAdmission-v0", {}),
        ("CircuitAdmission-v0", {"capacity": 10, "loads": [3, 1, 2, 2, 1]}),
        ("EMITAdmission-v0", {}),
        ("EMITAdmission-v0", {"arrival_rate": 3, "service_rate": 5, "holding_cost": 6}),
    ],
)
def test_gaps_with_two_million_steps(env_id, settings):
    found = gaps(make_problem(env_id, **settings), 2 * 10**6, 10)
    assert np.median(found) <= 0.01
    assert found.max() <= 0.05


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("TunableQueue-v0", {}),
        ("TunableQueue-v0", {"best_setting": 37}),
        ("FeedbackQueues-v0", {}),
        ("FeedbackQueues-v0", {"best_settings": [300, 30], "feedback_share": 0.5}),
    ],
)
def test_the_tunable_systems(env_id, settings):
    problem = make_problem(env_id, **settings)
    assert gaps(problem, 200_000, 10).max() < 0.001 * (problem.exact_cost(problem.start) / problem.optimum().cost - 1)


def test_fifty_parameters():
    rng = np.random.default_rng(0)
    phases = random_settings(rng, 50) | {"capacity": 490, "service_rate": 15, "rejection_cost": 100}
    assert gaps(make_problem("MMPPAdmission-v0", **phases), 2 * 10**6, 2).max() < 0.05
    assert gaps(make_problem("CircuitAdmission-v0", **random_network(rng, 25, 50, 3)), 2 * 10**6, 1).max() < 0.05


def test_the_frames_optimum():
    assert minimize(make_problem("FrameAdmission-v0"), budget=200_000).theta.tolist() == [24, 24, 24, 0, 0]


@pytest.mark.parametrize(
    ("delay", "cost"), [(1, 2.15), (5, 3.44), (10, 4.37), (20, 5.27), (30, 5.69), (50, 6.11), (100, 6.43)]
)
def test_the_best_costs_under_delay(delay, cost):
    problem = make_problem("ABRFlowControl-v0", backward_delay=delay)
    assert problem.evaluate(minimize(problem).theta, 2 * 10**6).mean == pytest.approx(cost, rel=0.02)


@pytest.mark.parametrize("policy", ["five-level", "erica-opt"])
def test_tuned_networks_vary_much_less_than_erica_and_more_so_under_delay(policy):
    ratios = []
    for delay in (0, 3):
        settings = {"topology": "three-node", "backward_delay": delay, "forward_delay": delay, "link_delays": delay}
        tuned, erica = (make_problem("ABRNetwork-v0", policy=each, **settings) for each in (policy, "erica"))
        ours = tuned.evaluate(minimize(tuned, budget=10**6).theta, 200_000)
        ratios.append(erica.evaluate([]).metrics["variation"] / ours.metrics["variation"])
    assert 2 < ratios[0] < ratios[1]


def test_the_unit_and_the_origin_of_the_cost_do_not_matter():
    def bowl(theta):
        return ((theta - [0.3, 0.8]) ** 2).sum() + theta.prod() / 2

    results = [
        minimize(Scripted(lambda t, a=a, b=b: a * bowl(t) + b, [0.9, 0.1], 0, 1), budget=10**5)
        for a, b in ((1, 0), (1e6, -1e7))
    ]
    for result in results:
        assert result.theta == pytest.approx([0.1 / 0.9375, 0.8 - 0.025 / 0.9375], abs=1e-3)


def test_a_real_constraint_and_a_fixed_parameter():
    problem = Scripted(lambda theta: ((theta - [8, 6]) ** 2).sum(), [1, 1], 0, 10, matrix=[[1, 1]], limits=[10])
    assert minimize(problem, budget=10**5).theta == pytest.approx([6, 4], abs=0.05)
    assert minimize(make_problem("MMPPAdmission-v0", capacity=2), budget=10**4).theta.tolist() == [2] * 5


def test_it_tunes_a_policy_on_a_third_party_env():
    """A reward of 1 a step says nothing of a policy, so the cost is how far the pole leans."""
    import gymnasium as gym

    class Leaning(gym.Wrapper):
        def step(self, action):
            observation, _, *rest = self.env.step(action)
            return observation, -abs(observation[2]), *rest

    def push(theta, seen):
        return int(theta @ seen[2:] > 0)

    problem = Problem.from_env(
        lambda: Leaning(gym.make("CartPole-v1")), push, ParameterSpace([-1, -1], [1, 1]), [0.5, -0.5]
    )
    tuned = minimize(problem, budget=20_000).theta
    assert problem.evaluate(tuned, 2000).mean < problem.evaluate(problem.start, 2000).mean / 5
