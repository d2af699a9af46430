"""Building and training the Stable-Baselines3 agents."""

import contextlib
import copy
import inspect
from numbers import Real
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from admission_envs.core.arrays import Array
from admission_envs.core.errors import unknown, whole
from baselines.rl.catalog import ACTION_SPACES, tuned
from baselines.rl.training import Training
from baselines.rl.vec_env import SB3VecEnv, make_vec_env
from optimizers import NotApplicable
from optimizers.errors import BudgetSpent

_ENV_OPTIONS = ("lanes", "reward_scale", "episode_steps", "continuing", "metrics")
_LEARN_OPTIONS = ("callback", "log_interval", "tb_log_name")
_OWN_OPTIONS = (*_ENV_OPTIONS, *_LEARN_OPTIONS, "from_start")
_ENV_LABEL = "admission_envs_env"  # An attribute of the model, so that it is saved with it.


def algorithm_class(agent: str) -> Any:
    return getattr(stable_baselines3, agent.upper())


def warm_up() -> None:
    """torch imports much of itself at its first optimizer, which would be timed as one run's training."""
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()


def check_options(agent: str, options: dict[str, Any]) -> None:
    fixed = ("policy", "env", "seed", "device", "_init_setup_model")
    known = [name for name in inspect.signature(algorithm_class(agent)).parameters if name not in fixed]
    for name, value in options.items():
        usual = tuned(agent, "default").get(name)
        if isinstance(usual, int | float) and name != "ent_coef" and not (callable(value) or isinstance(value, Real)):
            raise ValueError(f"method {agent!r}: option {name} must be a number, not {value!r}")
        if name not in (*known, *_OWN_OPTIONS):
            raise ValueError(f"method {agent!r}: {unknown('option', name, [*_OWN_OPTIONS, *known])}")


def learn(training: Training, agent: str, options: dict[str, Any]) -> BaseAlgorithm:
    """Train until the budget is spent. `options` override the tuned settings; the learning rate decays linearly."""
    check_options(agent, options)
    kind = type(training.action_space).__name__
    if kind not in ACTION_SPACES[agent]:
        raise NotApplicable(f"method {agent!r} does not apply: it needs {ACTION_SPACES[agent][0]} actions, not {kind}")
    options = tuned(agent, training.env_id) | options
    for_learning = {name: options.pop(name) for name in _LEARN_OPTIONS if name in options}
    options = copy.deepcopy(options)  # The algorithms write into policy_kwargs.
    for_env = {name: options.pop(name) for name in _ENV_OPTIONS if name in options}
    from_start = options.pop("from_start")
    between_updates = "n_steps" if agent in ("ppo", "a2c") else "train_freq"
    if training.is_live:  # One lane does the work of all.
        options[between_updates] *= for_env["lanes"]
        for_env["lanes"] = 1
    rollout = whole("lanes", for_env["lanes"]) * whole(between_updates, options[between_updates])
    if training.budget < rollout + options.get("learning_starts", 0):
        raise ValueError(f"a budget of {training.budget:,} steps is too small for one iteration of {agent!r}")

    rate = options.pop("learning_rate")
    envs = SB3VecEnv(training.make_vector_env(**for_env))
    model = algorithm_class(agent)(
        "MlpPolicy",
        envs,
        learning_rate=rate if callable(rate) else _Decay(rate),
        seed=training.seed % 2**32,
        device="cpu",
        **options,
    )
    if kind == "Box" and from_start:
        _begin_at(model, training.start_action)
    setattr(model, _ENV_LABEL, for_env)
    if not (model.verbose or model.tensorboard_log):
        model.set_logger(Logger(None, []))  # The default leaves a folder behind for each run.
    training.follow(lambda observations: model.predict(observations, deterministic=True)[0])
    # Whole rollouts only: the last one then ends in an update, and not at the meter.
    with contextlib.suppress(BudgetSpent):
        model.learn(training.budget // rollout * rollout, **for_learning)
    if agent != "ppo":  # The others log seldom, and a short run would end without a word.
        model.dump_logs()
    return model


def give_own_env(model: BaseAlgorithm, agent: str, env_id: str, settings: dict[str, Any]) -> None:
    """An env like the one that it trained on, without a budget, so that `model.learn` can go on."""
    options = tuned(agent, env_id) | getattr(model, _ENV_LABEL, {})
    arguments = {name: options.get(name, False) for name in ("continuing", "metrics")} | settings
    arguments["max_episode_steps"] = options["episode_steps"]
    seed, scale = (model.seed or 0) + model.num_timesteps, options["reward_scale"]
    model.set_env(make_vec_env(env_id, model.n_envs, seed, reward_scale=scale, **arguments))


def _begin_at(model: Any, action: Array) -> None:
    """Centre the first actions there. The middle of the range, where they would be, can overload a queue."""
    squashed = hasattr(model.policy, "actor")
    layer = model.policy.actor.mu if squashed else model.policy.action_net
    layer.bias.data = torch.tensor(np.arctanh(action.clip(-0.95, 0.95)) if squashed else action)


class _Decay:
    def __init__(self, rate: float) -> None:
        self.rate = rate

    def __call__(self, share_left: float) -> float:
        return self.rate * max(share_left, 0.02)
