import numpy as np
import pytest

from admission_envs import make_problem
from tests.cases import assert_agrees

MMPP = "MMPPAdmission-v0"


def soft(limit):
    def chances(observations):
        admit = 1 / (1 + np.exp(np.minimum(observations[..., 0] - limit, 50) / 2))
        return np.stack([1 - admit, admit], axis=-1)

    return chances


def two_levels(observations):
    chances = np.zeros((len(observations), 21))
    chances[:, 3], chances[:, 15] = 0.7, 0.3
    return chances


@pytest.mark.parametrize(
    ("env_id", "settings", "policy"),
    [
        (MMPP, {}, soft(12)),
        ("CircuitAdmission-v0", {"capacity": 4}, soft(3)),
        ("SMMPPAdmission-v0", {"capacity": 20}, two_levels),
    ],
)
def test_probabilities_have_the_cost_of_drawing_from_them(env_id, settings, policy):
    problem, rng = make_problem(env_id, **settings), np.random.default_rng(0)

    def drawing(observations):
        chances = policy(observations).astype(float)
        return rng.multinomial(1, chances / chances.sum(axis=1, keepdims=True)).argmax(axis=1)

    exact = problem.exact_policy_cost(policy, batched=True)
    assert_agrees(problem.evaluate_policy(drawing, 400_000, batched=True), exact)
    assert_agrees(problem.evaluate_policy(policy, batched=True), exact)
    with pytest.raises(ValueError, match=r"the policy is random.*deterministic=True"):
        problem.exact_policy_cost(drawing, batched=True)


def test_a_coin_that_thins_the_traffic_gives_a_slower_queue():
    cost = make_problem(MMPP, arrival_rates=[17]).exact_policy_cost(lambda seen: [0.5, 0.5])
    assert cost == pytest.approx(0.5 * 100 + 0.5 * 1)  # Half are refused, and the rest find M/M/1 at load 0.5.


def test_certain_probabilities_are_actions():
    problem = make_problem(MMPP)
    assert problem.exact_policy_cost(lambda seen: np.eye(2)[int(seen[0] < 9)]) == problem.exact_cost([9] * 5)


def test_a_policy_that_is_random_in_one_state_or_in_a_continuous_action_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="random"):
        make_problem(MMPP, arrival_rates=16, capacity=20).exact_policy_cost(lambda seen: seen[0] < 9 + rng.integers(2))
    with pytest.raises(ValueError, match="random"):
        make_problem("EMITAdmission-v0").exact_policy_cost(lambda seen: rng.uniform(-1, 0, 1))


def test_the_default_predict_of_stable_baselines_is_refused():
    import gymnasium as gym
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make(MMPP), seed=0)
    with pytest.raises(ValueError, match="random"):
        make_problem(MMPP).exact_policy_cost(lambda seen: model.predict(seen)[0], batched=True)


@pytest.mark.parametrize("chances", [[0.5, 0.6], [-1, 2], [np.nan, 1]])
def test_bad_probabilities(chances):
    with pytest.raises(ValueError, match="sum to 1"):
        make_problem(MMPP).exact_policy_cost(lambda seen: chances)
