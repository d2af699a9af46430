"""What an action does at once, by regression: its cost, and how it shifts each quantity."""

import numpy as np

from admission_envs.core.arrays import Floats, Ints
from admission_envs.modelling import Feature
from baselines.rl.lspi.basis import Curve, by_group
from baselines.rl.lspi.memory import Visits
from baselines.rl.lspi.policy import Tables

KNOT_SPACING, COARSE_SPACING = 0.4, 2.0
_REACH = 1.3  # A limit may lie so many times beyond the most that has been seen.
_MOST_PLACES = 2048
_DIFFERS = 6  # The mean square, in standard errors, beyond which categories do not share one shift.


class Effects:
    def __init__(self, features: list[Feature], tables: Tables, visits: Visits) -> None:
        self.visits, (self.actions, self.categories) = visits, tables.extra.shape[:2]
        seen = visits.observations
        self.kinds = seen[:, tables.category[0]].astype(int) if len(tables.category) else np.zeros(len(seen), int)
        self.values = seen[:, tables.quantities]
        self.whole, self.tops = (self.values == np.rint(self.values)).all(axis=0), self.values.max(axis=0)
        self.features = [features[place] for place in tables.quantities]
        self._curve = Curve.over(self.features[0], self.tops[0], KNOT_SPACING)(self.values[:, 0])

        columns = self._columns(visits.states, visits.actions)
        gram = columns.T @ (columns * visits.counts[:, None]) + 1e-4 * np.eye(columns.shape[1])
        self._weights = np.linalg.solve(gram, columns.T @ visits.costs)
        self.shifts, self.is_lasting = self._shifts(columns, gram), self._is_lasting()

    @property
    def is_one_queue(self) -> bool:
        """Whether there is one count, to which the second of two actions adds one."""
        return self.actions == 2 and self.whole.tolist() == [True] and bool((self.shifts[1] == 1).all())

    def grids(self) -> Floats:
        """For each quantity, the evenly spaced values at which a policy is tabulated."""
        reach = self.tops * _REACH + 2 * self.whole
        spacings = np.where(self.whole & (reach <= _MOST_PLACES), 1, reach.clip(1e-9) / 256)
        return spacings[:, None] * np.arange(int((reach / spacings).max()) + 2)

    def _columns(self, states: Ints, actions: Ints) -> Floats:
        """For each action but the first, a cost by category and a slope. Then what all actions share."""
        kinds, values = by_group(self.kinds[states], self.categories), self.values[states]
        acting = by_group(actions, self.actions, np.hstack([kinds, values[:, :1]]))
        return np.hstack([acting[:, self.categories + 1 :], kinds, self._curve[states], values[:, 1:]])

    def cost(self, states: Ints, actions: Ints) -> Floats:
        return self._columns(states, actions) @ self._weights

    def extra_cost(self, action: int, first_quantity: Floats) -> Floats:
        """Over that of action 0, by category and value of the first quantity."""
        own = self._weights[(action - 1) * (self.categories + 1) : action * (self.categories + 1)]
        return own[:-1, None] + own[-1] * first_quantity

    def _shifts(self, columns: Floats, gram: Floats) -> Floats:
        """By action, category and quantity, against action 0. A quantity of whole numbers shifts by whole numbers."""
        visits, shape = self.visits, (self.actions - 1, self.categories, -1)
        values, moves, counts = self.values[visits.states], visits.following, visits.counts[:, None]
        following = moves @ self.values
        variance = (moves @ self.values**2 - 2 * values * following + values**2 * counts).sum(axis=0) / counts.sum()

        kept = np.ones(len(gram), bool)
        kept[self.categories : (self.actions - 1) * (self.categories + 1) : self.categories + 1] = False  # The slopes.
        inverse = np.linalg.inv(gram[kept][:, kept])[: shape[0] * shape[1]]
        own = (inverse @ (columns.T @ (following - values * counts))[kept]).reshape(shape)
        precision = 1 / (inverse.diagonal().reshape(shape) * (variance.clip(0) + 1e-9))
        pooled = (own * precision).sum(axis=1, keepdims=True) / precision.sum(axis=1, keepdims=True)
        differs = ((own - pooled) ** 2 * precision).mean(axis=1, keepdims=True) > _DIFFERS
        differs[..., 0] = False
        shifts = np.where(differs, own, pooled)
        # Part of what is admitted leaves before the next step, so a shift of one is measured as less.
        steps = np.sign(shifts) * (abs(shifts) > 0.35) * np.maximum(1, np.floor(abs(shifts) + 0.2))
        return np.concatenate([np.zeros_like(shifts[:1]), np.where(self.whole, steps, shifts)])

    def _is_lasting(self) -> bool:
        """Whether the category tells of the future, as a phase does, or only of this step, as a request's class."""
        kinds = by_group(self.kinds, self.categories)
        pairs = kinds[self.visits.states].T @ (self.visits.following @ kinds)
        expected = np.outer(pairs.sum(axis=1), pairs.sum(axis=0)) / pairs.sum()
        chi_square = ((pairs - expected) ** 2 / expected.clip(1)).sum()
        return self.categories > 1 and bool(chi_square > 3 * self.categories**2 + 20 or len(self.whole) > 1)
