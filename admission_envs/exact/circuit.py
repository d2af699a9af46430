"""CircuitAdmission: Erlang's formula, the product form, and the Markov decision process of a small network."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.programs import minimize_separable
from admission_envs.core.solver import Solver
from admission_envs.exact.chains import TOLERANCE, UNSETTLED, average_cost_of_lattice, check_size
from admission_envs.exact.decisions import at_arrivals, jump_to, solved
from admission_envs.models.circuit import CircuitAdmission

MAX_STATES, MAX_DECISION_STATES = 10**6, 10**5


def erlang_b(loads: Floats, most: int) -> Floats:
    """The blocking probability of each load (rows), with 0 to `most` servers (columns)."""
    blocking = np.ones((len(loads), most + 1))
    for servers in range(1, most + 1):
        overflow = loads * blocking[:, servers - 1]
        blocking[:, servers] = overflow / (servers + overflow)
    return blocking


class CircuitSolver(Solver):
    def __init__(self, model: CircuitAdmission, policy: str) -> None:
        super().__init__()
        self.model, self.partitioned, self.space = model, policy == "threshold", model.policy_class(policy).space
        self.matrix, self.capacities, self.loads = model.matrix(), model.capacities(), model.by_circuit("loads")
        self.prices = self.loads * model.by_circuit("weights") / self.loads.sum()

    def cost(self, theta: Floats) -> float:
        if self.partitioned:  # Limits that fit into every node make each circuit a loss system of its own.
            return self.prices @ erlang_b(self.loads, int(theta.max()))[np.arange(len(theta)), theta.astype(int)]
        return self._product_form(np.all(self._limited_counts[:, : len(theta)] <= theta, axis=1))

    def optimum(self) -> Floats:
        if not len(self.space):
            return np.zeros(0)
        if not self.partitioned:
            return self._best_limits()
        costs = self.prices[:, None] * erlang_b(self.loads, int(self.space.high.max()))
        theta = self.space.low
        # Erlang's formula is convex. The second round resolves costs that the first one's tolerance hides.
        ceiling = np.inf
        for _ in range(2):
            low = np.minimum((costs > ceiling).sum(axis=1), theta)
            steps = [np.diff(row[int(a) : int(b) + 1]) for row, a, b in zip(costs, low, self.space.high, strict=True)]
            theta = min(theta, minimize_separable(self.space, low, steps), key=self.cost)
            ceiling = self.cost(theta) * (1 + 1e-9)
        return theta

    def lower_bound(self) -> float:
        return max(self._best_table()[0] - TOLERANCE * self.prices.sum(), 0)

    def mdp(self) -> MDP:
        admit, (size, circuits) = self._best_table()[1], self._states.shape
        check_size("states × circuits²", size * circuits**2, 2e7)
        fits, here = self._next.ravel() >= 0, np.arange(size).repeat(circuits)
        below, circuit = np.nonzero(self._next >= 0)
        above = self._next[below, circuit]
        endings = sparse.csr_array((1.0 * self._states[above, circuit], (above, below)), shape=(size, size))
        # A state holds the circuit of the next call, which is drawn when the last one is decided.
        draw = sparse.kron(sparse.eye_array(size), np.tile(self.loads / self.loads.sum(), (circuits, 1)), format="csr")
        jumps = [jump_to(circuits * after) @ draw for after in (here, np.where(fits, self._next.ravel(), here))]
        weights, rate = np.tile(self.model.by_circuit("weights"), size), self.loads.sum()
        between = sparse.kron(endings, sparse.eye_array(circuits), format="csr")
        costs = np.column_stack([weights, weights * ~fits])
        process = at_arrivals(between, np.full(len(here), rate), jumps, costs, rate)
        seen = self._observations(self._states)
        states = {"circuit": seen[:, 0]} | {f"calls on circuit {each}": seen[:, 3 + each] for each in range(circuits)}
        return solved(process, states, seen, np.arange(2), admit, average_cost_of_lattice)

    def _best_table(self) -> tuple[float, Array]:
        """Policy iteration."""
        admit = self._successors(MAX_DECISION_STATES) >= 0
        for _ in range(100):
            cost, bias = self._evaluate(admit)
            gain = self.model.by_circuit("weights") - (bias[self._next] - bias[:, None])
            better = (self._next >= 0) & np.where(abs(gain) < 1e-8 * self.prices.sum(), admit, gain > 0)
            if (better == admit).all():
                return cost, admit
            admit = better
        raise NoExactSolution(UNSETTLED)

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        return self._cost_of(lambda observations: policy(observations)[:, 0] > 0)

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        return self._cost_of(lambda observations: policy(observations)[:, 1])

    def _cost_of(self, chance_to_admit: Callable[[Array], Array]) -> float:
        fits = self._successors(MAX_DECISION_STATES) >= 0
        parts = np.array_split(self._states, 1 + fits.size * len(self.loads) // 10**7)  # To bound the memory.
        admit = np.concatenate([chance_to_admit(self._observations(part)) for part in parts])
        return self._evaluate(admit.reshape(fits.shape) * fits)[0]

    def _observations(self, states: Array) -> Array:
        """A row for each state and the circuit of the call that finds it."""
        circuits, free = len(self.loads), self.capacities - states @ self.matrix.T
        room = np.column_stack([free[:, route > 0].min(axis=1) for route in self.matrix.T])
        own = np.tile(np.arange(circuits), len(states)), states.ravel(), room.ravel()
        return np.column_stack([*own, states.repeat(circuits, axis=0)])

    @cached_property
    def _states(self) -> Array:
        """Every feasible row of counts, in lexicographic order."""
        states = np.zeros((1, 0), np.int64)
        for circuit, route in enumerate(self.matrix.T):
            used = states @ self.matrix[route > 0, :circuit].T
            counts = (self.capacities[route > 0] - used).min(axis=1).astype(int) + 1
            check_size("the number of states", counts.sum(), min(MAX_STATES, 2e7 / len(self.loads)))
            own = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            states = np.column_stack([np.repeat(states, counts, axis=0), own])
        return states

    @cached_property
    def _next(self) -> Array:
        """By state and circuit, the state after one more call, or −1. Adding a call keeps the states' order."""
        following = np.full(self._states.shape, -1)
        full = self._states @ self.matrix.T >= self.capacities
        for circuit, route in enumerate(self.matrix.T):
            following[~full[:, route > 0].any(axis=1), circuit] = np.flatnonzero(self._states[:, circuit])
        return following

    @cached_property
    def _limited_counts(self) -> Array:
        """What each entry of a coordinate-convex θ limits, by state."""
        pairs = self.model.pairs() if len(self.space) else np.zeros((0, 2), int)
        check_size("states × limits", len(self._states) * len(pairs), 5e7)
        return np.hstack([self._states, self._states[:, pairs[:, 0]] + self._states[:, pairs[:, 1]]])

    @cached_property
    def _log_weights(self) -> Floats:
        return (xlogy(self._states, self.loads) - gammaln(self._states + 1)).sum(axis=1)

    def _product_form(self, allowed: Array) -> float:
        weights = np.exp(self._log_weights[allowed] - self._log_weights[allowed].max())
        blocked = ~np.append(allowed, False)[self._next[allowed]]
        return weights @ blocked @ self.prices / weights.sum()

    def _best_limits(self) -> Floats:
        """Tries every distinct set of states that limits can carve out, each held as the bits of an integer."""
        check_size("the number of states for a search over coordinate-convex limits", len(self._states), 400)
        sets: dict[int, tuple[int, ...]] = {-1: ()}
        for counts, high in zip(self._limited_counts.T, self.space.high.astype(int), strict=True):
            cuts = [sum(1 << int(state) for state in np.flatnonzero(counts <= limit)) for limit in range(high + 1)]
            sets = {kept & cut: (*theta, limit) for kept, theta in sets.items() for limit, cut in enumerate(cuts)}
            check_size("the number of coordinate-convex policies", len(sets), 10**5)
        return min((np.array(theta, float) for theta in sets.values()), key=self.cost)

    def _successors(self, limit: int) -> Array:
        if not self.model.call_lengths.memoryless:
            raise NoExactSolution("only limits on the counts have an exact cost when call_lengths are not exponential")
        check_size("the number of states", len(self._states), limit)
        return self._next

    def _evaluate(self, admit: Array) -> tuple[float, Floats]:
        size, (state, circuit) = len(self._states), np.nonzero(self._next >= 0)
        above = self._next[state, circuit]
        rates = np.append(admit[state, circuit] * self.loads[circuit], self._states[above, circuit])
        moves = sparse.csr_array((rates, (np.append(state, above), np.append(above, state))), shape=(size, size))
        costs = (1 - admit) @ self.prices
        cost, bias = average_cost_of_lattice(moves, costs)
        return max(cost, 0), bias * self.loads.sum()
