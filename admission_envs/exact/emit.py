"""EMITAdmission, solved at the admissions.

The number left waiting in the controller is a chain of its own. Given that chain, the main queue is of GI/M/1
type, so its law is matrix-geometric and needs no truncation.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, pdtrc, xlogy

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.solver import Solver
from admission_envs.exact.chains import UNSETTLED, stationary
from admission_envs.exact.search import polish
from admission_envs.models.emit import EMITAdmission


def solver(model: EMITAdmission, policy: str) -> Solver:
    if not (model.interarrival_times.memoryless and model.service_times.memoryless):
        return Solver("interarrival_times and service_times are not both exponential; use evaluate")
    return EMITSolver(model, policy)


def _poisson(counts: Array, means: Array) -> Floats:
    return np.exp(xlogy(counts.clip(0), means) - means - gammaln(counts.clip(0) + 1)) * (counts >= 0)


class EMITSolver(Solver):
    def __init__(self, model: EMITAdmission, policy: str) -> None:
        super().__init__("the best policy depends on the whole past, since the main queue is hidden")
        self.model, self.space = model, model.policy_class(policy).space

    def cost(self, theta: Floats) -> float:
        return self._cost(lambda backlogs: theta[backlogs.clip(max=len(theta)) - 1])

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        return self._cost(lambda backlogs: (policy(backlogs[:, None])[:, 0] + 1) / 2 * self.model.max_gap)

    def optimum(self) -> Floats:
        if self.model.arrival_rate >= self.model.service_rate:
            raise NoExactSolution("no optimum: arrival_rate is not below service_rate, so every policy costs infinity")
        return polish(self.cost, self.space, [share * self.space.high for share in (0, 0.2, 0.4, 0.6, 0.75, 0.87)])

    def _cost(self, gap_at: Callable[[Array], Floats]) -> float:
        model, arrival = self.model, self.model.arrival_rate
        if arrival >= model.service_rate:
            return math.inf
        # Gaps are at most 0.95 of the mean interarrival time, so the backlog's tail falls at least as e^(−n/10).
        waiting = np.arange(400)
        gaps = gap_at(waiting.clip(1))
        law = stationary(self._backlog_moves(gaps))
        size = max(2, int(np.argmax(np.cumsum(law[::-1])[::-1] < 1e-12)) or len(law))
        waiting, gaps = waiting[:size], gaps[:size]
        moves = self._backlog_moves(gaps)
        law = stationary(moves)

        rate_matrix = self._rate_matrix(moves, gaps)
        found = law @ np.linalg.solve(np.eye(size) - rate_matrix, rate_matrix.sum(axis=1))
        wait = law @ (waiting * gaps + arrival * gaps**2 / 2)  # Little's law, for the time between admissions.
        return float(wait + model.holding_cost * (found + 1) / model.service_rate)

    def _backlog_moves(self, gaps: Floats) -> Floats:
        waiting = np.arange(len(gaps))
        moves = _poisson(waiting - waiting[:, None] + 1, self.model.arrival_rate * gaps[:, None])
        moves[0, 0] += math.exp(-self.model.arrival_rate * gaps[0])  # Nobody came in time: the next goes straight in.
        moves[:, -1] += 1 - moves.sum(axis=1)
        return moves

    def _rate_matrix(self, moves: Floats, gaps: Floats) -> Floats:
        """The least solution of R = Σ R^k A_k, where A_k moves the backlog while k services are offered."""
        arrival, service, size = self.model.arrival_rate, self.model.service_rate, len(gaps)
        counts = np.arange(int(service * gaps.max() + 9 * math.sqrt(service * gaps.max())) + 20)
        if len(counts) > 2000:
            raise NoExactSolution(UNSETTLED)
        counts = counts[: int(np.argmax(pdtrc(counts, service * gaps.max()) < 1e-15)) + 2]
        services = _poisson(counts[:, None], service * gaps)
        idle = math.exp(-arrival * gaps[0])
        timed = moves - np.diag(np.append(idle, np.zeros(size - 1)))
        identity, rates = np.eye(size), np.zeros((size, size))
        for _ in range(int(min(2e11 / (len(counts) * size**3), 10**5))):
            # After an idle gap, the wait for the next arrival offers a geometric number of services more.
            late = idle * arrival * np.linalg.solve((arrival + service) * identity - service * rates, identity[0])
            terms = timed * services[:, :, None]
            terms[:, :, 0] += services[:, :1] * late
            higher = terms[-1]
            for term in terms[-2:0:-1]:
                higher = rates @ higher + term
            rates, previous = np.linalg.solve((identity - higher).T, terms[0].T).T, rates
            if abs(rates - previous).max() < 1e-13:
                return rates
        raise NoExactSolution(UNSETTLED)
