"""Least-squares policy iteration for the average cost, from the model's list of features alone."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from admission_envs.views.model_path import Actor
from baselines.rl.grid import Grid
from baselines.rl.lspi.drift import Watch
from baselines.rl.lspi.effects import Effects
from baselines.rl.lspi.margins import Margins
from baselines.rl.lspi.memory import Memory
from baselines.rl.lspi.policy import Explorer, Tables, choose, learn_nothing
from baselines.rl.lspi.values import Values
from baselines.rl.training import Training
from optimizers import NotApplicable

MOST_FEATURES, MOST_CATEGORIES = 64, 100
_LEAST_BLOCK, _MOST_BLOCK = 200, 2048
_LEAST_EPSILON = 0.0005
_GROWTH = 4 / 3  # Of the steps seen, from one fit to the next.


def lspi(training: Training, *, jitter: Annotated[float, Field(ge=0, lt=1)] = 0.1, forget: bool = True) -> Tables:
    """It explores by shaking its limits by the share `jitter`. With `forget`, a change makes it start anew."""
    learner = _Learner(training, float(jitter))
    training.follow(lambda observations: learner.tables.actions(observations), raw=True)
    while training.steps < training.budget:
        learner.explore()
        if forget and learner.watch.alarm():
            learner.start_anew()
        elif learner.is_due():
            learner.fit()
    return learner.tables


class _Learner:
    def __init__(self, training: Training, jitter: float) -> None:
        self.tables, self.watch = Tables.at_first(training.features, training.choices), Watch.calm()
        self._training, self._jitter, self._categories = training, jitter, self.tables.extra.shape[1]
        if not 0 < len(self.tables.quantities) <= MOST_FEATURES or self._categories > MOST_CATEGORIES:
            raise NotApplicable(f"it needs 1 to {MOST_FEATURES} quantities, and at most {MOST_CATEGORIES} categories")
        self._streams = np.random.default_rng(training.seed).bit_generator.random_raw(1)
        self._shake, self._is_one_queue, self._length = np.array([1.0, 0.0]), False, 0.0
        self._seen, self._due = 0, float(_LEAST_BLOCK)
        self._empty_memory()

    def explore(self) -> None:
        trials = (2 if self._is_one_queue else 10) * (self._categories + 5)  # A queue's limits try both actions anyway.
        epsilon = min(max(trials / (self._seen + 1), _LEAST_EPSILON), 0.9)
        jitter = self._jitter * min(1, (5000 / (self._seen + 1)) ** 0.25)
        self._run(self.tables, jitter, epsilon, int(min(self._due - self._seen, _MOST_BLOCK)))

    def is_due(self) -> bool:
        is_last = self._training.steps == self._training.budget and self._due < math.inf
        return self._seen >= self._due or not self._has_room or is_last

    def fit(self) -> None:
        effects = Effects(self._training.features, self.tables, self._memory.visits())
        self._is_one_queue = effects.is_one_queue
        critic = Margins(effects) if self._is_one_queue else Values(effects)
        self.tables = critic.improved(self.tables, self._training.masks)
        self._due = max(int(self._seen * _GROWTH), self._seen + _LEAST_BLOCK)
        if not self._has_room:  # From now on, only a full memory is as good as what the policy came from.
            self._due = math.inf
            self._empty_memory()

    def start_anew(self) -> None:
        """A queue is drained first. In one so long that all is late, nothing shows that a shorter one is better."""
        self._seen, refusing = 0, self.tables._replace(extra=np.ones_like(self.tables.extra))
        self._empty_memory()
        while self._is_one_queue and self._length and self._seen < _MOST_BLOCK:
            if self._training.steps == self._training.budget:
                break
            self._run(refusing, 0.0, 0.0, 8)
        self._due = self._seen + _LEAST_BLOCK

    def _empty_memory(self) -> None:
        grid, tables = Grid.of(self._training.features), self.tables
        self._memory, self._has_room = Memory.empty(grid, len(tables.choices), int(tables.quantities[0])), True

    def _run(self, tables: Tables, jitter: float, epsilon: float, steps: int) -> None:
        explorer = Explorer(tables, jitter, epsilon, self._shake, self._streams)
        block = self._training.experience(Actor(choose, learn_nothing, explorer), steps)
        allowed = self._training.masks(block.observations[:-1])[np.arange(len(block.costs)), block.actions]
        choices = np.searchsorted(tables.choices, block.actions * allowed)  # What is not allowed acts as the first.
        self._has_room = self._memory.add(block.observations, choices, block.costs, self.watch)
        self._seen, self._length = self._seen + len(block.costs), block.observations[-1, tables.quantities[0]]
