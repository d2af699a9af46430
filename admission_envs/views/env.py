"""The Gymnasium views of a model: one decision a step, or one θ for a block of steps."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from admission_envs.compiler.engine import Engine
from admission_envs.core.actions import Actions
from admission_envs.core.arrays import Array
from admission_envs.core.errors import whole
from admission_envs.core.model import unit_box
from admission_envs.views import render
from admission_envs.views.env_parts import (
    EPISODE,
    EnvOptions,
    keep_equal_spaces,
    metrics_info,
    require_discrete,
    warn_of_unknown,
)
from admission_envs.views.model_path import ModelPath

Step = tuple[Array, float, bool, bool, dict[str, Any]]


class ModelEnv(gym.Env[Array, Any]):
    """A task without an end, whose reward is minus the cost of each decision.

    If `continuing`, a reset without a seed carries on from the present state. With `metrics`, each step's info
    holds the model's metrics for that step, or with `metrics="episode"` for the episode so far.
    """

    metadata = render.METADATA
    _episode_start: ModelPath | None = None

    def __init__(self, engine: Engine, options: EnvOptions = EnvOptions()) -> None:  # noqa: B008
        self.engine = engine
        self.render_mode, self.continuing, self.metrics = options.checked()
        self.metadata = dict(self.metadata)  # Gymnasium's vector envs write into it.
        self._path: ModelPath | None = None
        self._rewards = np.zeros(1)
        self._follow_model()

    def _follow_model(self) -> None:
        self.observation_space, self.action_space = copy.deepcopy(self.engine.observation_space), self._action_space()
        self._converted = self.engine.actions.ready_made()

    def _action_space(self) -> gym.spaces.Space[Any]:
        return self.engine.model.action_space()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(EnvOptions()._asdict() | stored)
        self._follow_model()
        keep_equal_spaces(self, stored)

    @property
    def path(self) -> ModelPath:
        if self._path is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._path

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        warn_of_unknown(options)
        super().reset(seed=seed)
        if self._path is None or seed is not None or not self.continuing:
            self._path = ModelPath(self.engine, self.np_random)
        self._episode_start = copy.copy(self._path) if self.metrics == EPISODE else None
        return self._path.observation.copy(), {}

    def _info(self, before: Array, steps: int) -> dict[str, Any]:
        if start := self._episode_start:
            before, steps = start.row, self.path.steps - start.steps
        return metrics_info(self.engine, before, self.path.row, steps)

    def step(self, action: Any) -> Step:
        engine, path = self.engine, self.path
        row = self._converted.get(action) if type(action) in (int, np.int64) else None
        if row is None:
            row = engine.actions.convert(action)
        before, (states, observations) = path.row.copy() if self.metrics else None, path.as_lane
        if not engine.advance(engine.system, states, row, engine.actions.bounds, observations, self._rewards):
            raise engine.actions.refusal(action)
        path.steps += 1
        info = {} if before is None else self._info(before, 1)
        return path.observation.copy(), self._rewards.item(), False, False, info

    @property
    def action_masks(self) -> Callable[[], Array]:
        """`action_masks()` tells which discrete actions can work now, as far as the observation shows."""
        require_discrete(self.action_space)
        return self._masks

    def _masks(self) -> Array:
        return self.engine.masks(self.path.observation[None])[0]

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make")
            return None
        title = f"{type(self.engine.model).__name__}, step {self.path.steps}"
        return render.render(self.engine, self.path.row, title, self.render_mode)

    def change(self, **settings: Any) -> None:
        """Carry on from the present state with other settings, which hold in later episodes too."""
        if self._path is None:
            self.engine = self.engine.changed(settings)
        else:
            self._path.change(**settings)
            self.engine = self._path.engine


class PolicyEnv(ModelEnv):
    """An action is a θ, which runs for `policy_steps` steps. The reward is minus their mean cost.

    Integer parameters are given as they are, and real ones scaled to [−1, 1]; `action_for` does either. An action
    that is below a lower bound or breaks a constraint runs as the nearest feasible θ.
    """

    def __init__(self, engine: Engine, policy_steps: int, options: EnvOptions) -> None:
        self.policy_steps = whole("policy_steps", policy_steps)
        if not len(engine.policy_class.space):
            raise ValueError(f"control='policy' needs parameters, and {engine.policy_name!r} has none")
        super().__init__(engine, options)

    def _follow_model(self) -> None:
        self.space = self.engine.policy_class.space
        super()._follow_model()
        self._actions = Actions(self.action_space)

    def _action_space(self) -> gym.spaces.Space[Any]:
        if self.space.integer:
            return gym.spaces.MultiDiscrete(self.space.high.astype(int) + 1)
        return unit_box(len(self.space))

    def _masks(self) -> Array:
        bounds = zip(self.space.low, self.space.high, strict=True)
        return np.concatenate([np.arange(high + 1) >= low for low, high in bounds])

    def action_for(self, theta: ArrayLike) -> Array:
        point = self.space.check(theta)
        action = point if self.space.integer else 2 * self.space.to_unit(point) - 1
        return action.astype(self.action_space.dtype)

    def _decoded(self, action: Array) -> Array:
        theta = self.space.from_unit((action + 1) / 2)
        # A controller takes the whole part of some constants, and float32 would turn a limit of 20 into 19.99999.
        return np.array([float(f"{each:.5g}") for each in theta]) if self.engine.has_memory else theta

    def step(self, action: Any) -> Step:
        point, path = self._actions.check(action)[0].astype(float), self.path
        theta = path.space.project(point if self.space.integer else self._decoded(point))
        before = path.row.copy() if self.metrics else None
        cost = path.run(theta, self.policy_steps)
        info = {} if before is None else self._info(before, self.policy_steps)
        return path.observation.copy(), -cost, False, False, info
