"""Tabular differential Q-learning: Wan, Naik and Sutton, "Learning and planning in average-reward MDPs" (2021)."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from admission_envs.core.arrays import Array, Floats, Ints, Streams
from admission_envs.modelling import kernel, uniform
from admission_envs.views.model_path import Actor
from baselines.rl.grid import Grid, cell_of, cells_of
from baselines.rl.training import Training
from optimizers import NotApplicable

Rate = Annotated[float, Field(gt=0, le=1)]
_TABLE_ENTRIES = 2**20  # Cells are hashed into it, so its size is bounded, and a few of them may share a row.
_BLOCK, _MOST_ACTIONS = 2**16, 4096


class QTable(NamedTuple):
    """The policy: the action of least relative cost, in the row of the observation's cell."""

    centres: Floats
    units: Floats
    q: Floats

    def checked(self) -> "QTable":
        """For arrays from a file, since the kernels trust their shapes."""
        centres, units, q = (np.array(each, float, order="C") for each in self)
        if centres.ndim != 1 or centres.shape != units.shape or q.ndim != 2 or not q.size or not (units > 0).all():
            raise ValueError("its tables do not fit together")
        return QTable(centres, units, q)

    def actions(self, observations: Array) -> Array:
        rows = cells_of(Grid(self.centres, self.units), observations) % np.uint64(len(self.q))
        return self.q[rows].argmin(axis=1).reshape(np.shape(observations)[:-1])


class Mind(NamedTuple):
    grid: Grid
    q: Floats
    average: Floats  # Of the cost. This and `row` are arrays of one, so that kernels can write them.
    row: Ints
    streams: Streams
    alpha: float
    eta: float
    epsilon: float


@kernel
def _row(mind: Mind, observation: Array) -> int:
    return int(cell_of(mind.grid, observation) % np.uint64(len(mind.q)))


@kernel
def _best(values: Floats) -> int:
    best = 0
    for action in range(1, len(values)):
        best = action if values[action] < values[best] else best
    return best


@kernel
def choose(mind: Mind, observation: Array) -> int:
    mind.row[0] = _row(mind, observation)
    if uniform(mind.streams, 0) < mind.epsilon:
        return int(uniform(mind.streams, 0) * mind.q.shape[1])
    return _best(mind.q[mind.row[0]])


@kernel
def learn(mind: Mind, action: int, cost: float, observation: Array) -> None:
    following = mind.q[_row(mind, observation)]
    error = cost - mind.average[0] + following[_best(following)] - mind.q[mind.row[0], action]
    mind.q[mind.row[0], action] += mind.alpha * error
    mind.average[0] += mind.eta * mind.alpha * error


def differential_q(training: Training, *, alpha: Rate = 0.05, eta: Rate = 0.05, epsilon: Rate = 0.05) -> QTable:
    """Steps of `alpha` for the table and `eta` × `alpha` for the mean cost, under ε-greedy actions."""
    grid, actions = Grid.of(training.features), training.choices
    if actions > _MOST_ACTIONS:
        raise NotApplicable(f"it takes at most {_MOST_ACTIONS:,} actions, not {actions:,}")
    table = QTable(*grid, np.zeros((max(_TABLE_ENTRIES // actions, 1024), actions)))
    streams = np.random.default_rng(training.seed).bit_generator.random_raw(1)
    mind = Mind(grid, table.q, np.zeros(1), np.zeros(1, np.int64), streams, float(alpha), float(eta), float(epsilon))
    training.follow(table.actions, raw=True)
    while training.steps < training.budget:
        training.experience(Actor(choose, learn, mind), _BLOCK)
    return table
