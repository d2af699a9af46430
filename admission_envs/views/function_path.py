"""A sample path of a plain noisy function, each of whose steps is one call."""

import copy
import math
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Self

import numpy as np

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import brief
from admission_envs.core.pace import stop_if_cancelled
from admission_envs.core.path import SamplePath
from admission_envs.core.space import ParameterSpace

NoisyFunction = Callable[[Array, np.random.Generator], float]


class FunctionPath(SamplePath):
    def __init__(self, function: NoisyFunction, space: ParameterSpace, seed: int | None) -> None:
        super().__init__(space)
        self._function, self._calls = function, 0
        self._rng = np.random.Generator(np.random.Philox(seed))
        self._origin = self._rng.bit_generator.state

    def __deepcopy__(self, memo: object) -> Self:
        """The function may be a method of something large, so it is shared."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _rng=copy.deepcopy(self._rng), _origin=copy.deepcopy(self._origin))
        return twin

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        parameters, total = theta.astype(np.int64) if self.space.integer else theta, 0.0
        for index in range(steps):
            stop_if_cancelled()
            cost = self._call(parameters.copy())
            total += cost
            if costs is not None:
                costs[index] = cost
        return total

    def _call(self, theta: Array) -> float:
        # Each call has a stretch of the stream to itself, so paths stay in step however much earlier calls drew.
        self._origin["state"]["counter"][2] = self._calls
        self._rng.bit_generator.state = self._origin
        self._calls += 1
        cost: object = self._function(theta, self._rng)
        if isinstance(cost, float | Real | Decimal):
            return float(cost)
        found = np.asarray(cost)
        if found.size != 1 or found.dtype.kind not in "biuf":
            raise ValueError(f"the function must return one number, the cost, not {brief(cost)}")
        return math.nan if isinstance(cost, np.ma.MaskedArray) and cost.mask.any() else float(found.item())
