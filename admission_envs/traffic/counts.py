"""The exact likelihood of a log whose clock is so coarse that it gives only the arrivals in each tick.

Spreading arrivals evenly over a tick makes one in which the phase switched look like a phase of its own, with a
rate in between. The counts have no such artefact, so they have the last word on a fit.
"""

import numpy as np
from scipy import linalg, optimize

from admission_envs.core.arrays import Array, Floats
from admission_envs.logs.ticks import tick
from admission_envs.traffic.em import generator_of

MAX_TICKS, MAX_COUNT = 20_000, 4000


def coarse_counts(times: Floats) -> tuple[Array, float] | None:
    """The arrivals in each whole tick of the sorted `times`, and its length; or None if ticks are fine or too full."""
    step = tick(times)
    if not 30 * step <= times[-1] - times[0] <= step * min(5 * len(times), 100 * MAX_TICKS):
        return None
    # Each gap is rounded by itself, so that a clock's jitter does not add up.
    counts = np.bincount(np.rint(np.diff(times, prepend=times[0]) / step).astype(int).cumsum())[1:-1]
    if len(counts) > MAX_TICKS:
        counts = np.concatenate([part[: MAX_TICKS // 10] for part in np.array_split(counts, 10)])
    return (counts, step) if counts.max() <= MAX_COUNT else None


def count_likelihood(model: Floats, counts: Array) -> float:
    """`model` is as in `em`, with rates for each tick."""
    size = 2 * int(counts.max()) + 32
    circle = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)[:, None, None]
    # The transform of the chances of (count, phase at the end), by phase at the start.
    transform = linalg.expm(generator_of(model) + (circle - 1) * np.diag(model.diagonal()))
    factors, total = np.fft.irfft(transform, size, axis=0).clip(1e-15)[counts], 0.0
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[:paired:2] @ factors[1:paired:2], factors[paired:]])
        scales = np.einsum("kij->k", factors)
        factors, total = factors / scales[:, None, None], total + np.log(scales).sum()
    return total - np.log(len(model))


def polish(model: Floats, counts: Array) -> tuple[float, Floats]:
    """The log-likelihood of the counts, and the model, at the nearby maximum."""
    start = np.log(model).ravel()
    # Faster rates than these would wrap around in the transform.
    highest = np.log(np.where(np.eye(len(model)), 1.3 * counts.max() + 3, 100)).ravel()
    result = optimize.minimize(
        lambda logs: -count_likelihood(np.exp(logs).reshape(model.shape), counts) / np.sqrt(len(counts)),
        np.minimum(start, highest),
        method="L-BFGS-B",
        bounds=optimize.Bounds(np.minimum(start, highest) - 8, highest),
        options={"maxfun": 400, "eps": 1e-5, "ftol": 1e-6},
    )
    return -result.fun * np.sqrt(len(counts)), np.exp(result.x).reshape(model.shape)
