"""The functions that costs and values are sums of."""

from typing import NamedTuple

import numpy as np

from admission_envs.core.arrays import Floats, Ints
from admission_envs.modelling import Feature


class Curve(NamedTuple):
    """Functions of one quantity whose slope is straight between knots. Each weight is the slope at a knot."""

    knots: Floats

    @classmethod
    def over(cls, feature: Feature, top: float, spacing: float) -> "Curve":
        """From 0 to `top`, with knots about `spacing` apart on the feature's own scale."""
        low, high = np.arcsinh((np.array([0, max(top, 1e-9)]) - feature.centre) / feature.unit)
        return cls(feature.centre + feature.unit * np.sinh(np.linspace(low, high, int((high - low) / spacing) + 2)))

    def __call__(self, values: Floats) -> Floats:
        """The first and last pieces go on for ever."""
        widths = np.diff(self.knots)
        along = values[:, None] - self.knots[:-1]
        along[:, :-1] = np.minimum(along[:, :-1], widths[:-1])
        along[:, 1:] = np.maximum(along[:, 1:], 0)
        rising, columns = along**2 / (2 * widths), np.zeros((len(values), len(self.knots)))
        columns[:, :-1] = along - rising
        columns[:, 1:] += rising
        return columns

    def rise(self, values: Floats, shift: float) -> Floats:
        return self(values + shift) - self(values)

    def steepness(self) -> Floats:
        """The sum of squares by which each slope differs from the next."""
        steps = np.diff(np.eye(len(self.knots)), axis=0)
        return steps.T @ steps

    def roughness(self) -> Floats:
        """The sum of squares by which each slope lies off the line between its neighbours."""
        widths, inner = np.diff(self.knots), np.arange(len(self.knots) - 2)
        share, rows = widths[:-1] / (widths[:-1] + widths[1:]), np.zeros((len(inner), len(self.knots)))
        rows[inner, inner], rows[inner, inner + 1], rows[inner, inner + 2] = share - 1, 1, -share
        return rows.T @ rows


def by_group(groups: Ints, count: int, columns: Floats | None = None) -> Floats:
    """A copy of the columns, or of a constant, for each group. It is zero in the rows of the others."""
    spread = np.zeros((len(groups), count, 1 if columns is None else columns.shape[1]))
    spread[np.arange(len(groups)), groups] = 1 if columns is None else columns
    return spread.reshape(len(groups), -1)
