"""A queue with constant rates over one period, by uniformization: at each tick it rises, falls or stays."""

from collections.abc import Callable
from functools import cache

import numpy as np

from admission_envs.compiler.jit import compiled
from admission_envs.core.arrays import Floats
from admission_envs.core.kernels import kernel


@kernel
def _forward(law: Floats, at_zero: bool, at_top: bool, up: float, down: float, ticks: Floats, work: Floats) -> None:
    """Carry a law through the period. `ticks` are the chances of each number of them."""
    width, now, then = len(law), work[0], work[1]
    for at in range(width):
        now[at + 1], law[at] = law[at], 0.0
    for chance in ticks:
        now[0], now[width + 1] = 0.0, 0.0
        for at in range(width):
            law[at] += chance * now[at + 1]
            then[at + 1] = up * now[at] + (1 - up - down) * now[at + 1] + down * now[at + 2]
        then[1] += down * now[1] * at_zero
        then[width] += up * now[width] * at_top
        now, then = then, now


@kernel
def _mix(table: Floats, weights: Floats, work: Floats) -> None:
    """table = weights @ table"""
    for at in range(table.shape[1]):
        for row in range(len(table)):
            work[2, row] = table[row, at]
        for row in range(len(table)):
            table[row, at] = 0.0
            for other in range(len(table)):
                table[row, at] += weights[row, other] * work[2, other]


def _laws_after(
    laws: Floats,
    costs: Floats,
    periods: int,
    ends: tuple[bool, bool],
    prices: Floats,
    arriving: Floats,
    up: Floats,
    down: float,
    ticks: Floats,
    work: Floats,
) -> None:
    """Carry `laws[start, phase, length]` through the periods, and add up the `prices` of the lengths after each.

    `arriving[phase, earlier phase]` mixes the phases before each period. `ends`: do the lengths reach 0, and the top?
    """
    for start in range(len(laws)):
        for _ in range(periods):
            _mix(laws[start], arriving, work)
            for phase in range(len(up)):
                _forward(laws[start, phase], ends[0], ends[1], up[phase], down, ticks, work)
                for at in range(len(prices)):
                    costs[start] += laws[start, phase, at] * prices[at]


@cache
def laws_after() -> Callable[..., None]:
    cube, table, row = np.zeros((1, 1, 1)), np.zeros((1, 1)), np.zeros(1)
    return compiled(_laws_after, cube, row, 0, (True, True), row, table, row, 0.0, row, table)


def _values_before(values: Floats, up: Floats, down: Floats, ticks: Floats, work: Floats) -> None:
    """Each row becomes the mean of itself a period later, from each length. Each has rates and ticks of its own."""
    width = values.shape[1]
    for row in range(len(values)):
        now, then, rise, fall = work[0], work[1], up[row], down[row]
        for at in range(width):
            now[at + 1], values[row, at] = values[row, at], 0.0
        for chance in ticks[row]:
            now[0], now[width + 1] = now[1], now[width]
            for at in range(width):
                values[row, at] += chance * now[at + 1]
                then[at + 1] = fall * now[at] + (1 - rise - fall) * now[at + 1] + rise * now[at + 2]
            now, then = then, now


@cache
def values_before() -> Callable[..., None]:
    table, row = np.zeros((1, 1)), np.zeros(1)
    return compiled(_values_before, table, row, row, table, table)
