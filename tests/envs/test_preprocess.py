"""A learner sees centred rewards, and whatever judges it sees true ones."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

import baselines
from admission_envs import preprocess

MMPP = "MMPPAdmission-v0"
REFUSING_RETURN = -100 * 50


def short(**more):
    return gym.make(MMPP, max_episode_steps=50, **more)


class Refusing:
    def predict(self, observations, **more):
        return np.zeros(len(observations), int), None


ROUTES = {
    "bare": lambda: preprocess(short()),
    "monitor outside": lambda: Monitor(preprocess(short())),
    "monitor inside": lambda: make_vec_env(short, 2, wrapper_class=preprocess),
    "vector monitor": lambda: VecMonitor(DummyVecEnv([lambda: preprocess(short())])),
    "subprocess": lambda: SubprocVecEnv([lambda: Monitor(preprocess(short()))], start_method="fork"),
    "lanes": lambda: baselines.make_vec_env(MMPP, 2, max_episode_steps=50),
}


@pytest.mark.parametrize("route", ROUTES)
def test_stable_baselines_evaluates_by_true_costs(route):
    env = ROUTES[route]()
    assert evaluate_policy(Refusing(), env, n_eval_episodes=4, warn=False) == pytest.approx(
        (REFUSING_RETURN, 0), abs=1e-3
    )
    env.close()


def test_training_logs_true_returns_and_learns_from_centred_ones():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", preprocess(short()), n_steps=128, seed=0).learn(128)
    assert all(episode["r"] < -1000 for episode in model.ep_info_buffer)
    assert len(model.ep_info_buffer) == 2
    assert abs(model.rollout_buffer.rewards.mean()) < 0.1


def test_gymnasiums_recorders_report_true_returns():
    env = wrappers.RecordEpisodeStatistics(preprocess(short()))
    envs = wrappers.vector.RecordEpisodeStatistics(preprocess(gym.make_vec(MMPP, 2, max_episode_steps=50)))
    for each, refuse in ((env, 0), (envs, [0, 0])):
        for _ in range(2):
            each.reset()
            _, reward, *_, info = [each.step(refuse) for _ in range(50)][-1]
            assert np.all(reward == 0)
            assert np.all(info["episode"]["r"] == REFUSING_RETURN)


def test_a_penalty_and_a_time_limit_outside_the_wrapper_stay_in_the_return():
    env = wrappers.TransformReward(wrappers.TimeLimit(preprocess(short()), 10), lambda reward: reward - 7)
    env = wrappers.RecordEpisodeStatistics(env)
    env.reset(seed=0)
    assert [env.step(0) for _ in range(10)][-1][4]["episode"]["r"] == -1070


def test_rewards_can_be_left_alone():
    env = preprocess(short(), reward_scale=None)
    env.reset(seed=0)
    assert env.step(0)[1] == -100


@pytest.mark.parametrize("wrapper", [wrappers.TimeAwareObservation, wrappers.NormalizeObservation, preprocess])
def test_observations_that_a_wrapper_has_changed_are_refused(wrapper):
    with pytest.raises(ValueError, match="apply preprocess first"):
        preprocess(wrapper(short()))


def test_a_stack_of_frames_is_scaled_frame_by_frame():
    inside, outside = preprocess(wrappers.FrameStackObservation(short(), 3)), preprocess(short())
    outside = wrappers.FrameStackObservation(outside, 3)
    assert inside.observation_space == outside.observation_space
    np.testing.assert_equal(inside.reset(seed=0), outside.reset(seed=0))
    np.testing.assert_equal(*([env.step(1) for _ in range(9)] for env in (inside, outside)))


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_gymnasiums_vector_envs_equal_the_native_one(mode):
    results = []
    for each in (mode, None):
        envs = preprocess(gym.make_vec(MMPP, 2, vectorization_mode=each, max_episode_steps=5))
        results.append([envs.reset(seed=0), *(envs.step([1, 0]) for _ in range(3))])
        results[-1].append(envs.reset(options={"reset_mask": np.array([True, False])}))
        results[-1] += [envs.step([1, 0]) for _ in range(12)]
        envs.close()
    np.testing.assert_equal(*results)


def test_the_policy_level_envs_and_foreign_ones():
    for env in (gym.make(MMPP, control="policy"), gym.make_vec(MMPP, 2, control="policy")):
        env = preprocess(env)
        env.reset(seed=0)
        assert env.observation_space.contains(env.step(env.action_space.sample())[0])
    with pytest.raises(ValueError, match="needs an env of admission_envs"):
        preprocess(gym.make_vec("CartPole-v1", 2, vectorization_mode="sync"))
