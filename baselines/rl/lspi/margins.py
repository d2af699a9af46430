"""The critic for one queue: least-squares temporal differences of what one more job costs.

Beside the real queue runs an imagined one with one job more. At each step it pays the slope of the cost. The two
become one when it serves a job more, or when it alone is at the limit and refuses. The sum is the margin, and a job is
worth admitting while the margin is below the cost of refusing it.

Differences of values would give the same in the end, if the observation told all. But where it hides a burst of load,
they blame the long queue for the burst that caused it, and the limits come out far too low.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import isotonic_regression

from admission_envs.core.arrays import Floats, Ints
from baselines.rl.lspi.basis import Curve, by_group
from baselines.rl.lspi.effects import COARSE_SPACING, KNOT_SPACING, Effects
from baselines.rl.lspi.policy import Masks, Tables

_ITERATIONS = 3
_FAR = 0.1  # If the table's last margin is below this share of the cost of refusing, its end is no limit.
_ROUGH_STEP, _ROUGH_MARGIN, _BY_CATEGORY = 1e4, 1.0, 1.0  # Penalties, in steps of evidence.


class Margins:
    def __init__(self, effects: Effects) -> None:
        self._effects, visits, span = effects, effects.visits, (effects.features[0], effects.tops[0] + 1)
        self._fine, self._coarse = Curve.over(*span, KNOT_SPACING), Curve.over(*span, COARSE_SPACING)
        self._kinds, self._after = effects.kinds[visits.states], effects.values[visits.states, 0] + visits.actions

        kinds = by_group(self._kinds, effects.categories)
        levels = kinds if effects.is_lasting else np.ones((len(kinds), 1))
        slopes, others = self._regressed(visits.costs, np.hstack([levels, kinds * (1 - visits.actions)[:, None]]))
        self._slopes, self._refusals = slopes.clip(0), others[-effects.categories :]

        served = self._after * visits.counts - visits.following @ effects.values[:, 0]
        self._staying = 1 - self._falling(self._regressed(served, levels)[0]).clip(0, 1)

    def _regressed(self, sums: Floats, others: Floats) -> tuple[Floats, Floats]:
        """By row, the slope of a mean in the queue's length. Then the weights of the other columns."""
        columns, knots = np.hstack([self._fine(self._after), others]), len(self._fine.knots)
        gram = columns.T @ (columns * self._effects.visits.counts[:, None]) + 1e-3 * np.eye(columns.shape[1])
        gram[:knots, :knots] += _ROUGH_STEP * (self._fine.roughness() + 0.01 * self._fine.steepness())
        weights = np.linalg.solve(gram, columns.T @ sums)
        return self._fine.rise(self._after, 1) @ weights[:knots], weights[knots:]

    def _falling(self, chances: Floats) -> Floats:
        """The longer the queue, the less likely is one more job to find a server idle."""
        _, first, groups = np.unique(self._after, return_index=True, return_inverse=True)
        counts = np.bincount(groups, self._effects.visits.counts)
        return isotonic_regression(chances[first], weights=counts, increasing=False).x[groups]

    def improved(self, tables: Tables, masks: Masks) -> Tables:
        """The policy after some rounds of policy iteration."""
        effects, visits, grids = self._effects, self._effects.visits, self._effects.grids()
        columns = self._columns(self._kinds, self._after)
        own = columns.T @ (columns * visits.counts[:, None]) + self._penalty()
        paid = columns.T @ (self._slopes * visits.counts)
        leading = visits.following.T @ (columns * self._staying[:, None])
        longer = visits.observations.copy()
        longer[:, tables.quantities[0]] = np.minimum(effects.values[:, 0] + 1, effects.features[0].high)
        fine, coarse = self._fine.rise(grids[0], 1), self._coarse.rise(grids[0], 1)

        for _ in range(_ITERATIONS):
            admits = tables.best_allowed(visits.observations, masks)
            merges = admits > tables.best_allowed(longer, masks)
            following = self._columns(effects.kinds, effects.values[:, 0] + admits) * ~merges[:, None]
            target = paid + leading.T @ (merges * self._refusals[effects.kinds])
            shared, by_category = np.split(np.linalg.solve(own - leading.T @ following, target), [fine.shape[1]])
            extra = fine @ shared - self._refusals[:, None]
            extra += by_category.reshape(effects.categories, -1) @ coarse.T if effects.is_lasting else 0
            tables = tables.with_limits(extra[:, None], grids)
            is_far = tables.extra[1, :, 0, -2] < (_FAR - 1) * self._refusals
            tables.extra[1, is_far, 0, -1] = tables.extra[1, is_far, 0, -2]
        return tables

    def _columns(self, kinds: Ints, lengths: Floats) -> Floats:
        shared = self._fine.rise(lengths, 1)
        if not self._effects.is_lasting:
            return shared
        return np.hstack([shared, by_group(kinds, self._effects.categories, self._coarse.rise(lengths, 1))])

    def _penalty(self) -> Floats:
        by_category = self._effects.is_lasting * self._effects.categories * len(self._coarse.knots)
        shared = _ROUGH_MARGIN * self._fine.roughness() + 1e-6 * np.eye(len(self._fine.knots))
        return block_diag(shared, _BY_CATEGORY * np.eye(by_category))
