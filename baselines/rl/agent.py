"""Training, saving and loading one agent."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from admission_envs import make_problem, preprocess
from admission_envs.core.arrays import Array
from admission_envs.core.errors import unknown, whole
from baselines.rl import saving
from baselines.rl.catalog import AGENTS, TORCH_FREE, checked_options, require_rl
from baselines.rl.training import Training

_LABEL, _PAID = "admission_envs_agent", "admission_envs_paid"


@dataclass(frozen=True)
class Agent:
    """A trained `model`, with the environment whose features it reads. `paid` is its mean cost in training."""

    method: str
    env_id: str
    settings: dict[str, Any]
    steps: int
    model: Any
    paid: float = math.nan

    def policy(self, observation: ArrayLike) -> Array:
        """The deterministic action for a raw observation of the env, or the actions for rows of them."""
        if self.method in TORCH_FREE:
            return self.model.actions(observation)
        return self.model.predict(self._scale_features(observation), deterministic=True)[0]

    @cached_property
    def _scale_features(self) -> Callable[..., Array]:
        return preprocess(gym.make(self.env_id, **self.settings)).scale_features

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, in Stable-Baselines3's zip format or else in numpy's."""
        if self.method in TORCH_FREE:
            label = {name: getattr(self, name) for name in ("method", "env_id", "settings", "steps", "paid")}
            return saving.write(Path(path), label, self.model)
        setattr(self.model, _PAID, self.paid)
        setattr(self.model, _LABEL, [self.method, self.env_id, self.settings, self.steps])
        with Path(path).open("wb") as file:
            self.model.save(file)


def train(
    env_id: str,
    method: str = "ppo",
    budget: int = 1_000_000,
    seed: int = 0,
    *,
    settings: dict[str, Any] | None = None,
    progress: Callable[[int], object] | None = None,
    **options: Any,
) -> Agent:
    """Train "lspi" or "differential-q", or SB3's "ppo", "a2c", "dqn" or "sac", for at most `budget` steps.

    For SB3, `options` override the tuned settings, and may be any argument of the algorithm, such as `verbose` and
    `tensorboard_log`, or `callback`, `log_interval` and `tb_log_name` of its `learn`. The model can `learn` on.
    """
    if method not in AGENTS:
        raise ValueError(unknown("agent", method, AGENTS))
    require_rl(method)
    problem, budget = make_problem(env_id, **settings or {}), whole("budget", budget)
    training = Training(
        problem.env_id,
        problem.settings,
        budget,
        whole("seed", seed, least=0),
        marks=range(0, budget, budget // 100 + 1),
        at_mark=lambda training, last: progress and progress(training.steps),
    )
    if method in TORCH_FREE:
        model = resolve_name(TORCH_FREE[method])(training, **checked_options(method, env_id, options))
    else:
        from baselines.rl import sb3

        model = sb3.learn(training, method, options)
        sb3.give_own_env(model, method, problem.env_id, problem.settings)
    return Agent(method, problem.env_id, problem.settings, training.steps, model, training.paid)


def load_agent(path: str | PathLike[str]) -> Agent:
    """Read what `Agent.save` wrote. SB3's format holds pickles, so load only files that you trust."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"no saved agent at {path}")
    if saving.is_arrays(Path(path)):
        return Agent(**saving.read(Path(path)))
    require_rl("load_agent")
    from stable_baselines3.common.save_util import load_from_zip_file

    from baselines.rl import sb3

    data = load_from_zip_file(Path(path), device="cpu")[0] or {}
    if _LABEL not in data:
        raise ValueError(f"{path} was not written by Agent.save")
    method, env_id, settings, steps = data[_LABEL]
    model = sb3.algorithm_class(method).load(Path(path), device="cpu")
    # The model is worth having even where its env cannot be made, as when a trace has moved.
    with contextlib.suppress(OSError, ValueError, gym.error.Error):
        sb3.give_own_env(model, method, env_id, settings)
    return Agent(method, env_id, settings, steps, model, data.get(_PAID, math.nan))
