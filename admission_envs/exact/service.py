"""ServiceAdmission, solved as a continuous-time chain on (who is in the system, phase)."""

import itertools
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.solver import Solver
from admission_envs.exact.chains import UNSETTLED, average_cost, average_cost_of_lattice, check_size, stationary
from admission_envs.exact.decisions import at_arrivals, jump_to, solved
from admission_envs.exact.occupancy import Occupancy, by_mix, by_total
from admission_envs.exact.search import descend
from admission_envs.models.service import ServiceAdmission

_LIMITS = ("class-limits", "single-limit")


def solver(model: ServiceAdmission, policy: str) -> Solver:
    if model.trace is not None:
        return Solver("the traffic is a trace; use evaluate")
    if not (model.interarrival_times.memoryless and model.service_times.memoryless):
        return Solver("interarrival_times and service_times are not both exponential; use evaluate")
    return ServiceSolver(model, policy)


class ServiceSolver(Solver):
    """A policy is a table of the chance to `admit[state, phase, class]`."""

    def __init__(self, model: ServiceAdmission, policy: str) -> None:
        super().__init__("an adaptive controller has memory; use evaluate")
        self.model, self.policy, self.switching = model, policy, model.switching()
        self.values, self.rates = model.by_class("values"), np.outer(model.loads, model.by_class("arrival_rates"))
        self.mean_rate = stationary(self.switching) @ self.rates.sum(axis=1)
        self._occupancy = lru_cache(maxsize=8)(self._occupancy)  # type: ignore[method-assign]

    def cost(self, theta: Floats) -> float:
        if self.policy not in _LIMITS:
            return super().cost(theta)
        occupancy = self._occupancy(int(theta.max()))
        return self._evaluate(occupancy, occupancy.total[:, None, None] < theta)[0]

    def optimum(self) -> Floats:
        """From the best single limit, and from the limits that the best policy keeps in each phase."""
        if self.policy not in _LIMITS:
            return super().optimum()
        space, total = self.model.policy_class(self.policy).space, self._whole.total
        by_phase = ((total + 1)[:, None, None] * self._best_table[1]).max(axis=0).astype(float)
        trials = np.unique([*by_phase.ravel(), *np.linspace(0, by_phase.max(), 9).round()])
        starts = [np.full(len(space), min(trials, key=lambda limit: self.cost(np.array([limit]))))]
        if len(space) > 1:
            starts += sorted(np.unique(by_phase, axis=0), key=self.cost)[:2]
        return min((self._descend(descend(self.cost, space, start)) for start in starts), key=self.cost)

    def _descend(self, theta: Floats) -> Floats:
        """Limits that are close hide each other's effect, so neighbours in their order are also moved together."""
        space = self.model.policy_class(self.policy).space
        while True:
            order, trials = np.argsort(theta, kind="stable"), [theta]
            for first, (up, down) in itertools.product(range(len(theta) - 1), [(1, 1), (-1, -1), (1, -1), (-1, 1)]):
                trials.append(theta.copy())
                trials[-1][order[first : first + 2]] += up, down
            best = min((space.project(trial).astype(float) for trial in trials), key=self.cost)
            if self.cost(best) >= self.cost(theta) * (1 - 1e-12):
                return theta
            theta = descend(self.cost, space, best)

    def lower_bound(self) -> float:
        return self._best_table[0]

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        return self._cost_of(policy(self._observations())[:, 0] > 0)

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        return self._cost_of(policy(self._observations())[:, 1])

    def mdp(self) -> MDP:
        whole, (phases, classes) = self._whole, self.rates.shape
        check_size("states × classes", len(whole.total) * phases * classes**2, 2e7)
        state, phase, kind = (each.ravel() for each in np.indices((len(whole.total), phases, classes)))
        after = whole.after[state, kind]
        # A state holds the class of the next request, which is drawn when the last one is decided.
        chances = np.tile(self.rates.sum(axis=0) / self.rates.sum(), (classes, 1))
        draw = sparse.kron(sparse.eye_array(len(whole.total) * phases), chances, format="csr")
        targets = state, np.where(after >= 0, after, state)
        jumps = [jump_to((target * phases + phase) * classes) @ draw for target in targets]
        between = sparse.kron(self._between(whole), sparse.eye_array(classes), format="csr")
        costs = np.column_stack([self.values[kind], np.where(after >= 0, whole.price[state, kind], self.values[kind])])
        process = at_arrivals(between, self.rates.sum(axis=1)[phase], jumps, costs, self.mean_rate)
        mixes = {f"of class {each}": counts for each, counts in enumerate(whole.by_class[state].T)}
        states = {"in the system": whole.total[state], "class": kind, **mixes, "phase": phase}
        seen = self._observations()[state * classes + kind]
        return solved(process, states, seen, np.arange(2), self._best_table[1], self._evaluator(whole))

    def _occupancy(self, top: int) -> Occupancy:
        model = self.model
        check_size("levels × phases × (phases + classes)", top * len(self.rates) * sum(self.rates.shape), 2e7)
        if len(set(model.mean_durations)) == 1:
            return by_total(model, top)
        if top > model.workers:
            raise NoExactSolution(
                "no exact cost: mean_durations differ and requests can wait, so the chain must remember their order; "
                "use evaluate, or a capacity of at most workers"
            )
        occupancy = by_mix(model, top)
        check_size("mixes of classes × phases", len(occupancy.total) * len(self.rates), 2e5)
        return occupancy

    @property
    def _whole(self) -> Occupancy:
        return self._occupancy(self.model.capacity)

    def _observations(self) -> Array:
        """A row for each state and the class of the request that finds it."""
        whole = self._whole
        state, kind = (each.ravel() for each in np.indices(whole.after.shape))
        return np.column_stack([whole.total[state], kind, whole.by_class[state]])

    def _cost_of(self, chances: Array) -> float:
        return self._evaluate(self._whole, chances.reshape(-1, 1, len(self.values)))[0]

    def _between(self, occupancy: Occupancy) -> sparse.csr_array:
        """The rates of all but arrivals."""
        return sparse.kronsum(sparse.csr_array(self.switching), occupancy.endings, format="csr")

    def _evaluator(self, occupancy: Occupancy) -> Callable[..., tuple[float, Floats]]:
        is_thin = not occupancy.by_class.size or len(occupancy.total) * len(self.rates) <= 3000
        return average_cost if is_thin else average_cost_of_lattice

    def _evaluate(self, occupancy: Occupancy, admit: Array) -> tuple[float, Floats]:
        """The cost an arrival, and the bias by state and phase."""
        phases, admitted = len(self.rates), admit * (occupancy.after >= 0)[:, None] * self.rates
        state, phase, kind = np.nonzero(admitted)
        ends, size = (state * phases + phase, occupancy.after[state, kind] * phases + phase), admitted[..., 0].size
        moves = self._between(occupancy) + sparse.csr_array((admitted[state, phase, kind], ends), shape=(size, size))
        costs = (admitted * occupancy.price[:, None] + (self.rates - admitted) * self.values).sum(axis=2)
        per_second, bias = self._evaluator(occupancy)(moves, costs.ravel())
        return max(per_second, 0) / self.mean_rate, bias.reshape(costs.shape)

    @cached_property
    def _best_table(self) -> tuple[float, Array]:
        """Policy iteration, from admitting while a worker is free."""
        whole = self._whole
        has_room = np.broadcast_to((whole.after >= 0)[:, None], (len(whole.total), *self.rates.shape))
        admit = has_room & (whole.total < self.model.workers)[:, None, None]
        for _ in range(500):
            cost, bias = self._evaluate(whole, admit)
            burden = bias[whole.after].transpose(0, 2, 1) - bias[..., None]
            gain = self.values - whole.price[:, None] - burden
            better = has_room & np.where(abs(gain) <= 1e-9 * self.values.max(), admit, gain > 0)
            if (better == admit).all():
                return cost, admit
            admit = better
        raise NoExactSolution(UNSETTLED)
