"""The VecEnv, the callback and the options of `train`, as a user of Stable-Baselines3 meets them."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import baselines
from admission_envs import env_ids, make_problem, preprocess

MMPP = "MMPPAdmission-v0"
SMALL = {"lanes": 4, "n_steps": 16, "episode_steps": 20}


def test_the_vec_env_passes_on_metrics_masks_and_changes():
    envs = baselines.make_vec_env(MMPP, 3, reward_scale=None, metrics=True, max_episode_steps=2)
    envs.reset()
    envs.env_method("change", rejection_cost=7)
    for _ in range(2):
        _, rewards, _, infos = envs.step(np.array([0, 1, 0]))
        assert [info["refusal_rate"] for info in infos] == [1, 0, 1]
    assert (rewards[0], infos[0]["episode"]["r"], infos[0]["episode"]["l"]) == (-7, -14, 2)
    assert envs.has_attr("action_masks")
    assert np.stack(envs.env_method("action_masks")).shape == (3, 2)  # As sb3-contrib asks for them.
    assert not baselines.make_vec_env("EMITAdmission-v0", 2).has_attr("action_masks")
    envs.set_attr("label", "middle", indices=1)
    assert envs.get_attr("label") == [None, "middle", None]
    with pytest.raises(ValueError, match="share their settings"):
        envs.env_method("change", indices=0, rejection_cost=9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(MMPP, rejection_cost=250),
        lambda: preprocess(gym.make(MMPP, rejection_cost=250)),
        lambda: VecNormalize(baselines.make_vec_env(MMPP, 2, rejection_cost=250)),
    ],
    ids=["plain", "preprocessed", "normalized"],
)
def test_the_callback_logs_the_exact_gap_and_keeps_the_best_model(make, tmp_path):
    callback = baselines.GapCallback(128, tmp_path)
    envs = PPO("MlpPolicy", make(), n_steps=64, learning_rate=0.01, seed=0).learn(512, callback).get_env()
    assert [each["steps"] for each in callback.history] == [128, 256, 384, 512, 512]

    best, problem = PPO.load(tmp_path / "best_model.zip"), make_problem(MMPP, rejection_cost=250)
    scale = envs.get_attr("scale_features")[0] if envs.has_attr("scale_features") else np.asarray
    normalize = np.asarray
    if isinstance(envs, VecNormalize):
        normalize = VecNormalize.load(tmp_path / "vecnormalize.pkl", envs.venv).normalize_obs
    cost = problem.exact_policy_cost(lambda x: best.predict(normalize(scale(x)), deterministic=True)[0], batched=True)
    assert min(each["gap"] for each in callback.history) == pytest.approx(cost / 21.357885 - 1)


def test_the_callback_simulates_where_it_must_and_refuses_what_it_cannot_judge():
    callback = baselines.GapCallback()
    PPO("MlpPolicy", gym.make(MMPP, service_times="deterministic", capacity=9), n_steps=64, seed=0).learn(64, callback)
    assert set(callback.history[0]) == {"steps", "cost", "half_width", "converged"}
    with pytest.raises(ValueError, match="differ in their settings"):
        PPO("MlpPolicy", DummyVecEnv([lambda: gym.make(MMPP, service_rate=5), lambda: gym.make(MMPP)])).learn(
            0,
            callback,
        )
    delayed = gym.wrappers.DelayObservation(gym.make(MMPP), 5)
    for env in (VecFrameStack(DummyVecEnv([lambda: gym.make(MMPP)]), 2), gym.make(MMPP, control="policy"), delayed):
        with pytest.raises(ValueError, match="from one observation to the env's own action"):
            PPO("MlpPolicy", env).learn(64, baselines.GapCallback())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ppo", SMALL | {"batch_size": 64}),
        ("a2c", SMALL),
        ("dqn", {"lanes": 4, "episode_steps": 20, "learning_starts": 64}),
    ],
)
def test_train_logs_takes_a_callback_and_can_go_on(method, options, capsys, tmp_path):
    callback = baselines.GapCallback()
    agent = baselines.train(MMPP, method, 256, verbose=1, metrics=True, callback=callback, **options)
    assert "ep_rew_mean" in capsys.readouterr().out
    assert callback.best_cost == make_problem(MMPP).exact_policy_cost(agent.policy, batched=True)
    assert "refusal_rate" in callback.locals["infos"][0]
    agent.save(tmp_path / "agent.zip")
    for model in (agent.model, baselines.load_agent(tmp_path / "agent.zip").model):
        before = model.policy.parameters_to_vector()
        model.learn(256, reset_num_timesteps=False)
        assert model.num_timesteps == 512
        assert not np.array_equal(before, model.policy.parameters_to_vector())


def test_the_zoos_hyperparameters_make_an_env_and_a_model_for_every_id():
    tables = yaml.safe_load((Path(__file__).parents[2] / "examples" / "zoo" / "ppo.yml").read_text(encoding="utf-8"))
    assert set(tables) == {"default", *env_ids()}
    for env_id in env_ids():
        table = dict(tables[env_id])
        assert table.pop("env_wrapper") == "baselines.zoo_wrapper"
        env = baselines.zoo_wrapper(Monitor(gym.spec(env_id).make()), episode_steps=2)
        env.reset(seed=0)
        assert [env.step(env.action_space.sample())[3] for _ in range(2)] == [False, True]
        assert env.unwrapped.continuing
        for own in ("n_envs", "n_timesteps", "learning_rate", "policy_kwargs"):
            del table[own]
        assert PPO(env=env, **table | {"batch_size": 64}).predict(env.reset()[0])[0] in env.action_space
