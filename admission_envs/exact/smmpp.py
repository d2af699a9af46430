"""SMMPPAdmission, solved as a chain on (phase, queue length) at the decisions."""

from collections.abc import Callable

import numpy as np
from scipy.special import pdtrc

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.solver import Solver
from admission_envs.exact.chains import UNSETTLED, average_cost, check_size, stationary
from admission_envs.exact.decisions import Process, pruned, solved
from admission_envs.exact.search import descend
from admission_envs.models.smmpp import SMMPPAdmission

MAX_STATES = 6000


def solver(model: SMMPPAdmission, policy: str) -> Solver:
    if model.feedback_delay > 0:
        return Solver("with a feedback_delay the chain must remember the reports in flight; use evaluate")
    if not model.service_times.memoryless:
        return Solver("service_times are not exponential; use evaluate")
    check_size("phases × queue lengths", len(model.arrival_rates) * (model.capacity + 1), MAX_STATES)
    return SMMPPSolver(model, policy)


def _exceeds(counts: Array, mean: float) -> Floats:
    """The chance that a Poisson count exceeds each of `counts`."""
    return np.append(1, pdtrc(np.arange(counts.max() + 1), mean))[counts.clip(-1) + 1]


class SMMPPSolver(Solver):
    """Works with places in the buffer: place j is taken after admission if more than j − queue packets want one.

    A policy is a table `levels[phase, queue]`.
    """

    def __init__(self, model: SMMPPAdmission, policy: str) -> None:
        super().__init__()
        self.model, self.space, self.switching = model, model.policy_class(policy).space, model.switching()
        self.queues, self.places = np.arange(model.capacity + 1), np.arange(model.capacity)
        self.offered = model.period * (model.priority_rate + np.array(model.arrival_rates))
        self._mean_offered = stationary(self.switching) @ self.offered
        ahead = self.places - self.queues[:, None]
        self.is_new = ahead >= 0
        self.by_priority = _exceeds(ahead, model.period * model.priority_rate)
        self.by_either = np.array([_exceeds(ahead, mean) for mean in self.offered])
        # From each length after admission, to each length a period later.
        at_most = _exceeds(-ahead - 1, model.period * model.service_rate)
        self.service = np.diff(at_most, prepend=0, append=1)

    def cost(self, theta: Floats) -> float:
        return self._evaluate(theta[:, None] + 0 * self.queues)[0]

    def optimum(self) -> Floats:
        return descend(self.cost, self.space, self._best_levels()[2])

    def lower_bound(self) -> float:
        return self._best_levels()[0]

    def mdp(self) -> MDP:
        seen = self._observations()
        check_size("states² × actions", len(seen) ** 2 * len(self.queues), 4e8)
        transitions, costs = [], []
        for level in self.queues:
            moves, cost = self._chain(self.places < level)
            transitions.append(pruned(moves))
            costs.append(cost / self._mean_offered)
        process, states = Process(transitions, np.column_stack(costs)), {"queue": seen[:, 0], "phase": seen[:, 1]}
        return solved(process, states, seen, self.queues.copy(), self._best_levels()[1])

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        return self._evaluate(policy(self._observations()).reshape(len(self.offered), -1))[0]

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        chances = policy(self._observations()).reshape(len(self.offered), len(self.queues), -1)
        return self._evaluate_open(1 - chances.cumsum(axis=2)[..., :-1])[0]

    def _observations(self) -> Array:
        phase, queue = np.indices((len(self.offered), len(self.queues)))
        return np.column_stack([queue.ravel(), phase.ravel()])

    def _evaluate(self, levels: Array) -> tuple[float, Floats]:
        return self._evaluate_open(self.places < levels[..., None])

    def _evaluate_open(self, is_open: Array) -> tuple[float, Floats]:
        mean, bias = average_cost(*self._chain(is_open))
        return max(mean, 0) / self._mean_offered, bias.reshape(len(self.offered), -1)

    def _chain(self, is_open: Array) -> tuple[Floats, Floats]:
        """`is_open[phase, queue, place]` is the chance that best-effort packets may take the place."""
        taken, refusal = is_open * self.by_either + (1 - is_open) * self.by_priority, self.model.rejection_cost
        costs = (taken * self.is_new) @ (self.places - refusal) + refusal * self.offered[:, None]
        next_queue = -np.diff(taken, prepend=1, append=0) @ self.service
        return np.einsum("pqr,ps->pqsr", next_queue, self.switching).reshape(costs.size, costs.size), costs.ravel()

    def _best_levels(self) -> tuple[float, Array, Floats]:
        """Policy iteration. Also gives, for each phase, the first place that is not worth filling."""
        levels = np.zeros((len(self.offered), len(self.queues)), int)
        for _ in range(200):
            cost, bias = self._evaluate(levels)
            loss = self.places - self.model.rejection_cost + np.diff(self.switching @ bias @ self.service.T)
            by_level = np.cumsum((self.by_either - self.by_priority) * loss[:, None], axis=2)
            by_level = np.pad(by_level, ((0, 0), (0, 0), (1, 0)))
            present = np.take_along_axis(by_level, levels[..., None], axis=2)[..., 0]
            improves = by_level.min(axis=2) < present - 1e-11 * (1 + self.model.rejection_cost)
            if not improves.any():
                return cost, levels, np.pad(loss >= 0, ((0, 0), (0, 1)), constant_values=True).argmax(axis=1)
            levels = np.where(improves, by_level.argmin(axis=2), levels)
        raise NoExactSolution(UNSETTLED)
