"""The normal distribution of CMA-ES, after Hansen, "The CMA evolution strategy: a tutorial", in unit coordinates.

It is written here because the surface reshapes it and offers it points, which libraries do not allow.
"""

import math

import numpy as np

from admission_envs.core.arrays import Floats

NARROWEST, WIDEST = 1e-9, 0.4


class Cloud:
    """Points are `centre + z @ axes`, for standard normal z."""

    def __init__(self, centre: Floats, spread: float, count: int) -> None:
        size = len(centre)
        self.centre, self.spread, self.count, self.covariance = centre, spread, count, np.eye(size)
        self.weights = math.log(count / 2 + 0.5) - np.log(np.arange(1, count // 2 + 1))
        self.weights /= self.weights.sum()
        self.parents = parents = 1 / float(self.weights @ self.weights)
        self.path, self.path_rate = np.zeros(size), (4 + parents / size) / (size + 4 + 2 * parents / size)
        self.drift, self.drift_rate = np.zeros(size), (parents + 2) / (size + parents + 5)
        self.rank_one = 2 / ((size + 1.3) ** 2 + parents)
        self.rank_many = min(1 - self.rank_one, 2 * (parents - 1.75 + 1 / parents) / ((size + 2) ** 2 + parents))
        self.usual_length = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
        self._find_axes()

    def sample(self, rng: np.random.Generator, guess: Floats | None) -> Floats:
        """A generation. Its first point lies toward `guess`, no further off than the others may be."""
        normals = rng.standard_normal((self.count, len(self.centre)))
        if guess is not None:
            toward = self.standardized(guess)
            normals[0] = toward / max(float(np.linalg.norm(toward)) / (self.usual_length + 2), 1)
        return self.centre + normals @ self.axes

    def deviations(self) -> Floats:
        return self.spread * np.sqrt(np.diag(self.covariance))

    def standardized(self, points: Floats) -> Floats:
        return (points - self.centre) @ self.inverse

    def update(self, points: Floats, costs: Floats) -> None:
        order = np.argsort(costs, kind="stable")
        parents = points[order[: len(self.weights)]]
        moves, centre = (parents - self.centre) / self.spread, self.weights @ parents
        self.drift = self._cumulated(self.drift, self.drift_rate, self.standardized(centre))
        self.path = self._cumulated(self.path, self.path_rate, self.weights @ moves)
        self.covariance *= 1 - self.rank_one - self.rank_many
        self.covariance += (
            self.rank_one * np.outer(self.path, self.path) + self.rank_many * moves.T * self.weights @ moves
        )
        surplus = float(np.linalg.norm(self.drift)) / self.usual_length - 1
        self.spread *= math.exp(min(self.drift_rate / (1 + self.drift_rate) * surplus, 1))
        if costs[order[0]] == costs[order[-2]]:  # A plateau.
            self.spread *= 1.3
        self.centre = centre
        self._find_axes()

    def stretch(self, factors: Floats) -> None:
        """By a symmetric matrix, in standardized coordinates."""
        root = factors @ self.axes / self.spread
        self.covariance = root.T @ root
        self._find_axes()

    def keep_spread(self, least: Floats) -> None:
        if least.any():
            self.covariance += np.diag(((least / self.spread) ** 2 - np.diag(self.covariance)).clip(0))
            self._find_axes()

    def _cumulated(self, path: Floats, rate: float, move: Floats) -> Floats:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self.parents) * move

    def _find_axes(self) -> None:
        variances, vectors = np.linalg.eigh(self.covariance)
        # The spread takes over the covariance's scale, which could otherwise drift until it underflows.
        scale = math.sqrt(variances.max())
        self.covariance, self.path = self.covariance / scale**2, self.path / scale
        self.spread = min(self.spread * scale, WIDEST)
        lengths = self.spread * np.sqrt((variances / scale**2).clip(1e-14))
        self.axes, self.inverse = vectors * lengths @ vectors.T, vectors / lengths @ vectors.T
        self.has_converged = self.spread < NARROWEST
