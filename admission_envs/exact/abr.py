"""ABRFlowControl, solved as a chain on (queue length, last background phase) at the commands."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, pdtrc, xlogy

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.core.solver import Solver
from admission_envs.exact.birth_death import laws_after, values_before
from admission_envs.exact.chains import UNSETTLED, average_cost, check_size, cost_bias_and_law, stationary
from admission_envs.exact.decisions import Process, solved
from admission_envs.exact.search import polish
from admission_envs.models.abr import ABRFlowControl

NEGLIGIBLE = 1e-14
MAX_LENGTH = 2**13
_NUDGE = 1e-5
GRID = 59  # Rates.


def solver(model: ABRFlowControl, policy: str) -> Solver:
    if model.delays().any():
        return Solver("with a delay the chain must remember the commands in flight; use evaluate")
    if not model.service_times.memoryless:
        return Solver("service_times are not exponential; use evaluate")
    return ABRSolver(model, policy)


def _tail_length(mean: float) -> int:
    counts = np.arange(int(mean + 9 * math.sqrt(mean)) + 20)
    return int(np.argmax(pdtrc(counts, mean) < NEGLIGIBLE)) + 1


class ABRSolver(Solver):
    """A policy is a table `rates[queue, phase]`, which ends at the length where the queue is cut off."""

    def __init__(self, model: ABRFlowControl, policy: str) -> None:
        super().__init__()
        self.model, self.space, self.switching = model, model.policy_class(policy).space, model.switching()
        self.background = np.array(model.background_rates)
        self.phases, self.periods = len(self.background), model.periods_a_step
        self.spare_rate = model.service_rate - stationary(self.switching) @ self.background
        self.reach_down = _tail_length(model.service_rate * model.feedback_period)
        self.reach_up = _tail_length((model.max_rate + self.background.max()) * model.feedback_period)
        self.first_top = min(
            int(model.target + max(6, len(self.space) / 2) * model.band) + self.reach_up + 32, model.capacity
        )
        work = self.first_top * (self.reach_up + self.reach_down) ** 2 * self.phases**2
        check_size("queue lengths × (phases × events in a step)²", work, 4e9)
        check_size("the number of periods in a feedback_period", model.periods_a_step, 200)
        self._reach = lru_cache(maxsize=2**12)(self._reach)  # type: ignore[method-assign]
        self._ticking = lru_cache(maxsize=2**12)(self._ticking)  # type: ignore[method-assign]
        self._step = lru_cache(maxsize=2**14)(self._step)  # type: ignore[method-assign]

    def cost(self, theta: Floats) -> float:
        # An unstable queue lives at the top of its buffer, and one that is just balanced is spread evenly over it.
        drift = theta[-1] - self.spare_rate
        height = 0.5 if abs(drift) < 1e-12 else float(drift > 0)
        return self._checked_cost(lambda queues: theta[self._levels(queues, len(theta))], height)

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        low, high = self.model.min_rate, self.model.max_rate
        return self._checked_cost(lambda queues: low + (policy(queues[:, None])[:, 0] + 1) / 2 * (high - low))

    def optimum(self) -> Floats:
        size, spare = len(self.space), self.spare_rate
        starts = [spare * (scale + slope * np.linspace(1, -1, size)) for scale in (0.5, 0.85) for slope in (0, 0.5, 1)]
        top = self.first_top
        for _ in range(3):  # Search on a queue cut short, which unstable trials cannot lengthen, and then check.
            levels = self._levels(np.arange(top + 1), size)
            cost_and_slopes = partial(self._cost_and_slopes, levels)
            starts = [polish(cost_and_slopes, self.space, starts)]
            if math.isclose(self._evaluate(starts[0][levels])[0], self.cost(starts[0]), rel_tol=1e-7):
                break
            top = min(4 * top, self.model.capacity)
        return starts[0]

    def _cost_and_slopes(self, levels: Array, theta: Floats) -> tuple[float, Floats]:
        """By the policy-gradient theorem: each state's share of time, times the slope of its lookahead."""
        moves, costs = self._chain(np.tile(theta[levels, None], self.phases))
        cost, bias, law = cost_bias_and_law(moves, costs)
        above, below = np.split(self._lookahead(np.append(theta + _NUDGE, theta - _NUDGE), bias), 2)
        own = levels.repeat(self.phases) == np.arange(len(theta))[:, None]
        return cost, (own * (above - below) / (2 * _NUDGE)) @ law

    def lower_bound(self) -> float:
        best = self._best_rates()
        return self._checked_cost(lambda queues: best[queues.clip(max=len(best) - 1)])

    def mdp(self) -> MDP:
        """The queue is cut off where the best policy never takes it. The actions are a grid, and its rates."""
        model, best = self.model, self._best_rates()
        rates = np.union1d(np.linspace(model.min_rate, model.max_rate, GRID), best)
        transitions, costs = zip(*(self._chain(np.full(best.shape, rate)) for rate in rates), strict=True)
        queue, phase = (each.ravel() for each in np.indices(best.shape))
        actions = (2 * (rates - model.min_rate) / (model.max_rate - model.min_rate) - 1).astype(np.float32)[:, None]
        process, states = Process(transitions, np.column_stack(costs)), {"queue": queue, "last phase": phase}
        return solved(process, states, queue[:, None], actions, np.searchsorted(rates, best))

    def _best_rates(self) -> Floats:
        """Policy iteration, with each state's best rate read off a spline through a grid of rates."""
        model, top = self.model, min(self.first_top + self.reach_up, self.model.capacity)
        grid, fine = (np.linspace(model.min_rate, model.max_rate, count) for count in (GRID, 2901))
        rates, previous = np.full((top + 1, self.phases), model.min_rate), math.inf
        for _ in range(50):
            cost, bias = self._evaluate(rates)
            if cost > previous * (1 - 1e-9):
                if (rates[top - self.reach_up :] > model.min_rate).any() and top < model.capacity:
                    raise NoExactSolution(UNSETTLED)
                return rates
            values = CubicSpline(grid, self._lookahead(grid, bias))(fine)
            rates, previous = fine[values.argmin(axis=0)].reshape(rates.shape), cost
        raise NoExactSolution(UNSETTLED)

    def _levels(self, queues: Array, count: int) -> Array:
        target, band = self.model.target, self.model.band
        lower_edges = target - band * np.arange((count - 1) // 2, 0, -1)
        upper_edges = target + band * np.arange(1, count // 2 + 1)
        return np.searchsorted(lower_edges, queues, "right") + np.searchsorted(upper_edges, queues, "left")

    def _checked_cost(self, rates_at: Callable[[Array], Floats], height: float = 0) -> float:
        """The cost, on a queue long enough that doubling it changes nothing. Each place cut off adds `height`."""
        top, previous = self.first_top, math.inf
        while True:
            cost = self._evaluate(rates_at(np.arange(top + 1)))[0] + height * (self.model.capacity - top)
            if top == self.model.capacity or math.isclose(cost, previous, rel_tol=1e-6 if height else 1e-8):
                return cost
            if top > MAX_LENGTH or top * (self.reach_up + self.reach_down) * self.phases**2 > 2e6:
                raise NoExactSolution(
                    f"no exact cost: the queue is nearly balanced, or unstable, and passes {top // 2:,}; "
                    "use evaluate, or a smaller capacity"
                )
            top, previous = min(2 * top, self.model.capacity), cost

    def _evaluate(self, rates: Floats) -> tuple[float, Floats]:
        by_phase = np.broadcast_to(rates.reshape(len(rates), -1), (len(rates), self.phases))
        return average_cost(*self._chain(by_phase))

    def _chain(self, rates: Floats) -> tuple[sparse.csr_array, Floats]:
        top, rows, columns, costs = len(rates) - 1, [], [], []
        far = int(self.model.target) + 1 + self.reach_down
        for queue, by_phase in enumerate(rates.tolist()):
            # Far from the target and from both ends, a step is the same wherever it starts.
            shift = 0 if queue < far else queue - far
            for phase, rate in enumerate(by_phase):
                near_top = queue + self._reach(rate) >= top
                first, laws, cost = self._step(queue - shift, rate, top - shift if near_top else -1)
                rows.append(laws[phase])
                columns.append((first + shift) * self.phases)
                costs.append(cost[phase] + shift)
        sizes = np.array([len(row) for row in rows])
        ends = np.cumsum(sizes)
        indices = np.repeat(columns - ends + sizes, sizes) + np.arange(ends[-1])
        moves = sparse.csr_array((np.concatenate(rows), indices, np.append(0, ends)), shape=(rates.size, rates.size))
        moves.data[moves.data < NEGLIGIBLE * 1e-3] = 0
        moves.eliminate_zeros()
        return moves, np.array(costs)

    def _step(self, queue: int, rate: float, top: int) -> tuple[int, Floats, Floats]:
        """By last phase: the law of (length, phase) after a step, on the lengths from the first result; its cost."""
        model, phases = self.model, self.phases
        reach = self._reach(rate)
        first, last = max(queue - self.reach_down, 0), queue + reach if top < 0 else min(queue + reach, top)
        laws, costs = np.zeros((phases, phases, last - first + 1)), np.zeros(phases)
        laws[:, :, queue - first] = np.eye(phases)
        prices = abs(np.arange(first, last + 1) - model.target) / self.periods
        ends, work = (first == 0, last == top), np.zeros((3, max(laws.shape) + 2))
        laws_after()(laws, costs, self.periods, ends, prices, self.switching.T.copy(), *self._ticking(rate), work)
        return first, laws.transpose(0, 2, 1).reshape(phases, -1), costs

    def _reach(self, rate: float) -> int:
        """How far the queue can rise in a step."""
        return min(_tail_length((rate + self.background.max()) * self.model.feedback_period), self.reach_up)

    def _ticking(self, rate: float) -> tuple[Floats, float, Floats]:
        """The chance of a rise at a tick by phase, that of a fall, and the law of the number of ticks in a period."""
        total = rate + self.background.max() + self.model.service_rate
        mean = total * self.model.period
        counts = np.arange(_tail_length(mean))
        ticks = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
        return (rate + self.background) / total, self.model.service_rate / total, ticks

    def _lookahead(self, rates: Floats, bias: Floats) -> Floats:
        """For each rate and state, a step's cost plus the bias that follows. Going backward serves all at once."""
        ups, downs, laws = zip(*map(self._ticking, rates.tolist()), strict=True)
        longest = max(map(len, laws))
        ticks = np.array([np.pad(law, (0, longest - len(law))) for law in laws]).repeat(self.phases, axis=0)
        values = np.tile(bias.reshape(-1, self.phases).T, (len(rates), 1, 1))
        prices = abs(np.arange(values.shape[2]) - self.model.target) / self.periods
        for _ in range(self.periods):
            rows = np.ascontiguousarray((values + prices).reshape(len(ticks), -1))
            values_before()(rows, np.ravel(ups), np.repeat(downs, self.phases), ticks, np.zeros((2, len(prices) + 2)))
            values = self.switching @ rows.reshape(values.shape)
        return values.transpose(0, 2, 1).reshape(len(rates), -1)
