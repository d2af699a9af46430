"""Other people's libraries, unchanged, on every id. `make clients` installs them and runs this; CI does not."""

import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3 import PPO
from torchrl.envs import GymEnv
from torchrl.envs.utils import check_env_specs

import baselines
from admission_envs import env_ids, make_problem, preprocess
from tests.cases import each_env

MMPP = "MMPPAdmission-v0"
HYPERPARAMETERS = Path(__file__).parents[2] / "examples" / "zoo" / "ppo.yml"
DISCRETE = [each for each in env_ids() if not isinstance(gym.make(each).action_space, gym.spaces.Box)]


@each_env
@pytest.mark.parametrize("arguments", [{}, {"categorical_action_encoding": True, "continuing": True, "frame_skip": 2}])
def test_torchrl(env_id, arguments):
    env = GymEnv(env_id, **arguments)
    check_env_specs(env)
    assert env.rollout(50)["next", "reward"].shape == (50, 1)


@pytest.mark.parametrize("env_id", DISCRETE)
@pytest.mark.parametrize("make", [gym.make, lambda env_id: baselines.make_vec_env(env_id, 4)], ids=["env", "lanes"])
def test_maskable_ppo(env_id, make):
    model = MaskablePPO("MlpPolicy", make(env_id), n_steps=64, seed=0).learn(256)
    assert evaluate_policy(model, make(env_id), n_eval_episodes=1, warn=False)[0] <= 0


def test_maskable_ppo_is_judged_by_true_costs_and_never_admits_to_a_full_system():
    callback, env = baselines.GapCallback(), preprocess(gym.make(MMPP, capacity=3, continuing=True))
    model = MaskablePPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback)
    mean = evaluate_policy(model, env, n_eval_episodes=10, warn=False)[0] / 1000
    assert -mean == pytest.approx(callback.history[-1]["cost"], rel=0.1)
    full = np.array([[3, 0]] * 100, np.float32)
    assert not model.predict(env.scale_features(full), action_masks=env.unwrapped.engine.masks(full))[0].any()


def zoo(command, env_id, folder, *arguments):
    line = [sys.executable, "-m", f"rl_zoo3.{command}", "--algo", "ppo", "--env", env_id, "-f", folder]
    run = subprocess.run([*line, "--gym-packages", "admission_envs", *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@each_env
def test_the_zoo_trains_and_enjoys(env_id, tmp_path):
    zoo("train", env_id, tmp_path, "--conf-file", HYPERPARAMETERS, "-n", "8192", "--eval-freq", "-1")
    (reward,) = re.findall(r"Mean reward: (\S+)", zoo("enjoy", env_id, tmp_path, "--no-render", "-n", "4000"))
    assert float(reward) <= 0


@pytest.mark.parametrize("seed", ["0", "1", "2"])
def test_the_zoos_best_model_is_within_a_tenth_of_the_optimum(tmp_path, seed):
    zoo("train", MMPP, tmp_path, "--conf-file", HYPERPARAMETERS, "--seed", seed)
    model, scale = PPO.load(next(tmp_path.rglob("best_model.zip"))), preprocess(gym.make(MMPP)).scale_features
    problem = make_problem(MMPP)
    cost = problem.exact_policy_cost(lambda seen: model.predict(scale(seen), deterministic=True)[0], batched=True)
    print(f"seed {seed}: {cost / problem.optimum().cost - 1:.1%} above the optimum")
    assert cost < 1.1 * problem.optimum().cost


def test_training_writes_to_tensorboard(tmp_path):
    baselines.train(MMPP, "ppo", 20_000, tensorboard_log=str(tmp_path), callback=baselines.GapCallback())
    assert b"eval/gap" in next(tmp_path.rglob("events.*")).read_bytes()


def test_torchrl_reads_the_metrics():
    env = GymEnv(MMPP, metrics=True).auto_register_info_dict()
    assert env.rollout(20)["next", "refusal_rate"].max() == 1
