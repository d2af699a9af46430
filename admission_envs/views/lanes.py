"""The independent paths that a cost is estimated on: under a θ, or under any Python function."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from admission_envs.compiler.engine import Engine
from admission_envs.compiler.recall import CONFIRMED, CONTRADICTED, new_recall
from admission_envs.core.arrays import Array, Floats
from admission_envs.core.pace import stop_if_cancelled
from admission_envs.views.model_path import ModelPath
from admission_envs.views.python_policy import PythonPolicy

Generators = Sequence[np.random.Generator]

_TRIAL_CALLS = 2048
_REACH = 1024  # Events between two checks.


class ThetaLanes:
    exhausted = False

    def __init__(self, engine: Engine, theta: Floats, generators: Generators) -> None:
        self.count, self._engine, self._theta = len(generators), engine, theta
        self._paths = [ModelPath(engine, generator) for generator in generators]

    def run(self, steps: int) -> Floats:
        means = []
        for path in self._paths:
            stop_if_cancelled()
            means.append(path.run(self._theta, steps))
        return np.array(means)

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        before, first = self._rows(), self._paths[0].steps
        return lambda: self._engine.metrics(before, self._rows(), self._paths[0].steps - first)

    def _rows(self) -> Array:
        return np.array([path.row for path in self._paths])


class Contradicted(Exception):
    """A policy whose actions were being recalled has proved not to be a function of the observation."""


class PolicyLanes:
    """Every call gives the policy all lanes, in order.

    At first it is asked at every step. If `recalling`, and the observations mostly repeat and always get the same
    action, compiled code then repeats its answers. It is still asked about each new observation, and now and then
    about old ones, as a check.
    """

    def __init__(self, engine: Engine, policy: PythonPolicy, generators: Generators, recalling: bool) -> None:
        self.count, self._engine, self._policy, self._recalling = len(generators), engine, policy, recalling
        self._rows, self._observations = engine.start(generators)
        self._recall = new_recall(self._observations, engine.actions.size)
        self._steps = self._calls = self._reach = 0

    @property
    def exhausted(self) -> bool:
        return self._calls >= (2**18 if self._policy.batched else 2**15)

    def run(self, steps: int) -> Floats:
        engine, recall = self._engine, self._recall
        left, totals = np.full(self.count, steps, np.int64), np.zeros(self.count)
        while left.any():
            actions = self._policy.actions(self._observations)
            engine.follow(engine.system, self._rows, self._observations, actions, recall, self._reach, left, totals)
            self._calls += 1
            if self._calls == _TRIAL_CALLS and self._can_be_recalled():
                self._reach = max(int(_REACH / engine.model.events_a_step()), 1)
            if self._reach and (recall.counts[CONTRADICTED] or self._policy.is_random):
                raise Contradicted
        self._steps += steps
        return totals / steps

    def _can_be_recalled(self) -> bool:
        counts = self._recall.counts
        repeats = counts[CONFIRMED] > self._calls * self.count / 2 and not counts[CONTRADICTED]
        return self._recalling and repeats and not self._policy.is_random

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        before, first = self._rows.copy(), self._steps
        return lambda: self._engine.metrics(before, self._rows, self._steps - first)
