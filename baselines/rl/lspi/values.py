"""The critic for any model: least-squares temporal differences of the relative value.

An action costs its immediate cost, plus the value of the state that it shifts to. All actions thus share one value
function, and every step teaches them all. It is a smooth curve for each quantity, with coarser ones by category.
"""

import numpy as np
from scipy.linalg import block_diag

from admission_envs.core.arrays import Floats, Ints
from baselines.rl.lspi.basis import Curve, by_group
from baselines.rl.lspi.effects import COARSE_SPACING, KNOT_SPACING, Effects
from baselines.rl.lspi.policy import Masks, Tables

_ITERATIONS = 2
_ROUGH, _BY_CATEGORY, _UNEXPLAINED = 100.0, 30.0, 10.0  # Penalties, in steps of evidence.


class Values:
    def __init__(self, effects: Effects) -> None:
        self._effects, spans = effects, list(zip(effects.features, effects.tops, strict=True))
        self._fine = [Curve.over(*span, KNOT_SPACING * (2 if place else 1)) for place, span in enumerate(spans)]
        self._coarse = [Curve.over(*span, COARSE_SPACING) for span in spans]

    def improved(self, tables: Tables, masks: Masks) -> Tables:
        """The policy after some rounds of policy iteration."""
        effects, visits = self._effects, self._effects.visits
        columns, states = self._columns(visits.states, visits.actions), np.arange(len(visits.observations))
        own, leading = columns.T @ (columns * visits.counts[:, None]) + self._penalty(), visits.following.T @ columns
        surprise = columns.T @ (visits.costs - visits.counts * effects.cost(visits.states, visits.actions))
        for _ in range(_ITERATIONS):
            chosen = tables.best_allowed(visits.observations, masks)
            following = self._columns(states, chosen)
            following[:, 0] = 0  # The first weight is the average cost, which no next state takes back.
            weights = np.linalg.solve(own - leading.T @ following, surprise + leading.T @ effects.cost(states, chosen))
            tables = self._tabulated(tables, weights)
        return tables

    def _columns(self, states: Ints, actions: Ints) -> Floats:
        effects, kinds, one = self._effects, self._effects.kinds[states], np.ones((len(states), 1))
        after = (effects.values[states] + effects.shifts[actions, kinds]).T
        columns = [one, *(curve(values) for curve, values in zip(self._fine, after, strict=True))]
        if effects.is_lasting:
            coarse = [curve(values) for curve, values in zip(self._coarse, after, strict=True)]
            columns.append(by_group(kinds, effects.categories, np.hstack([one, *coarse])))
        # What an action does besides its shifts.
        pairs = by_group(actions * effects.categories + kinds, effects.actions * effects.categories)
        return np.hstack([*columns, pairs[:, effects.categories :]])

    def _penalty(self) -> Floats:
        effects = self._effects
        blocks = [
            _ROUGH * curve.roughness() + 0.1 * curve.steepness() + (1 if place else 1e-3) * np.eye(len(curve.knots))
            for place, curve in enumerate(self._fine)
        ]
        by_category = [1e-3] + [_BY_CATEGORY] * sum(len(curve.knots) for curve in self._coarse)
        ridge = by_category * effects.is_lasting * effects.categories
        return block_diag(0, *blocks, np.diag(ridge + [_UNEXPLAINED] * (effects.actions - 1) * effects.categories))

    def _tabulated(self, tables: Tables, weights: Floats) -> Tables:
        effects, categories, grids = self._effects, self._effects.categories, self._effects.grids()
        coarse_sizes = [1, *(len(curve.knots) for curve in self._coarse)]
        sizes = [1, *(len(curve.knots) for curve in self._fine), effects.is_lasting * categories * sum(coarse_sizes)]
        _, *fine, by_category, unexplained = np.split(weights, np.cumsum(sizes))
        by_category = by_category if effects.is_lasting else np.zeros(categories * sum(coarse_sizes))
        coarse = np.split(by_category.reshape(categories, -1), np.cumsum(coarse_sizes[:-1]), axis=1)[1:]

        extra = np.zeros((effects.actions, categories, *grids.shape))
        for action, own in enumerate(unexplained.reshape(-1, categories), 1):
            extra[action, :, 0] = effects.extra_cost(action, grids[0]) + own[:, None]
            for place, grid in enumerate(grids):
                for shift in np.unique(effects.shifts[action, :, place]):
                    kinds = effects.shifts[action, :, place] == shift
                    extra[action, kinds, place] += self._fine[place].rise(grid, shift) @ fine[place]
                    extra[action, kinds, place] += coarse[place][kinds] @ self._coarse[place].rise(grid, shift).T
        if effects.actions == 2 and (effects.shifts[1, :, 0] > 0).all():
            return tables.with_limits(extra[1], grids)
        return tables._replace(extra=extra, spacings=grids[:, 1].copy())
