"""What a sample path is: one continuing run of a system, under whatever θ it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import whole
from admission_envs.core.space import ParameterSpace

MAX_LISTED_COSTS = 10**8


class Sensitivity(NamedTuple):
    """One block of a path: its mean cost, and the slopes of that cost on either side of each parameter.

    For an integer parameter they are J(θ) − J(θ − 1) and J(θ + 1) − J(θ). A slope that does not exist is NaN.
    """

    cost: float
    left: Floats
    right: Floats
    steps: int


class SamplePath(ABC):
    """A continuing run of the system. Its state carries over between calls, whatever θ each one uses."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self.steps = 0

    def run(self, theta: ArrayLike, steps: int) -> float:
        """The mean cost of the next `steps` steps under θ."""
        steps = whole("steps", steps)
        total = self._advance(self.space.check(theta), steps, None)
        self.steps += steps
        return total / steps

    def costs(self, theta: ArrayLike, steps: int) -> Floats:
        """The cost of each of the next `steps` steps under θ."""
        costs = np.empty(whole("steps", steps, most=MAX_LISTED_COSTS))
        self._advance(self.space.check(theta), len(costs), costs)
        self.steps += len(costs)
        return costs

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        """Run `steps` steps and estimate the slopes from them; with `cycle`, stop when the path regenerates."""
        raise ValueError("this problem offers no one-path sensitivities")

    def change(self, **settings: Any) -> None:
        """Carry on from the present state with other settings, such as a higher load."""
        raise ValueError("this problem's settings cannot be changed on a running path")

    @abstractmethod
    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        """Run checked arguments, fill `costs` if given, and return the total cost."""

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        """A function that gives the metrics of the steps between this call and its own."""
        return dict
