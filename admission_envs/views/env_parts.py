"""What the single and the vector env share."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief, unknown
from admission_envs.views.render import METADATA

EPISODE = "episode"


class EnvOptions(NamedTuple):
    """The arguments of `gym.make` that are no settings of the model."""

    render_mode: str | None = None
    continuing: bool = False
    metrics: bool | str = False

    def checked(self) -> "EnvOptions":
        if self.render_mode is not None and self.render_mode not in METADATA["render_modes"]:
            raise ValueError(unknown("render_mode", self.render_mode, METADATA["render_modes"]))
        if not isinstance(self.continuing, bool | np.bool_):
            raise ValueError(f"continuing must be True or False, not {brief(self.continuing)}")
        if not isinstance(self.metrics, bool | np.bool_) and str(self.metrics) != EPISODE:
            raise ValueError(f"metrics must be True, False or {EPISODE!r}, not {brief(self.metrics)}")
        return self


def warn_of_unknown(options: dict[str, Any] | None, known: Iterable[str] = ()) -> None:
    if strangers := [name for name in options or () if name not in known]:
        warnings.warn(
            f"reset() ignores the options {brief(strangers)}; settings go to gym.make, or to env.unwrapped.change",
            stacklevel=3,
        )


def metrics_info(engine: Engine, before: Array, after: Array, steps: int) -> dict[str, Any]:
    """One lane's metrics as numpy floats and arrays of them, which Gymnasium can stack and TorchRL can read."""
    metrics = engine.model.metrics(engine.layout.growth(before[None], after[None]), steps)
    return {name: np.array(value, float)[()] for name, value in metrics.items()}


def require_discrete(space: gym.Space[Any]) -> None:
    """Libraries ask whether an env has `action_masks`, so one with continuous actions must seem not to."""
    if isinstance(space, gym.spaces.Box):
        raise AttributeError("action_masks needs discrete actions, and these are continuous")


def keep_equal_spaces(env: object, stored: dict[str, Any]) -> None:
    """A stored space that still holds is kept, since its sampler has a state."""
    for name, space in stored.items():
        if isinstance(space, gym.Space) and space == getattr(env, name):
            setattr(env, name, space)
