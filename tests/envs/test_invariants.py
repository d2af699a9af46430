"""The four invariants, for every environment and policy class."""

import pickle
import random

import numpy as np
import pytest

from admission_envs import NoExactSolution
from tests.cases import assert_agrees, each_policy, each_system, nearby_theta


@each_policy
def test_env_and_path_have_one_dynamics_and_reward_is_minus_cost(case):
    problem, env = case.problem(), case.env()
    theta = nearby_theta(problem, 1)
    policy, rewards = problem.policy(theta), []
    observation, _ = env.reset(seed=3)
    for _ in range(600):
        action = policy(observation)
        assert env.action_space.contains(action)
        observation, reward, *_ = env.step(action)
        rewards.append(reward)
    path = problem.simulate(3)
    assert np.array_equal(-np.array(rewards), path.costs(theta, 600))
    assert np.array_equal(path.row, env.unwrapped.path.row)


@each_policy
def test_a_path_continues_across_calls_and_pickling(case):
    problem = case.problem()
    whole, path = problem.simulate(5).costs(problem.start, 900), problem.simulate(5)
    assert path.run(problem.start, 300) == pytest.approx(whole[:300].mean())
    assert np.array_equal(path.costs(problem.start, 300), whole[300:600])
    assert np.array_equal(pickle.loads(pickle.dumps(path)).costs(problem.start, 300), whole[600:])
    assert pickle.loads(pickle.dumps(problem)).evaluate(problem.start, 900, seed=5).mean == pytest.approx(whole.mean())


@each_system
def test_lanes_equal_single_envs_across_episodes(case):
    native = case.vector(3, max_episode_steps=20)
    singles = [case.env(max_episode_steps=20) for _ in range(3)]
    native.action_space.seed(0)
    assert np.array_equal(native.reset(seed=11)[0], [env.reset(seed=11 + i)[0] for i, env in enumerate(singles)])
    over = False
    for _ in range(70):
        actions = native.action_space.sample()
        if over:
            expected = [(env.reset()[0], 0.0, False, False) for env in singles]
        else:
            expected = [env.step(action)[:4] for env, action in zip(singles, actions, strict=True)]
        for got, wanted in zip(native.step(actions)[:4], zip(*expected, strict=True), strict=True):
            assert np.array_equal(got, wanted)
        over = expected[0][3]


@each_system
def test_outside_randomness_does_not_depend_on_the_actions(case):
    """A model's first stream drives its traffic, so it must be at the same place whatever was done."""
    envs = [case.env().unwrapped for _ in range(2)]
    for index, env in enumerate(envs):
        env.reset(seed=2)
        env.action_space.seed(index)
    differed = False
    for _ in range(500):
        first, second = (env.step(env.action_space.sample())[1] for env in envs)
        differed |= first != second
        assert envs[0].path.state().streams[0] == envs[1].path.state().streams[0]
    assert differed


@each_system
def test_common_random_numbers_correlate_the_costs_of_different_policies(case):
    problem = case.problem()
    thetas = problem.start, nearby_theta(problem, 0, reach=0.04)
    costs = np.array([[problem.simulate(seed).run(theta, 400) for theta in thetas] for seed in range(300)])
    assert np.corrcoef(costs.T)[0, 1] > 0.5
    # The correlation of independent samples has a standard error of 1 / √n.
    assert abs(np.corrcoef(costs[:-1, 0], costs[1:, 0])[0, 1]) < 4 / np.sqrt(299)


@each_system
def test_no_global_randomness_is_used(case):
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    problem, env = case.problem(), case.env()
    env.reset()
    assert not np.array_equal(*(problem.simulate(seed).costs(problem.start, 500) for seed in (1, 2)))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


@each_policy
def test_simulation_agrees_with_the_exact_cost_or_the_solver_says_why_not(case):
    problem = case.problem()
    theta = nearby_theta(problem, 2, reach=0.05)
    try:
        exact = problem.exact_cost(theta)
    except NoExactSolution as error:
        reason = str(error)
    else:
        assert_agrees(problem.evaluate(theta, 2 * 10**6, warmup=10**4), exact)
        return
    assert reason.startswith(("no exact cost: ", "the chain is too large"))
