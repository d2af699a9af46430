"""Recursions with blocks so short that Python between them would take most of the time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.core.pace import Pace
from admission_envs.core.path import SamplePath
from admission_envs.views.model_path import ModelPath


def iterate(
    paths: Sequence[SamplePath], update: Callable[..., None], memory: Any, points: Floats, block: int, iterations: int
) -> float:
    """Run each path for `block` steps at the feasible θ nearest its row of `points`, then call `update`; repeat.

    `update(memory, iteration, costs, points)` is a kernel that reads each step's cost and writes the next points.
    On a model's own paths and a box of parameters the whole loop is compiled. Elsewhere it runs in Python.
    Returns the total cost.
    """
    space, costs = paths[0].space, np.empty((len(paths), block))
    points = np.array(points, float).reshape(len(paths), len(space))
    total, own = 0.0, [path for path in paths if type(path) is ModelPath]
    if space.constrained or len(own) < len(paths):
        for iteration in range(iterations):
            costs[:] = [path.costs(space.project(point), block) for path, point in zip(paths, points, strict=True)]
            total += costs.sum()
            update(memory, iteration, costs, points)
        return total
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
