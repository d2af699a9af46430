"""Fitting a Markov-modulated Poisson process by maximum likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import checked_seed, whole
from admission_envs.traffic.counts import coarse_counts, polish
from admission_envs.traffic.em import em_step, generator_of
from admission_envs.traffic.times import checked_gaps

MAX_PHASES, MAX_CHOSEN_PHASES = 20, 8
MAX_SEARCHED = 30_000  # Gaps. A longer trace is searched on a sample, and only polished on the whole.
_LOG_BOUND = 28.0  # Rates stay within e^±28 of the mean rate, so every phase can reach every other.


@dataclass(frozen=True, eq=False)
class MMPPFit:
    """A Markov-modulated Poisson process: traffic that switches at random between phases, each with its own rate.

    Phases are in order of their rates, lowest first. The first two fields are settings of MMPPAdmission.

    Attributes:
        arrival_rates: The arrivals a second in each phase.
        generator: `generator[i, j]` is the rate a second at which phase i turns into phase j. Each row sums to 0.
        log_likelihood: That of the gaps between arrivals, given the first arrival.
        bic: The Bayesian information criterion, which charges for each parameter. Of two fits to the same times, the
            lower is better.
    """

    arrival_rates: Floats
    generator: Floats
    log_likelihood: float
    bic: float


class _Fit(NamedTuple):
    likelihood: float
    model: Floats


def fit_mmpp(times: ArrayLike, phases: int | None = None, *, restarts: int = 12, seed: int | None = 0) -> MMPPFit:
    """Fit a Markov-modulated Poisson process to arrival times.

    It climbs by expectation-maximization (EM), from random starts and from the best fit of one phase fewer. Arrivals
    that share a time stamp are first spread at random over the tick of the clock. If ticks are coarse, the fit is then
    polished on the counts in them.

    Args:
        times: The arrivals, in seconds and in any order.
        phases: How many phases to fit, up to 20. If left out, phases are added while the BIC improves, up to 8.
        restarts: How many random starts to try for each number of phases.
        seed: Seeds the starts. None gives other starts each time.

    Returns:
        The best fit that was found.

    Raises:
        ValueError: If the times are not at least two finite numbers, are all equal or past the limits, or have fewer
            gaps than the square of `phases`. Also if `phases`, `restarts` or `seed` is out of range.
    """
    most = MAX_CHOSEN_PHASES if phases is None else whole("phases", phases, most=MAX_PHASES)
    restarts, rng = whole("restarts", restarts, most=10_000), np.random.default_rng(checked_seed(seed))
    gaps = checked_gaps(times)
    if phases is not None and len(gaps) < most**2:
        raise ValueError(f"{most} phases have {most**2} parameters, and need more times than the {len(gaps) + 1} given")
    unit = gaps.mean()
    gaps = gaps / unit
    sample = (
        gaps
        if len(gaps) <= MAX_SEARCHED
        else np.concatenate([part[: MAX_SEARCHED // 10] for part in np.array_split(gaps, 10)])
    )

    coarse = coarse_counts(np.sort(np.asarray(times, float)))

    def judged(fit: _Fit) -> tuple[float, Floats]:
        """The BIC, and the model that has it."""
        if coarse is None:
            return _bic(fit, len(sample)), fit.model
        counts, ticks = coarse[0], coarse[1] / unit
        likelihood, model = polish(fit.model * ticks, counts)
        return _bic(_Fit(likelihood, model), len(counts)), model / ticks

    fits = _by_phases(sample, most, restarts, rng)
    if phases is None:
        least, model = judged(next(fits))
        for bic, richer in map(judged, fits):
            if bic >= least:
                break
            least, model = bic, richer
    else:
        _, model = judged(list(fits)[-1])
    best = _climb(model, gaps, 0 if coarse else min(300, 10**7 // len(gaps) + 1))

    order = np.argsort(best.model.diagonal())
    fit = _Fit(best.likelihood - len(gaps) * math.log(unit), best.model[order][:, order] / unit)
    return MMPPFit(fit.model.diagonal().copy(), generator_of(fit.model), fit.likelihood, _bic(fit, len(gaps)))


def _by_phases(gaps: Floats, most: int, restarts: int, rng: np.random.Generator) -> Iterator[_Fit]:
    """The best fit with one phase, two, and so on. Many starts get a few steps, and the leaders get more."""
    yield (best := _climb(np.ones((1, 1)), gaps, 1))
    for phases in range(2, min(most, math.isqrt(len(gaps))) + 1):
        starts = [*_splits(best.model, rng), *(_random(gaps, phases, rng) for _ in range(restarts))]
        leaders = _ranked([_climb(start, gaps, 5) for start in starts])[:3]
        leader = _ranked([_climb(fit.model, gaps, 20) for fit in leaders])[0]
        yield (best := _climb(leader.model, gaps, 60))


def _bic(fit: _Fit, count: int) -> float:
    return fit.model.size * math.log(count) - 2 * fit.likelihood


def _ranked(fits: list[_Fit]) -> list[_Fit]:
    return sorted(fits, key=lambda fit: -fit.likelihood)


def _random(gaps: Floats, phases: int, rng: np.random.Generator) -> Floats:
    """Rates that the trace shows over windows of a random length, and stays of about that length."""
    window = int(np.exp(rng.uniform(0.5, math.log(min(len(gaps) / phases, 300)))))
    means = gaps[: len(gaps) // window * window].reshape(-1, window).mean(axis=1)
    levels = np.quantile(np.log(means + 1e-9), [0.01, 0.999])
    rates = np.exp(-levels[0] - np.ptp(levels) * (np.arange(phases) + rng.random(phases)) / phases)
    model = rates[:, None] * rng.exponential(size=(phases, phases)) / (2 * window * phases)
    np.fill_diagonal(model, rates)
    return model


def _splits(model: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Each phase in turn as two, a little apart."""
    for phase in range(len(model)):
        index = [*range(len(model)), phase]
        split, rate = model[index][:, index], model[phase, phase]
        split[:, [phase, -1]] /= 2
        split[phase, -1] = split[-1, phase] = rate * 10 ** rng.uniform(-3, -1)
        split[phase, phase], split[-1, -1] = 0.7 * rate, 1.4 * rate
        yield split * rng.uniform(0.9, 1.1, split.shape)


def _climb(model: Floats, gaps: Floats, cycles: int) -> _Fit:
    """EM on the rates' logarithms, with Varadhan and Roland's extrapolation wherever that does not lose."""

    def step(logs: Floats) -> tuple[float, Floats]:
        likelihood, following = em_step(np.exp(logs), gaps)
        return likelihood, _logs(following)

    here, longest = _logs(model), 4.0
    likelihood, once = step(here)
    for _ in range(cycles):
        plain, twice = step(once)
        change, bend = once - here, twice - 2 * once + here
        length = np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-300), 1, longest)
        leap = np.clip(here + 2 * length * change + length**2 * bend, -_LOG_BOUND, _LOG_BOUND)
        leapt, after = step(leap)
        gain = max(plain, leapt) - likelihood
        if not gain > 0:
            break
        longest = min(2 * longest, 1e3) if leapt >= plain else max(length / 4, 2)
        likelihood, here, once = (leapt, leap, after) if leapt >= plain else (plain, once, twice)
        if gain < 1e-5:
            break
    return _Fit(likelihood, np.exp(here))


def _logs(model: Floats) -> Floats:
    return np.log(model.clip(math.exp(-_LOG_BOUND), math.exp(_LOG_BOUND)))
