"""A model of the cost that is a sum of parabolas, one for each parameter, in unit coordinates."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Floats
from admission_envs.core.programs import minimize_separable
from optimizers.auto.probes import BATCHES, Round

MEMORY = 0.9  # The weight that a round keeps with each later one, since the other parameters move meanwhile.
DOUBT = 1.1  # A slope of this many standard errors is half believed.
_TINY = 1e-300


class Parabolas(NamedTuple):
    """Each parameter's slope at `unit`, its curvature, and the slope's standard error."""

    unit: Floats
    slope: Floats
    curvature: Floats
    error: Floats

    @classmethod
    def fit(cls, rounds: Sequence[Round], centre: Floats, unit: Floats) -> Self:
        """A chord of a parabola has the slope of its midpoint, so fit a line through the chords of all rounds.

        Chords that reach beyond the last round's probes around `centre` count for little. Each batch is fitted by
        itself, which gives the error.
        """
        positions = np.array([each.positions for each in rounds]) - centre[:, None]  # round × parameter × 3
        spans, middles = np.diff(positions), (positions[..., 1:] + positions[..., :-1]) / 2
        chords = np.diff([each.costs for each in rounds], axis=2) / np.where(spans > 0, spans, np.inf)[..., None]

        extent = abs(middles) + spans / 2
        probed = extent[-1].max(axis=1) + 1e-12
        steps = np.array([each.steps * MEMORY**age for age, each in enumerate(reversed(rounds))])[::-1]
        weights = steps[:, None, None] * spans**2 * np.exp(-8 * (extent / probed[:, None] - 1).clip(0, 9) ** 2)
        weights /= weights.sum(axis=(0, 2), keepdims=True) + _TINY

        mean = (weights * middles).sum(axis=(0, 2))
        offsets = middles - mean[:, None]
        spread = (weights * offsets**2).sum(axis=(0, 2)) + (1e-4 * probed) ** 2
        curvatures = np.einsum("rpc,rpcb->pb", weights * offsets, chords) / spread[:, None]
        slopes = np.einsum("rpc,rpcb->pb", weights, chords) - curvatures * mean[:, None]
        curvature = curvatures.mean(axis=1).clip(0)
        slope = slopes.mean(axis=1) + curvature * (unit - centre)
        return cls(unit, slope, curvature, slopes.std(axis=1, ddof=1) / np.sqrt(BATCHES) + _TINY)

    def clarity(self, reach: Floats) -> Floats:
        """How far the slope at the edge of `reach` stands out, in standard errors."""
        return np.minimum(abs(self.slope) + self.curvature * reach, 1e6 * self.error) / self.error

    def lowest(self, space: ParameterSpace, reach: Floats) -> Floats:
        """The model's feasible minimum within `reach`. Noise alone moves it little."""
        curvature = np.maximum(self.curvature, self.error / reach)
        if space.constrained and space.integer:
            return self._lowest_integer(space, reach, curvature)
        evidence = (np.minimum(abs(self.slope), 1e6 * self.error) / self.error) ** 4
        slope = self.slope * evidence / (evidence + DOUBT**4)
        if space.constrained:
            return self._along_constraints(space, reach, slope, curvature)
        return np.clip(self.unit - slope / np.maximum(curvature, abs(slope) / reach), 0, space.high > space.low)

    def _along_constraints(self, space: ParameterSpace, reach: Floats, slope: Floats, curvature: Floats) -> Floats:
        """A projected gradient step, as long as the sharpest parabola allows, cut back to within `reach`."""
        theta = space.from_unit(self.unit)
        scales = (space.from_unit(self.unit + 1e-6) - space.from_unit(self.unit - 1e-6)).clip(1e-100) / 2e-6
        rate = 1 / (np.maximum(curvature, abs(slope)) / scales**2)[space.high > space.low].max(initial=_TINY)
        move = space.project(theta - rate * slope / scales) - theta
        return space.to_unit(theta + move / max((abs(move) / scales / reach).max(), 1))

    def _lowest_integer(self, space: ParameterSpace, reach: Floats, curvature: Floats) -> Floats:
        here = np.rint(space.from_unit(self.unit))
        low = np.rint(space.from_unit(self.unit - reach)).clip(here - 256, here - 1).clip(space.low)
        high = np.rint(space.from_unit(self.unit + reach)).clip(here + 1, here + 256).clip(max=space.high)
        offsets = space.to_unit(np.minimum(low + np.arange((high - low).max() + 1)[:, None], high)) - self.unit
        rises = np.diff(self.slope * offsets + curvature * offsets**2 / 2, axis=0).T
        increments = [each[: int(count)] for each, count in zip(rises, high - low, strict=True)]
        return space.to_unit(minimize_separable(space, low, increments))
