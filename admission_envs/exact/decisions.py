"""Building and solving the finite decision processes that `problem.mdp()` gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP
from admission_envs.exact.chains import UNSETTLED, average_cost

MAX_EMBEDDED = 4000  # States. From one arrival to the next a system can fall to any lower state, so the matrix fills.
NEGLIGIBLE = 1e-17

Evaluator = Callable[[Any, Floats], tuple[float, Floats]]


class Process(NamedTuple):
    transitions: Sequence[Any]
    costs: Floats
    uniformized: bool = False


def at_arrivals(between: Any, rates: Floats, jumps: Sequence[Any], costs: Floats, mean_rate: float) -> Process:
    """The process of a system in continuous time that decides at each arrival.

    `between` holds the rates of the other events, and `rates` that of arrivals in each state. An arrival under action a
    costs `costs[:, a]`, and moves the state by the probabilities `jumps[a]`.
    """
    between = between - sparse.diags_array(between.diagonal())
    leaving = between.sum(axis=1) + rates
    if len(rates) <= MAX_EMBEDDED:
        until_next = np.linalg.solve(np.diag(leaving) - between.toarray(), np.diag(rates))
        return Process([pruned(jump @ until_next) for jump in jumps], costs)
    clock = 1.05 * leaving.max()  # A little faster than it must be, so that the chain has no period.
    others = between / clock + sparse.diags_array(1 - leaving / clock)
    transitions = [sparse.csr_array(others + sparse.diags_array(rates / clock) @ jump) for jump in jumps]
    return Process(transitions, costs * (rates / mean_rate)[:, None], uniformized=True)


def jump_to(targets: Array) -> sparse.csr_array:
    """The moves that lead from each state to its target for certain."""
    size = len(targets)
    return sparse.csr_array((np.ones(size), targets, np.arange(size + 1)), shape=(size, size))


def pruned(probabilities: Floats) -> sparse.csr_array:
    return sparse.csr_array(probabilities * (probabilities > NEGLIGIBLE))


def solved(
    process: Process,
    states: dict[str, Array],
    observations: Array,
    actions: Array,
    guess: Array,
    evaluate: Evaluator = average_cost,
) -> MDP:
    """By policy iteration from `guess`, which a solver has already found to be best in the states that matter."""
    transitions, costs, uniformized = process
    choice, each = guess.ravel().astype(np.int64), np.arange(len(costs))
    for _ in range(100):
        moves = sum(sparse.diags_array(1.0 * (choice == action)) @ transitions[action] for action in np.unique(choice))
        mean, bias = evaluate(sparse.csr_array(moves), costs[each, choice])
        totals = costs + np.column_stack([matrix @ bias for matrix in transitions])
        improves = totals.min(axis=1) < totals[each, choice] - 1e-9 * (abs(costs).max() + abs(bias))
        if not improves.any():
            return MDP(
                states=np.column_stack(list(states.values())),
                state_names=tuple(states),
                observations=observations.astype(np.float32),
                actions=actions,
                transitions=tuple(transitions),
                costs=costs,
                optimal_actions=choice,
                relative_values=bias - bias[0],
                average_cost=max(float(mean), 0.0),
                uniformized=uniformized,
            )
        choice = np.where(improves, totals.argmin(axis=1), choice)
    raise NoExactSolution(UNSETTLED)
