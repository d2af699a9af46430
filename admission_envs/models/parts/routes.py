"""Circuits that share the capacity of the nodes on their routes."""

from typing import Annotated

import numpy as np
from pydantic import Field

from admission_envs.modelling import Array, Ints, ParameterSpace, at_most, kernel

Routes = Annotated[tuple[tuple[Annotated[int, Field(ge=0, le=1)], ...], ...], Field(min_length=1)]

MAX_NODES = MAX_CIRCUITS = 1000
MAX_CAPACITY = 10**5
_UNLIMITED = 2**40


def route_matrix(routes: Routes) -> Ints:
    """The checked table of nodes × circuits."""
    at_most("the number of nodes in routes", len(routes), MAX_NODES)
    at_most("the number of circuits in routes", len(routes[0]), MAX_CIRCUITS)
    if not routes[0] or any(len(row) != len(routes[0]) for row in routes):
        raise ValueError("routes must have a row for each node, with a 0 or 1 for each circuit")
    matrix = np.array(routes, np.int64)
    if not matrix.any(axis=0).all():
        raise ValueError(f"routes gives circuit {matrix.any(axis=0).argmin()} no node; each column needs a 1")
    return matrix


def route_nodes(matrix: Ints) -> Ints:
    """Each circuit's nodes. Rows are padded with a spare node, since loops of one length are predictable."""
    nodes = np.full((matrix.shape[1], matrix.sum(axis=0).max()), len(matrix))
    for row, column in zip(nodes, matrix.T, strict=True):
        row[: column.sum()] = np.flatnonzero(column)
    return nodes


def free_at_first(capacities: Array) -> Ints:
    """The free capacity of each node of an empty network, and of the spare node."""
    return np.append(capacities, _UNLIMITED).astype(np.int64)


@kernel
def room(free: Ints, route: Ints) -> int:
    least = _UNLIMITED
    for node in route:
        least = min(least, free[np.uint64(node)])
    return least


@kernel
def occupy(free: Ints, route: Ints, calls: int) -> None:
    for node in route:
        free[np.uint64(node)] -= calls


def along_routes(matrix: Ints, by_node: Array) -> Array:
    """The least value on each circuit's route."""
    return np.where(matrix, np.asarray(by_node)[:, None], np.inf).min(axis=0)


def partitions(matrix: Ints, capacities: Array) -> ParameterSpace:
    """A limit for each circuit, such that the limits fit into every node together."""
    names = [f"circuit {circuit}" for circuit in range(matrix.shape[1])]
    high = along_routes(matrix, capacities)
    return ParameterSpace(0 * high, high, integer=True, names=names, matrix=matrix, limits=capacities)


def equal_shares(matrix: Ints, capacities: Array) -> Array:
    return along_routes(matrix, capacities // matrix.sum(axis=1).clip(1))
