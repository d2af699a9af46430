"""MMPPAdmission, solved as a continuous-time chain on (number in the system, phase)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.solver import Solver
from admission_envs.exact.chains import UNSETTLED, average_cost, check_size, stationary
from admission_envs.exact.decisions import at_arrivals, jump_to, solved
from admission_envs.exact.search import descend
from admission_envs.models.mmpp import MMPPAdmission

MAX_ENTRIES = 2e7  # levels × phases², which the factors' size follows


def solver(model: MMPPAdmission, policy: str) -> Solver:
    if model.feedback_every > 1:
        return Solver("with feedback_every above 1 the chain must remember the last report; use evaluate")
    if not model.service_times.memoryless:
        return Solver("service_times are not exponential; use evaluate")
    return MMPPSolver(model, policy)


class MMPPSolver(Solver):
    """A policy is a table of the chance to `admit[level, phase]`. It stops at a level where all are 0."""

    def __init__(self, model: MMPPAdmission, policy: str) -> None:
        super().__init__()
        self.model, self.space = model, model.policy_class(policy).space
        self.rates, self.switching = np.array(model.arrival_rates), model.switching()
        self.mean_rate = stationary(self.switching) @ self.rates
        self.refusal = model.rejection_costs()

    def cost(self, theta: Floats) -> float:
        return self._evaluate(self._grid(int(theta.max()))[0] < theta)[0]

    def optimum(self) -> Floats:
        if not self.model.observe_phase:
            trials = np.unique(np.geomspace(1, self._best_table(0)[1].sum(axis=0).max() + 1, 8).round())
            return descend(self.cost, self.space, min((self.space.project([t]) for t in trials), key=self.cost))
        admit = self._best_table(int(self.space.low[0]))[1]
        theta = admit.argmin(axis=0).astype(float)
        # A best policy of threshold form, as the convex costs make it, is the best θ with no search.
        return theta if (theta == admit.sum(axis=0)).all() else descend(self.cost, self.space, theta)

    def lower_bound(self) -> float:
        return self._best_table(0)[0]

    def mdp(self) -> MDP:
        capacity, phases = self.model.capacity, len(self.rates)
        level, phase = (each.ravel() for each in self._grid(capacity))
        here, fits, refusal = np.arange(len(level)), level < capacity, self.refusal[phase]
        between = self._moves(np.zeros((capacity + 1, phases)))
        costs = np.column_stack([refusal, np.where(fits, level, refusal)])
        jumps = [jump_to(here), jump_to(here + phases * fits)]
        process = at_arrivals(between, self.rates[phase], jumps, costs, self.mean_rate)
        admit = self._best_table(0)[1]
        guess = np.pad(admit, ((0, capacity + 1 - len(admit)), (0, 0)))
        seen = np.column_stack([level, phase])[:, : 1 + self.model.observe_phase]
        return solved(process, {"queue": level, "phase": phase}, seen, np.arange(2), guess)

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        return self._cost_of(lambda observations: policy(observations) > 0)

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        return self._cost_of(lambda observations: policy(observations)[:, 1])

    def _cost_of(self, chance_to_admit: Callable[[Array], Array]) -> float:
        top = 0
        while True:
            top = min(max(512, 4 * top), self.model.capacity)
            level, phase = self._grid(top)
            observations = np.column_stack([level.ravel(), phase.ravel()])[:, : 1 + self.model.observe_phase]
            admit = chance_to_admit(observations).reshape(level.shape) * (level < self.model.capacity)
            closed = ~admit.any(axis=1)
            if closed.any():
                return self._evaluate(admit[: closed.argmax() + 1])[0]

    def _grid(self, top: int) -> Array:
        check_size("levels × phases²", (top + 1) * len(self.rates) ** 2, MAX_ENTRIES)
        check_size("the number of states", (top + 1) * len(self.rates), 2e6)
        return np.indices((top + 1, len(self.rates)))

    def _moves(self, admit: Array) -> sparse.csr_array:
        levels, phases = admit.shape
        moves = sparse.kron(sparse.eye_array(levels), sparse.csr_array(self.switching), format="csr")
        if levels > 1:
            up, down = (admit * self.rates)[:-1].ravel(), np.full((levels - 1) * phases, self.model.service_rate)
            moves = moves + sparse.diags_array([up, down], offsets=[phases, -phases])
        return moves

    def _evaluate(self, admit: Array) -> tuple[float, Floats]:
        per_arrival = admit * np.arange(len(admit))[:, None] + (1 - admit) * self.refusal
        per_time, bias = average_cost(self._moves(admit), (per_arrival * self.rates).ravel())
        return max(per_time, 0) / self.mean_rate, bias.reshape(admit.shape)

    def _best_table(self, floor: int) -> tuple[float, Array]:
        """Policy iteration among the policies that admit below `floor`, on more levels until none is missed."""
        top = min(floor + 64, self.model.capacity)
        admit = self._grid(top)[0] < floor
        for _ in range(500):
            cost, bias = self._evaluate(admit)
            level = self._grid(top)[0]
            gain = self.refusal - level - np.diff(bias, axis=0, append=np.inf)
            better = np.where(abs(gain) < 1e-9 * (1 + self.refusal), admit, gain > 0) | (level < floor)
            if (better != admit).any():
                admit = better
            elif top < self.model.capacity and admit[-2].any():
                top = min(2 * top, self.model.capacity)
                admit = np.pad(admit, ((0, top + 1 - len(admit)), (0, 0)))
            else:
                return cost, admit
        raise NoExactSolution(UNSETTLED)
