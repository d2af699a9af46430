"""One θ of a model's policy class, as a Python function of the observation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.compiler.engine import Engine
from admission_envs.compiler.restore import restore_memory
from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief


class ThetaPolicy:
    """Gives the action for one observation, or the actions for the rows of a vector env's.

    If its class has memory, it must see each observation of one env once and in order, and remembers each row apart.
    """

    def __init__(self, engine: Engine, theta: ArrayLike) -> None:
        self._engine, self._theta = engine, engine.policy_class.space.check(theta)
        self._memories: Array | None = None

    def afresh(self) -> "ThetaPolicy":
        """Start the policy again.

        Returns:
            The same policy, remembering nothing. This one keeps its memory.
        """
        return ThetaPolicy(self._engine, self._theta)

    def __getstate__(self) -> tuple[Any, ...]:
        memories = None if self._memories is None else self._engine.memory_layout.by_name(self._memories)
        return self._engine, self._theta, memories

    def __setstate__(self, stored: tuple[Any, ...]) -> None:
        self._engine, self._theta, memories = stored
        self._memories = memories and restore_memory(self._engine.memory_layout, memories)

    def __call__(self, observation: ArrayLike) -> Any:
        engine, given = self._engine, self._checked(observation)
        rows = np.array(given, order="C", ndmin=2)
        actions = np.zeros((len(rows), engine.actions.size), np.float32)
        engine.decide(engine.system, self._theta, rows, actions, self._memories_for(len(rows)))
        members = actions.astype(engine.actions.space.dtype).reshape(given.shape[:-1] + engine.actions.shape)
        return members if members.ndim else int(members)

    def _checked(self, observation: ArrayLike) -> Array:
        """Kernels index θ by what they observe, so nothing outside the spaces may reach them."""
        engine, given = self._engine, np.asarray(observation, np.float32)
        space = engine.observation_space
        if given.ndim > 2 or given.shape[-1:] != space.shape or not ((given >= 0) & (given <= space.high)).all():
            hint = f"; make the env with policy={engine.policy_name!r}" if engine.policy_class.sight else ""
            raise ValueError(f"observation {brief(observation)} is outside the observation space {brief(space)}{hint}")
        if len(self._theta) != len(engine.policy_class.space):
            raise ValueError("this policy was pickled before its model's parameters changed; make it again from a θ")
        return given

    def _memories_for(self, lanes: int) -> Array:
        if not self._engine.has_memory:
            return np.zeros((lanes, self._engine.memory_layout.dtype.itemsize), np.uint8)
        if self._memories is None:
            self._memories = self._engine.memory_layout.blank(lanes)
        if len(self._memories) != lanes:
            raise ValueError(f"this policy remembers {len(self._memories)} envs, not {lanes}; make another for these")
        return self._memories
