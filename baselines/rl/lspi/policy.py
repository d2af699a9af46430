"""A policy as tables: each action's extra cost is a sum with a term for each feature, by category."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from admission_envs.compiler.jit import compiled
from admission_envs.core.arrays import Array, Floats, Ints, Streams
from admission_envs.modelling import Feature, kernel, uniform

MOST_CHOICES = 5  # Of more actions than that, it uses some that are evenly spread.
_HOLD = 20  # Steps, on average, for which a shaken limit holds, so that the queue has time to follow it.

Masks = Callable[[Array], Array]  # For rows of observations, which actions are allowed.


class Tables(NamedTuple):
    extra: Floats  # choice × category × quantity × place: its cost over the first choice's
    choices: Ints  # The env's action for each.
    category: Ints  # The place of the category in the observation, if there is one.
    quantities: Ints  # The places of the other features. The first is the one that a limit is on.
    spacings: Floats  # Between a quantity's places in `extra`.

    @classmethod
    def at_first(cls, features: list[Feature], actions: int) -> "Tables":
        """Always the last action."""
        choices = np.unique(np.linspace(0, actions - 1, MOST_CHOICES).round()).astype(np.int64)
        category = np.array([place for place, each in enumerate(features) if each.category][:1], np.int64)
        quantities = np.setdiff1d(np.arange(len(features)), category)
        categories = int(features[category[0]].high) + 1 if len(category) else 1
        extra = np.zeros((len(choices), categories, len(quantities), 1))
        extra[-1] = -1
        return cls(extra, choices, category, quantities, np.ones(len(quantities)))

    def checked(self) -> "Tables":
        """For arrays from a file, since the kernels trust their shapes and indices."""
        kinds = float, np.int64, np.int64, np.int64, float
        own = Tables(*(np.array(each, kind, order="C") for each, kind in zip(self, kinds, strict=True)))
        if not (
            [each.ndim for each in own] == [4, 1, 1, 1, 1]
            and own.extra.size
            and len(own.choices) == len(own.extra)
            and len(own.quantities) == len(own.spacings) == own.extra.shape[2]
            and sorted(places := [*own.category, *own.quantities]) == list(range(len(places)))
            and (own.spacings > 0).all()
        ):
            raise ValueError("its tables do not fit together")
        return own

    def actions(self, observations: Array) -> Array:
        rows, width = np.array(observations, np.float32, ndmin=2), len(self.category) + len(self.quantities)
        if rows.shape[1:] != (width,) or not np.isfinite(rows).all():
            raise ValueError(f"an observation must be {width} finite numbers")
        return self.choices[self.best(rows)].reshape(np.shape(observations)[:-1])

    def with_limits(self, admitting: Floats, grids: Floats) -> "Tables":
        """Of two choices. What is refused at some length is refused at greater ones, as is all beyond the table."""
        extra = np.stack([np.zeros_like(admitting), admitting])
        extra[1, :, 0] = np.maximum.accumulate(extra[1, :, 0], axis=1)
        extra[1, :, 0, -1] = np.inf
        return self._replace(extra=extra, spacings=grids[:, 1].copy())

    def best_allowed(self, observations: Array, masks: Masks) -> Ints:
        """A choice that is not allowed acts as the first."""
        best = self.best(observations)
        return best * masks(observations)[np.arange(len(best)), self.choices[best]]

    def best(self, observations: Array) -> Ints:
        found = np.empty(len(observations), np.int64)
        _compiled_best()(self, np.ascontiguousarray(observations, np.float32), found)
        return found


@kernel
def _best(tables: Tables, observation: Array, factor: float, offset: float) -> int:
    """The first quantity is read as if it were `factor` times as large, and `offset` more."""
    choices, categories, _, places = tables.extra.shape
    kind = min(max(int(observation[tables.category[0]]), 0), categories - 1) if len(tables.category) else 0
    best, least = 0, 0.0
    for choice in range(1, choices):
        total = 0.0
        for quantity in range(len(tables.quantities)):
            place = observation[tables.quantities[quantity]] / tables.spacings[quantity]
            place = place if quantity else place * factor + offset
            total += tables.extra[choice, kind, quantity, int(min(max(place + 0.5, 0), places - 1))]
        if total < least:
            best, least = choice, total
    return best


def _best_of_rows(tables: Tables, observations: Array, found: Ints) -> None:
    for row in range(len(observations)):
        found[row] = _best(tables, observations[row], 1.0, 0.0)


@cache
def _compiled_best() -> Callable[..., None]:
    ints = np.zeros(1, np.int64)
    example = Tables(np.zeros((1, 1, 1, 1)), ints, ints, ints, np.zeros(1))
    return compiled(_best_of_rows, example, np.zeros((1, 1), np.float32), ints)


class Explorer(NamedTuple):
    """It follows the tables with its limits shaken, which is far cheaper than acting at random. That it does seldom."""

    tables: Tables
    jitter: float  # As a share of the limit.
    epsilon: float
    shake: Floats  # The present factor and offset.
    streams: Streams


@kernel
def choose(explorer: Explorer, observation: Array) -> int:
    tables = explorer.tables
    if uniform(explorer.streams, 0) < 1 / _HOLD:
        shake = 2 * uniform(explorer.streams, 0) - 1
        explorer.shake[0], explorer.shake[1] = 1 + explorer.jitter * shake, shake
    if uniform(explorer.streams, 0) < explorer.epsilon:
        return tables.choices[int(uniform(explorer.streams, 0) * len(tables.choices))]
    return tables.choices[_best(tables, observation, explorer.shake[0], explorer.shake[1])]


@kernel
def learn_nothing(explorer: Explorer, action: int, cost: float, observation: Array) -> None:
    pass
