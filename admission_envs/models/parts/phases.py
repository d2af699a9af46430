"""Checks and long-run shares for the Markov chains that modulate traffic."""

from collections.abc import Sequence

import numpy as np

from admission_envs.modelling import Floats, at_most

MAX_PHASES = 200
# The generator of Bhatnagar and Kowshik's setting 1.
FIVE_PHASES = (
    (-0.9, 0.2, 0.3, 0.1, 0.3),
    (0.3, -0.7, 0.1, 0.2, 0.1),
    (0.6, 0.2, -0.9, 0.0, 0.1),
    (0.4, 0.5, 0.3, -1.3, 0.1),
    (0.2, 0.6, 0.3, 0.8, -1.9),
)


def checked_generator(name: str, rows: Sequence[Sequence[float]], phases: int) -> Floats:
    """A matrix of switching rates, with its diagonal made exact."""
    matrix = _square(name, rows, phases)
    rates = matrix - np.diag(matrix.diagonal())
    if (rates < 0).any():
        raise ValueError(f"{name} has a negative rate off its diagonal, in row {np.argmax((rates < 0).any(axis=1))}")
    _check_sums(name, matrix, 0, 1e-6 * rates.sum(axis=1))
    return _connected(name, rates - np.diag(rates.sum(axis=1)))


def checked_transitions(name: str, rows: Sequence[Sequence[float]], phases: int) -> Floats:
    """A matrix of switching probabilities, with its row sums made exact."""
    matrix = _square(name, rows, phases)
    _check_sums(name, matrix, 1, np.full(phases, 1e-6))
    return _connected(name, matrix / matrix.sum(axis=1, keepdims=True))


def shares(matrix: Floats) -> Floats:
    """The long-run share of time in each phase, from a generator or a transition matrix."""
    rates = matrix - np.diag(matrix.diagonal())
    balance = (rates - np.diag(rates.sum(axis=1))).T / (rates.max() or 1)
    balance[-1] = 1
    return np.linalg.solve(balance, np.eye(len(matrix))[-1]).clip(0)


def _square(name: str, rows: Sequence[Sequence[float]], phases: int) -> Floats:
    at_most("the number of phases", phases, MAX_PHASES)
    if len(rows) != phases or any(len(row) != phases for row in rows):
        raise ValueError(f"{name} must be {phases} × {phases}, a row and a column for each of the rates")
    return np.array(rows, float)


def _check_sums(name: str, matrix: Floats, total: int, tolerances: Floats) -> None:
    for index, (found, tolerance) in enumerate(zip(matrix.sum(axis=1), tolerances, strict=True)):
        if abs(found - total) > tolerance:
            raise ValueError(
                f"each row of {name} must sum to {'one' if total else 'zero'}; row {index} sums to {found:g}"
            )


def _connected(name: str, matrix: Floats) -> Floats:
    reach = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        reach = reach.astype(float) @ reach > 0
    if not reach.all():
        source, goal = np.argwhere(~reach)[0]
        raise ValueError(f"{name} never leads from phase {source} to phase {goal}; every phase must reach every other")
    return matrix


def equal_transitions(phases: int) -> tuple[tuple[float, ...], ...]:
    """Each period's phase is drawn afresh, all of them equally likely."""
    return ((1 / phases,) * phases,) * phases if phases <= MAX_PHASES else ()


def longest_absence(matrix: Floats) -> float:
    """The mean time between entries into the phase that is entered least often, of those with a share that matters."""
    share, leaving = shares(matrix), matrix.sum(axis=1) - matrix.diagonal()
    entries = (share * leaving)[share > 1e-7]
    return 1 / entries.min() if entries.min() > 0 else 0.0
