"""Long-run averages of finite Markov chains."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, splu

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import NoExactSolution

TOLERANCE = 1e-11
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
        solution = _factors(moves).solve(np.asarray(costs, float))
    else:
        system = -moves
        np.fill_diagonal(system, 0)
        np.fill_diagonal(system, -system.sum(axis=1))
        system[:, -1] = 1
        solution = np.linalg.solve(system, costs)
    return float(solution[-1]), np.append(solution[:-1], 0)


def cost_bias_and_law(moves: sparse.csr_array, costs: Floats) -> tuple[float, Floats, Floats]:
    """`average_cost`, and the stationary law from the same factors."""
    factors = _factors(moves)
    solution, law = factors.solve(costs), factors.solve(np.append(np.zeros(len(costs) - 1), 1), "T")
    return float(solution[-1]), np.append(solution[:-1], 0), law


def _factors(moves: Any) -> Any:
    moves = moves - sparse.diags_array(moves.diagonal())
    leaving = sparse.csc_array(sparse.diags_array(moves.sum(axis=1)) - moves)
    system = sparse.hstack([leaving[:, :-1], sparse.csc_array(np.ones((moves.shape[0], 1)))], format="csc")
    return splu(system, permc_spec="NATURAL")


def stationary(moves: Floats) -> Floats:
    """The stationary law of a small chain, from a dense matrix of rates or probabilities."""
    moves = moves - np.diag(moves.diagonal())
    balance = (moves - np.diag(moves.sum(axis=1))).T / (moves.max() or 1)
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(moves))[0]).clip(0)


def average_cost_of_lattice(moves: sparse.csr_array, costs: Floats) -> tuple[float, Floats]:
    """As `average_cost`, for a lattice of so many dimensions that its factors would be dense."""
    if len(costs) <= 2000:
        return average_cost(moves.toarray(), costs)
    moves = moves - sparse.diags_array(moves.diagonal())
    leaving = moves.sum(axis=1)
    system = sparse.hstack([np.ones((len(costs), 1)), (sparse.diags_array(leaving) - moves)[:, 1:]], format="csr")
    scaling, solution = sparse.diags_array(1 / np.append(1, leaving[1:])), np.zeros(len(costs))
    for _ in range(4):
        solution += bicgstab(system, costs - system @ solution, rtol=1e-7, maxiter=2000, M=scaling)[0]
        # The true mean is within the largest residual of this one, whatever the solver reports.
        if abs(costs - system @ solution).max() < TOLERANCE * costs.max() + 1e-300:
            return solution[0], np.append(0, solution[1:])
    raise NoExactSolution(UNSETTLED)
