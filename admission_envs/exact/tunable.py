"""The two tunable systems, by the formulas of Pollaczek and Khinchine and of Jackson."""

import math

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.solver import Solver
from admission_envs.core.space import ParameterSpace
from admission_envs.models.feedback_queues import FeedbackQueues
from admission_envs.models.tunable_queue import TunableQueue


def queue_solver(model: TunableQueue, policy: str) -> Solver:
    if not model.interarrival_times.memoryless:
        return Solver("interarrival_times are not exponential; use evaluate")
    space, squared_cv = model.policy_class(policy).space, model.service_times.squared_cv
    return TunedServers([model.arrival_rate], [model.peak_rate], [model.best_setting], squared_cv, space)


def feedback_solver(model: FeedbackQueues, policy: str) -> Solver:
    if not model.service_times.memoryless:
        return Solver("service_times are not exponential; use evaluate")
    flows = np.linalg.solve(np.array([[1, -model.feedback_share], [-1, 1]]), np.array(model.arrival_rates))
    return TunedServers(flows, model.peak_rates, model.best_settings, 1, model.policy_class(policy).space)


class TunedServers(Solver):
    """Servers that each behave as an M/G/1 queue. No policy beats serving as fast as possible."""

    def __init__(
        self, flows: ArrayLike, peaks: ArrayLike, best: ArrayLike, squared_cv: float, space: ParameterSpace
    ) -> None:
        super().__init__("settings that follow the observation make a chain with no closed form; use evaluate_policy")
        self.flows, self.peaks, self.best = np.array(flows), np.array(peaks), np.array(best)
        self.squared_cv, self.space = squared_cv, space

    def cost(self, theta: Floats) -> float:
        service = (1 + abs(theta - self.best)) / self.peaks
        load = self.flows * service
        if (load >= 1).any():
            return math.inf
        return (service * (1 + load * (1 + self.squared_cv) / (2 * (1 - load)))).sum()

    def optimum(self) -> Floats:
        return self.space.project(self.best)

    def mdp(self) -> MDP:
        raise NoExactSolution("no finite decision process: the bound is that of always serving as fast as possible")

    def lower_bound(self) -> float:
        return self.cost(self.optimum())
