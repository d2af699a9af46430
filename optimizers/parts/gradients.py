"""Gradient estimators. Each says where to run its paths, and what gradient their costs imply."""

from collections import deque
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from admission_envs import ParameterSpace
from admission_envs.core.arrays import Floats


class Stencil(Protocol):
    paths: int

    def points(self, theta: Floats) -> Floats:
        """One row for each path."""

    def gradient(self, costs: Floats) -> Floats:
        """From the paths' costs at the last points."""


class Simultaneous:
    """Spall's two-sided difference along a vector of signs."""

    paths = 2

    def __init__(self, delta: float | Floats, signs: Iterator[Floats]) -> None:
        self.delta, self.signs = delta, signs

    def points(self, theta: Floats) -> Floats:
        self.shift = self.delta * next(self.signs)
        return np.array([theta - self.shift, theta + self.shift])

    def gradient(self, costs: Floats) -> Floats:
        return (costs[1] - costs[0]) / 2 / self.shift


class Forward:
    """One-sided differences in every coordinate. Where the point above would pass `high`, the one below serves."""

    def __init__(self, delta: float | Floats, size: int, high: float | Floats = np.inf) -> None:
        self.delta, self.high, self.paths = delta, high, size + 1
        self.axes = np.vstack([np.zeros(size), np.eye(size)])

    def points(self, theta: Floats) -> Floats:
        self.shift = np.where(theta + self.delta <= self.high, self.delta, -self.delta)
        return theta + self.axes * self.shift

    def gradient(self, costs: Floats) -> Floats:
        return (costs[1:] - costs[0]) / self.shift


class Cyclic:
    """A one-sided difference in each coordinate in turn."""

    paths = 2

    def __init__(self, delta: float | Floats, size: int) -> None:
        self.delta, self.axis = delta, np.eye(size)[-1]

    def points(self, theta: Floats) -> Floats:
        self.axis = np.roll(self.axis, 1)
        return np.array([theta, theta + self.delta * self.axis])

    def gradient(self, costs: Floats) -> Floats:
        return (costs[1] - costs[0]) / self.delta * self.axis


class Smoothed:
    """The gradient of the cost smoothed by a Gaussian, from one path."""

    paths = 1

    def __init__(self, width: float | Floats, rng: np.random.Generator) -> None:
        self.width, self.rng = width, rng

    def points(self, theta: Floats) -> Floats:
        self.noise = self.rng.standard_normal(len(theta))
        return (theta + self.width * self.noise)[None]

    def gradient(self, costs: Floats) -> Floats:
        return costs[0] * self.noise / self.width


class Correlation:
    """The change in cost times the change in θ over `lag` iterations, which has the gradient's sign on average.

    Nothing correlates until θ has moved, so the first `lag` iterations only try points around it.
    """

    paths = 1

    def __init__(self, lag: int, delta: Floats, signs: Iterator[Floats]) -> None:
        self.lag, self.delta, self.signs = lag, delta, signs
        self.past: deque[tuple[Floats, float]] = deque()

    def points(self, theta: Floats) -> Floats:
        self.point = theta + self.delta * next(self.signs) if len(self.past) < self.lag else theta
        return self.point[None]

    def gradient(self, costs: Floats) -> Floats:
        self.past.append((self.point, costs[0]))
        point, cost = self.past.popleft() if len(self.past) > self.lag else self.past[-1]
        return (costs[0] - cost) * (self.point - point)


def felt(delta: float | Floats, space: ParameterSpace) -> Floats:
    """A perturbation that survives rounding: at least 1 for an integer parameter."""
    return np.maximum(delta, np.where(space.integers, 1, 1e-12))
