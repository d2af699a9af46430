"""One step of Rydén's EM algorithm for an MMPP, in the eigenbasis of the rates between arrivals.

A model is a matrix with the arrival rates on its diagonal and the switching rates elsewhere.
"""

import cmath
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from admission_envs.compiler.jit import compiled
from admission_envs.core.arrays import Array, Floats

# The backward pass starts afresh after this many gaps, so that memory does not grow with the trace.
_WINDOW = 2**15


def _expect(gaps: Floats, roots: Array, arrive: Array, ends: Array, work: Array, pair: Array, sums: Array) -> float:
    """The forward and backward passes. Returns the log-likelihood, and adds to `sums`, which `em_step` explains.

    `arrive` is the matrix of arrival rates, and `ends` holds the first phase's law and a column of ones.
    """
    phases, total, slowest = len(roots), 0.0, roots[0].real
    forward, decays, behind, ahead = work[0], work[1], pair[0], pair[1]
    for i in range(phases):
        forward[0, i] = ends[0, i]
    for first in range(0, len(gaps), len(decays) - 1):
        count = min(len(decays) - 1, len(gaps) - first)
        for k in range(count):
            gap, weight = gaps[first + k], 0j
            for i in range(phases):
                exponent = (roots[i] - slowest) * gap
                decays[k, i] = (
                    0 if exponent.real < -100 else cmath.exp(exponent) if exponent.imag else math.exp(exponent.real)
                )
                ahead[i] = forward[k, i] * decays[k, i]
            for j in range(phases):
                entry = 0j
                for i in range(phases):
                    entry += ahead[i] * arrive[i, j]
                forward[k + 1, j], weight = entry, weight + entry * ends[1, j]
            total += math.log(weight.real) + slowest * gap
            for j in range(phases):
                forward[k + 1, j] *= 1 / weight.real

        for i in range(phases):
            behind[i] = ends[1, i]
        for k in range(count - 1, -1, -1):
            weight = 0j
            for i in range(phases):
                entry = 0j
                for j in range(phases):
                    entry += arrive[i, j] * behind[j]
                ahead[i], weight = entry, weight + forward[k, i] * decays[k, i] * entry
            for i in range(phases):
                before = forward[k, i] * (1 / weight.real)
                sums[2, i, i] += before * decays[k, i] * ahead[i] * gaps[first + k]
                for j in range(phases):
                    sums[0, i, j] += before * decays[k, i] * behind[j]
                    sums[1, i, j] += before * (decays[k, i] - decays[k, j]) * ahead[j]
            for i in range(phases):
                behind[i] = decays[k, i] * ahead[i] * (1 / weight.real)
        for i in range(phases):
            forward[0, i] = forward[count, i]
    return total


@cache
def _compiled() -> Callable[..., float]:
    vector, matrix, cube = (np.zeros((1,) * dimensions, complex) for dimensions in (1, 2, 3))
    return compiled(_expect, np.zeros(1), vector, matrix, matrix, cube, matrix, cube)


def generator_of(model: Floats) -> Floats:
    switching = model - np.diag(model.diagonal())
    return switching - np.diag(switching.sum(axis=1))


def em_step(model: Floats, gaps: Floats) -> tuple[float, Floats]:
    """The model's log-likelihood, and the next model. The first arrival finds the phase as any other would."""
    phases, rates, generator = len(model), model.diagonal(), generator_of(model)
    roots, basis = np.linalg.eig(generator - np.diag(rates))
    order = np.argsort(-roots.real)
    roots, basis = roots[order].astype(complex), basis[:, order].astype(complex)
    inverse = np.linalg.inv(basis)
    # That phase has the stationary law of the chain from one arrival to the next.
    between = np.linalg.solve(np.diag(rates) - generator, np.diag(rates))
    first = np.linalg.lstsq((np.eye(phases) - between + 1).T, np.ones(phases))[0].clip(1e-12)

    ends, arrive = (
        np.array([first / first.sum() @ basis, inverse.sum(axis=1)]),
        np.array(inverse * rates @ basis, order="C"),
    )
    work, sums = np.empty((2, min(len(gaps), _WINDOW) + 1, phases), complex), np.zeros((3, phases, phases), complex)
    likelihood = _compiled()(
        np.array(gaps, float, order="C"), roots, arrive, ends, work, np.empty((2, phases), complex), sums
    )

    # sums[0] gives the arrivals in each phase. The others give, once divided, the integral over each gap of the
    # chance of being in phase i, and of going on from phase j, whose diagonal is the time spent in each.
    with np.errstate(all="ignore"):
        arrivals = rates * (inverse.T @ sums[0] @ basis.T).real.diagonal()
        integrals = (inverse.T @ (sums[1] / (roots[:, None] - roots + np.eye(phases)) + sums[2]) @ basis.T).real
        following = model * integrals
        np.fill_diagonal(following, arrivals)
        following /= integrals.diagonal()[:, None]
    if not (math.isfinite(likelihood) and np.isfinite(following).all()):
        return -math.inf, model
    return likelihood, following
