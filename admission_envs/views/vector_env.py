"""Many copies of a model, stepped by one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array
from admission_envs.core.errors import checked_seed, whole
from admission_envs.views import render
from admission_envs.views.env import keep_equal_spaces

MAX_LANES = 2**20


class ModelVectorEnv(gym.vector.VectorEnv[Array, Array, Array]):
    """After `reset(seed=s)`, lane i equals a single env reset with seed s + i, in later episodes too.

    No task terminates, so all lanes reach the time limit, and start again, together.
    """

    def __init__(
        self,
        engine: Engine,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self.engine, self.render_mode = engine, render.checked_mode(render_mode)
        self.num_envs = whole("num_envs", num_envs, most=MAX_LANES)
        # As in gym.make, -1 lifts the time limit.
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole("max_episode_steps", max_episode_steps)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = render.METADATA | {"autoreset_mode": self.autoreset_mode}
        self.rows = engine.layout.blank(self.num_envs)
        self._follow_model()
        self._generators: list[np.random.Generator] = []
        self._steps = 0

    def _follow_model(self) -> None:
        self.single_observation_space = self.engine.model.observation_space()
        self.single_action_space = self.engine.model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"rows": self.engine.for_storing(self.rows)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self.rows = self.engine.restore(stored["rows"])
        self._follow_model()
        keep_equal_spaces(self, stored)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("reset_mask must be true in every lane, since the lanes start together")
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"seed must be one number or {self.num_envs} of them, not {len(seed)}")
            seeds = [checked_seed(each) for each in seed]
        else:
            first = checked_seed(seed)
            super().reset(seed=first)
            seeds = [None if first is None else first + lane for lane in range(self.num_envs)]
        self._generators = [
            self._generators[lane] if each is None and self._generators else np.random.default_rng(each)
            for lane, each in enumerate(seeds)
        ]
        return self._restart(), {}

    def _restart(self) -> Array:
        self.rows, observations = self.engine.start(self._generators)
        self._steps = 0
        return observations

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        engine, lanes = self.engine, self.num_envs
        if not self._generators:
            raise gym.error.ResetNeeded("call reset() first")
        if self._steps == self.max_episode_steps:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded("the episode is over; call reset()")
            return self._restart(), np.zeros(lanes), np.zeros(lanes, bool), np.zeros(lanes, bool), {}

        observations, rewards = engine.observations(lanes), np.empty(lanes)
        rows = engine.actions.convert(actions, (lanes,))
        if not engine.advance(engine.system, self.rows, rows, engine.actions.bounds, observations, rewards):
            raise engine.actions.refusal(actions, (lanes,))
        self._steps += 1
        truncated, info = np.zeros(lanes, bool), {}
        if self._steps == self.max_episode_steps:
            truncated[:] = True
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = np.fromiter(observations, object, lanes)
                info = {"final_obs": final, "_final_obs": truncated.copy()}
                info |= {"final_info": {}, "_final_info": truncated.copy()}  # type: ignore[dict-item]
                observations = self._restart()
        return observations, rewards, np.zeros(lanes, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make_vec")
            return None
        title = f"{type(self.engine.model).__name__}, step {self._steps}"
        return tuple(render.render(self.engine, row, title, self.render_mode) for row in self.rows)
