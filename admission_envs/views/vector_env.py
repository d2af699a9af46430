"""Many copies of a model, stepped by one compiled call."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from admission_envs.compiler.engine import Engine
from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief, checked_seed, whole
from admission_envs.views import render
from admission_envs.views.env_parts import (
    EPISODE,
    EnvOptions,
    keep_equal_spaces,
    metrics_info,
    require_discrete,
    warn_of_unknown,
)

MAX_LANES = 2**20
Step = tuple[Array, Array, Array, Array, dict[str, Any]]

_ROWS = ("rows", "_rows_began")
_BY_LANE = ("action_masks", "render")  # Methods whose result has an entry for each lane.
_SINGLE = {"observation_space": "single_observation_space", "action_space": "single_action_space"}


class ModelVectorEnv(gym.vector.VectorEnv[Array, Array, Array]):
    """After `reset(seed=s)`, lane i equals a single env reset with seed s + i, in later episodes too.

    No task terminates, so the lanes reach the time limit together, unless a `reset_mask` has parted them.
    """

    def __init__(
        self,
        engine: Engine,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        options: EnvOptions = EnvOptions(),  # noqa: B008
    ) -> None:
        self.engine = engine
        self.render_mode, self.continuing, self.metrics = options.checked()
        self.num_envs = whole("num_envs", num_envs, most=MAX_LANES)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = render.METADATA | {"autoreset_mode": self.autoreset_mode}
        self.rows = engine.layout.blank(self.num_envs)
        self._generators: list[np.random.Generator] = []
        self._lane_attributes: dict[str, tuple[Any, ...]] = {}
        # One clock serves all lanes, so that a step in which no episode ends need not look at any of them.
        self._steps, self._began = 0, np.zeros(self.num_envs, np.int64)
        self._rows_began = self.rows.copy() if self.metrics == EPISODE else None
        self.max_episode_steps = max_episode_steps
        self._follow_model()

    @property
    def max_episode_steps(self) -> int | None:
        return self._limit

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        """As in gym.make, -1 lifts the time limit. An episode that is already longer ends with its next step."""
        self._limit = None if steps in (None, -1) else whole("max_episode_steps", steps)
        if self._limit:
            self._began = np.maximum(self._began, self._steps + 1 - self._limit)
        self._set_next_end()

    def _follow_model(self) -> None:
        self.single_observation_space = copy.deepcopy(self.engine.observation_space)
        self.single_action_space = self.engine.model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def _set_next_end(self) -> None:
        self._next_end = int(self._began.min()) + (self.max_episode_steps or math.inf)

    def __getstate__(self) -> dict[str, Any]:
        rows = {name: vars(self)[name] for name in _ROWS if vars(self)[name] is not None}
        return vars(self) | {name: self.engine.for_storing(each) for name, each in rows.items()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        since_the_first_release: dict[str, Any] = EnvOptions()._asdict() | {
            "_lane_attributes": {},
            "_began": np.zeros(stored["num_envs"], np.int64),
            "_rows_began": None,
            "_limit": stored.get("max_episode_steps"),
        }
        vars(self).update(since_the_first_release | stored)
        vars(self).update({name: self.engine.restore(stored[name]) for name in _ROWS if stored.get(name) is not None})
        self._set_next_end()
        self._follow_model()
        keep_equal_spaces(self, stored)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset all lanes, or those where `options["reset_mask"]` is true."""
        warn_of_unknown(options, known=["reset_mask"])
        chosen, seeds = self._checked_mask((options or {}).get("reset_mask", True)), self._seeds(seed)
        is_first = not self._generators
        if is_first and not chosen.all():
            raise gym.error.ResetNeeded("reset every lane before giving a reset_mask")
        seeded = chosen & [is_first or each is not None for each in seeds]
        self._generators = [
            np.random.default_rng(each) if seeded[lane] else self._generators[lane] for lane, each in enumerate(seeds)
        ]
        return self._restart(chosen, seeded), {}

    def _checked_mask(self, given: Any) -> Array:
        mask = np.asarray(given)
        if mask.shape not in ((), (self.num_envs,)) or not np.isin(mask, (0, 1)).all():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, one for each lane, not {brief(given)}")
        return np.broadcast_to(mask.astype(bool), self.num_envs)

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"seed must be one number or {self.num_envs} of them, not {len(seed)}")
            return [checked_seed(each) for each in seed]
        first = checked_seed(seed)
        super().reset(seed=first)
        return [None if first is None else first + lane for lane in range(self.num_envs)]

    def _restart(self, chosen: Array, seeded: Array | bool = False) -> Array:
        """Begin an episode in the chosen lanes, and give the observations of all."""
        fresh = np.flatnonzero(chosen & (seeded | (not self.continuing)))
        self._began[chosen] = self._steps
        self._set_next_end()
        if len(fresh):
            self.rows[fresh] = self.engine.start([self._generators[lane] for lane in fresh])[0]
        if self._rows_began is not None:
            self._rows_began[chosen] = self.rows[chosen]
        return self.engine.look(self.rows)

    def step(self, actions: Any) -> Step:
        if not self._generators:
            raise gym.error.ResetNeeded("call reset() first")
        if self._steps == self._next_end:
            return self._step_after_an_end(actions)
        observations, rewards, info = self._advance(actions)
        self._steps += 1
        truncated = self._ended() if self._steps == self._next_end else np.zeros(self.num_envs, bool)
        if self._steps == self._next_end and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.fromiter(observations, object, self.num_envs)
            final[~truncated] = None
            ending = {"final_obs": final, "_final_obs": truncated.copy()}
            ending |= {"final_info": _only(info, truncated), "_final_info": truncated.copy()}  # type: ignore[dict-item]
            observations, info = self._restart(truncated), _only(info, ~truncated) | ending
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def _step_after_an_end(self, actions: Any) -> Step:
        """The lanes that ended only start again. Their actions are ignored."""
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("the episode is over; call reset()")
        idle, rewards, info = self._ended(), np.zeros(self.num_envs), dict[str, Any]()
        if not idle.all():
            kept = self.rows[idle]
            _, rewards, info = self._advance(actions)
            self.rows[idle], rewards[idle] = kept, 0
        self._steps += 1
        observations = self._restart(idle)
        return observations, rewards, np.zeros(self.num_envs, bool), self._ended(), _only(info, ~idle)

    def _ended(self) -> Array:
        return self._steps - self._began == self.max_episode_steps

    def _advance(self, actions: Any) -> tuple[Array, Array, dict[str, Any]]:
        engine, lanes = self.engine, self.num_envs
        observations, rewards = engine.observations(lanes), np.empty(lanes)
        rows, before = engine.actions.convert(actions, (lanes,)), self.rows.copy() if self.metrics else None
        if not engine.advance(engine.system, self.rows, rows, engine.actions.bounds, observations, rewards):
            raise engine.actions.refusal(actions, (lanes,))
        if before is None:
            return observations, rewards, {}
        steps = np.ones(lanes, np.int64)
        if self._rows_began is not None:
            before, steps = self._rows_began, self._steps + 1 - self._began
        by_lane = [metrics_info(engine, *each) for each in zip(before, self.rows, steps.tolist(), strict=True)]
        info = {name: np.array([each[name] for each in by_lane]) for name in by_lane[0]}
        return observations, rewards, info | {f"_{name}": np.ones(lanes, bool) for name in info}

    @property
    def action_masks(self) -> Callable[[], Array]:
        """`action_masks()` has a row for each lane, as the single env's."""
        require_discrete(self.single_action_space)
        return self._masks

    def _masks(self) -> Array:
        if not self._generators:
            raise gym.error.ResetNeeded("call reset() first")
        return self.engine.masks(self.engine.look(self.rows))

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make_vec")
            return None
        titles = [f"{type(self.engine.model).__name__}, step {steps}" for steps in self._steps - self._began]
        pairs = zip(self.rows, titles, strict=True)
        return tuple(render.render(self.engine, row, title, self.render_mode) for row, title in pairs)

    def change(self, **settings: Any) -> None:
        """Carry on in every lane with other settings, which hold in later episodes too."""
        self.engine = self.engine.changed(settings)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """For each lane, a method's result or an attribute, as in Gymnasium's own vector envs. A method runs once."""
        if name in ("reset", "step", "close"):
            raise ValueError(f"the lanes cannot {name} one by one; call {name} on the vector env")
        if name in self._lane_attributes:
            return tuple(each(*args, **kwargs) if callable(each) else each for each in self._lane_attributes[name])
        if name == "np_random" and self._generators:
            return tuple(self._generators)
        is_setting = name in type(self.engine.model).model_fields
        found = getattr(self.engine.model, name) if is_setting else getattr(self, _SINGLE.get(name, name))
        result = found(*args, **kwargs) if callable(found) else found
        return tuple(result) if name in _BY_LANE and result is not None else (result,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give each lane a value from a list or tuple, or all of them one. The env's own attributes are shared."""
        values = tuple(values) if isinstance(values, list | tuple) else (values,) * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"set_attr needs one value, or a list of {self.num_envs}, not {len(values)}")
        if name in type(self.engine.model).model_fields:
            raise ValueError(f"{name} is a setting, which an attribute would not alter; use change({name}=...)")
        if name in ("render_mode", "max_episode_steps") and len(set(values)) == 1:
            setattr(self, name, values[0])
        elif hasattr(self, name):
            raise ValueError(f"{name} belongs to the whole vector env, and cannot be set so")
        else:
            self._lane_attributes[name] = values


def _only(info: dict[str, Array], lanes: Array) -> dict[str, Any]:
    """Stacked infos, with zeros and a false mask in the other lanes."""
    return {name: (values.T * lanes).T for name, values in info.items()} if lanes.any() else {}
