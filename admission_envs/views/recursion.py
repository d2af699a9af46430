"""Recursions with blocks so short that Python between them would take most of the time."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.core.pace import Pace
from admission_envs.core.path import SamplePath
from admission_envs.views.model_path import ModelPath


def compiles(paths: Sequence[SamplePath]) -> bool:
    """Whether `iterate` takes them: a model's own paths, and a box of parameters of one kind."""
    space = paths[0].space
    return not (space.constrained or space.mixed) and all(type(path) is ModelPath for path in paths)


def iterate(
    paths: Sequence[SamplePath], update: Callable[..., None], memory: Any, points: Floats, block: int, iterations: int
) -> float:
    """Run each path for `block` steps at the feasible θ nearest its row of `points`, then call `update`; repeat.

    `update(memory, iteration, costs, points)` is a kernel that reads each step's cost and writes the next points.
    Returns the total cost.
    """
    space, costs = paths[0].space, np.empty((len(paths), block))
    points = np.array(points, float).reshape(len(paths), len(space))
    total, own = 0.0, cast(Sequence[ModelPath], paths)
    engine, action = own[0].engine, np.zeros(own[0].engine.actions.size, np.float32)
    rows, observations = np.array([path.row for path in own]), engine.observations(len(own))
    memory_rows, box = np.array([path.memory_row for path in own]), (space.low, space.high, space.integer)
    arguments = rows, memory_rows, observations, action, box, points, costs, memory
    loop, done = engine.iterator(update, *arguments, 0, 0), 0
    for piece in Pace(max(engine.pace.steps // costs.size, 1)).pieces(iterations):
        total += loop(engine.system, *arguments, done, done + piece)
        done += piece
    for lane, path in enumerate(own):
        path.row[:], path.memory_row[:], path.observation[:] = rows[lane], memory_rows[lane], observations[lane]
        path.steps += block * iterations
    return total
