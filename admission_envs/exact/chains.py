"""Long-run averages of finite Markov chains."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import NoExactSolution

UNSETTLED = "the iteration did not settle: the rates or costs differ by too many orders of magnitude"


def check_size(what: str, size: float, limit: float) -> None:
    if size > limit:
        raise NoExactSolution(f"the chain is too large to solve: {what} is {size:.3g}, past the limit of {limit:.3g}")


def average_cost(moves: Any, costs: Floats) -> tuple[float, Floats]:
    """The long-run mean of `costs`, and each state's bias: the extra total cost of starting there.

    `moves` holds rates or probabilities between states; its diagonal is ignored. The chain must have one
    recurrent class. A sparse one is factored in order, so number its states to keep the moves short.
    """
    # Poisson's equation, with the unknown mean in the place of the last state's bias, which is set to zero.
    if sparse.issparse(moves):
        moves = moves - sparse.diags_array(moves.diagonal())
        leaving = sparse.csc_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        system = sparse.hstack([leaving[:, :-1], np.ones((len(costs), 1))], format="csc")
        solution = splu(system, permc_spec="NATURAL").solve(np.asarray(costs, float))
    else:
        system = -moves
        np.fill_diagonal(system, 0)
        np.fill_diagonal(system, -system.sum(axis=1))
        system[:, -1] = 1
        solution = np.linalg.solve(system, costs)
    return float(solution[-1]), np.append(solution[:-1], 0)


def stationary(moves: Floats) -> Floats:
    """The stationary law of a small chain, from a dense matrix of rates or probabilities."""
    moves = moves - np.diag(moves.diagonal())
    balance = (moves - np.diag(moves.sum(axis=1))).T / (moves.max() or 1)
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(moves))[0]).clip(0)
