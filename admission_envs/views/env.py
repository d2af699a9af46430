"""The Gymnasium views of a model: one decision a step, or one θ for a block of steps."""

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
from admission_envs.views.model_path import ModelPath

Step = tuple[Array, float, bool, bool, dict[str, Any]]


def keep_equal_spaces(env: object, stored: dict[str, Any]) -> None:
    """A stored space that still holds is kept, since its sampler has a state."""
    for name, space in stored.items():
        if isinstance(space, gym.Space) and space == getattr(env, name):
            setattr(env, name, space)


class ModelEnv(gym.Env[Array, Any]):
    """A continuing task whose reward is minus the cost of each decision."""

    metadata = render.METADATA

    def __init__(self, engine: Engine, render_mode: str | None = None) -> None:
        self.engine, self.render_mode = engine, render.checked_mode(render_mode)
        self.metadata = dict(self.metadata)  # Gymnasium's vector envs write into it.
        self._path: ModelPath | None = None
        self._rewards = np.zeros(1)
        self._follow_model()

    def _follow_model(self) -> None:
        self.observation_space, self.action_space = self.engine.model.observation_space(), self._action_space()
        self._converted = self.engine.actions.ready_made()

    def _action_space(self) -> gym.spaces.Space[Any]:
        return self.engine.model.action_space()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self._follow_model()
        keep_equal_spaces(self, stored)

    @property
    def path(self) -> ModelPath:
        if self._path is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._path

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._path = ModelPath(self.engine, self.np_random)
        return self._path.observation.copy(), {}

    def step(self, action: Any) -> Step:
        engine, path = self.engine, self._path or self.path  # The property is slower, and only there to raise.
        row = self._converted.get(action) if type(action) in (int, np.int64) else None
        if row is None:
            row = engine.actions.convert(action)
        seen = path.observation
        if not engine.advance(engine.system, path.row[None], row, engine.actions.bounds, seen[None], self._rewards):
            raise engine.actions.refusal(action)
        path.steps += 1
        return seen.copy(), self._rewards.item(), False, False, {}

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make")
            return None
        title = f"{type(self.engine.model).__name__}, step {self.path.steps}"
        return render.render(self.engine, self.path.row, title, self.render_mode)

    def change(self, **settings: Any) -> None:
        """Carry on from the present state with other settings, which hold in later episodes too."""
        self.path.change(**settings)
        self.engine = self.path.engine


class PolicyEnv(ModelEnv):
    """An action is a θ, which runs for `policy_steps` steps. The reward is minus their mean cost.

    Integer parameters are given as they are, and real ones scaled to [−1, 1]; `action_for` does either. An action
    that is below a lower bound or breaks a constraint runs as the nearest feasible θ.
    """

    def __init__(self, engine: Engine, policy_steps: int, render_mode: str | None = None) -> None:
        self.policy_steps = whole("policy_steps", policy_steps)
        if not len(engine.policy_class.space):
            raise ValueError(f"control='policy' needs parameters, and {engine.policy_name!r} has none")
        super().__init__(engine, render_mode)

    def _follow_model(self) -> None:
        self.space = self.engine.policy_class.space
        super()._follow_model()
        self._actions = Actions(self.action_space)

    def _action_space(self) -> gym.spaces.Space[Any]:
        if self.space.integer:
            return gym.spaces.MultiDiscrete(self.space.high.astype(int) + 1)
        return unit_box(len(self.space))

    def action_for(self, theta: ArrayLike) -> Array:
        point = self.space.check(theta)
        action = point if self.space.integer else 2 * self.space.to_unit(point) - 1
        return action.astype(self.action_space.dtype)

    def step(self, action: Any) -> Step:
        point = self._actions.check(action)[0].astype(float)
        theta = self.path.space.project(point if self.space.integer else self.space.from_unit((point + 1) / 2))
        cost = self.path.run(theta, self.policy_steps)
        return self.path.observation.copy(), -cost, False, False, {}
