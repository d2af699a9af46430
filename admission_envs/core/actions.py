"""Actions between a Gymnasium space and the float32 arrays that kernels use."""

from typing import Any

import numpy as np
from gymnasium import spaces

from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief


class Actions:
    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, self.shape = space, space.shape or ()
        if isinstance(space, spaces.Box):
            low, high, self._kinds = space.low, space.high, "fiu"
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            high = np.atleast_1d(space.n if isinstance(space, spaces.Discrete) else space.nvec) - 1
            low, self._kinds = np.zeros_like(high), "iub"
        else:
            raise TypeError(f"a model's action space must be Box, Discrete or MultiDiscrete, not {space}")
        self.bounds = np.array([low, high], np.float32)
        self.size = len(low)

    def convert(self, actions: Any, lanes: tuple[int, ...] = ()) -> Array:
        """Actions as rows of floats, once their type and shape are checked. `bounds` are the caller's to check."""
        try:
            array = np.asarray(actions)
        except ValueError:
            raise self.refusal(actions, lanes) from None
        if array.dtype.kind not in self._kinds or array.shape != lanes + self.shape:
            raise self.refusal(actions, lanes)
        return array.astype(np.float32, order="C").reshape(-1, self.size)

    def ready_made(self) -> dict[int, Array]:
        """The first discrete actions, converted. Converting one anew would take as long as the step itself."""
        count = min(self.space.n, 1024) if isinstance(self.space, spaces.Discrete) else 0
        return {choice: self.convert(choice) for choice in range(count)}

    def check(self, actions: Any, lanes: tuple[int, ...] = ()) -> Array:
        rows = self.convert(actions, lanes)
        if not ((self.bounds[0] <= rows) & (rows <= self.bounds[1])).all():
            raise self.refusal(actions, lanes)
        return rows

    def refusal(self, actions: Any, lanes: tuple[int, ...] = ()) -> ValueError:
        space = " ".join(str(self.space).split())
        if lanes:
            return ValueError(f"actions {brief(actions)} are not {lanes[0]} members of the action space {space}")
        return ValueError(f"action {brief(actions)} is outside the action space {space}")
