"""From a trace to limits that can be deployed: tuned on its first part, and scored on the rest."""

import logging
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admission_envs import make_problem
from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import whole
from admission_envs.core.settings import MAX_QUEUE
from admission_envs.models.trace import delay_quantile
from admission_envs.traffic.times import checked_gaps
from admission_envs.views.estimate import BATCHES, half_width
from admission_envs.views.model_problem import ModelProblem
from optimizers import minimize

log = logging.getLogger(__name__)

ENV = "TraceAdmission-v0"
POLICY_FORMAT = 1
LEAST_ARRIVALS = 100  # In each part.
ALL, SINGLE, BANDS = "admit everything", "single threshold", "rate bands"


class Interval(NamedTuple):
    value: float
    low: float
    high: float


class Rule(NamedTuple):
    """One way to admit, and how it did on the part of the trace that was held out. Delays are in seconds."""

    thresholds: list[int]
    cost: Interval
    refusal_rate: Interval
    mean_delay: Interval
    p99_delay: Interval

    def facts(self) -> dict[str, Any]:
        """As JSON values."""
        fields = self._asdict().items()
        return {name: value._asdict() if isinstance(value, Interval) else value for name, value in fields}


@dataclass(frozen=True)
class Tuning:
    rules: dict[str, Rule]
    recommended: str
    reason: str
    settings: dict[str, Any]
    arrivals: tuple[int, int]

    def policy(self) -> dict[str, Any]:
        """The recommended rule, as JSON values. A request is admitted if fewer than its threshold are present."""
        bands = {name: self.settings[name] for name in ("band_edges", "rate_window")}
        return {
            "format": POLICY_FORMAT,
            "rule": self.recommended,
            "thresholds": self.rules[self.recommended].thresholds,
            **(bands if self.recommended == BANDS else {"band_edges": [], "rate_window": None}),
            **{name: self.settings[name] for name in ("service_rate", "rejection_cost")},
        }


def tune(
    times: ArrayLike,
    *,
    bands: int = 4,
    train_share: float = 0.6,
    budget: int = 20_000_000,
    seed: int = 0,
    **settings: Any,
) -> Tuning:
    """`settings` are those of TraceAdmission-v0. Without a `capacity`, admitting everything has no limit."""
    times, bands = np.append(0, np.cumsum(checked_gaps(times))), whole("bands", bands, most=50)
    if not 0 < train_share < 1:
        raise ValueError(f"train_share must lie between 0 and 1, not {train_share}")
    first, rest = np.split(times, [int(train_share * len(times))])
    if min(len(first), len(rest)) < LEAST_ARRIVALS:
        raise ValueError(
            f"each part needs {LEAST_ARRIVALS} arrivals, and this trace splits into {len(first)} and {len(rest)}"
        )
    if reserved := {"trace", "trace_options", "random_start", "policy"} & set(settings):
        raise ValueError(f"{min(reserved)} is not a setting that tuning takes")

    given = make_problem(ENV, trace=[0, 1], **settings).settings
    if (load := len(times) / times[-1] / given["service_rate"]) > 2:
        log.warning(
            "requests come %.3g times as fast as they are served; is the service rate in requests a second?", load
        )
    # A threshold above the cost of a refusal admits requests that cost more than refusing them would.
    highest = min(math.ceil(given["rejection_cost"]) + 1, settings.get("capacity", min(10 * len(first), MAX_QUEUE)))
    common: dict[str, Any] = {
        "min_threshold": 0,
        "band_edges": _band_edges(first, given["rate_window"], bands),
    } | settings
    training: dict[str, Any] = common | {"trace": first, "capacity": max(highest, common["min_threshold"])}
    single = make_problem(ENV, policy="single-threshold", random_start=False, **training)
    banded = make_problem(ENV, **training)
    thresholds = {
        SINGLE: [_best_single(single, len(first), seed)],
        BANDS: minimize(banded, "auto", budget, seed).theta.tolist(),
    }

    capacity = settings.get("capacity", min(max(len(rest), training["capacity"]), MAX_QUEUE))
    held_out = make_problem(ENV, **training | dict[str, Any](trace=rest, capacity=capacity, random_start=False))
    tallies = {
        name: _replay(held_out, theta, len(rest), seed) for name, theta in ({ALL: [capacity]} | thresholds).items()
    }
    rules = {name: _rule(thresholds.get(name, []), each, given["service_rate"]) for name, each in tallies.items()}

    simple = min(ALL, SINGLE, key=lambda name: rules[name].cost.value)
    savings = (tallies[simple][:, _COST] - tallies[BANDS][:, _COST]) / tallies[BANDS][:, _ARRIVALS]
    wins = savings.mean() > half_width(savings)
    change = f"{-savings.mean():+.3g} ± {half_width(savings):.2g}"
    reason = (
        f"Against the better simple rule, the bands change the cost by {change}: {'a' if wins else 'no'} clear win."
    )
    kept = banded.engine.model.model_dump(exclude={"trace"}, mode="json")
    return Tuning(rules, BANDS if wins else simple, reason, kept, (len(first), len(rest)))


def _band_edges(times: Floats, window: float, bands: int) -> list[float]:
    """Rates that part the arrivals into bands of equal size."""
    rate, rates = 0.0, []
    for decay in np.exp(-np.diff(times) / window).tolist():
        rate = (rate + 1 / window) * decay
        rates.append(rate)
    edges = np.quantile(rates, np.arange(1, bands) / bands)
    return sorted({float(f"{edge:.3g}") for edge in edges if edge > 1e-9})


def _best_single(problem: ModelProblem, arrivals: int, seed: int) -> int:
    """By a grid that narrows around its best point, over whole passes of the trace with the same service times."""
    steps = arrivals * math.ceil(300_000 / arrivals)
    cost = cache(lambda threshold: problem.simulate(seed).run([threshold], steps))
    low, high = problem.space.low[0], problem.space.high[0]
    while True:
        grid = np.unique(
            np.rint(np.geomspace(low + 1, high + 1, 9) - 1) if high - low > 8 else np.arange(low, high + 1)
        )
        best = int(np.argmin([cost(threshold) for threshold in grid]))
        if high - low <= 8:
            return int(grid[best])
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]


_ARRIVALS, _COST, _ADMITTED, _DELAY, _DELAY_COUNTS = range(5)


def _replay(problem: ModelProblem, thresholds: list[int], arrivals: int, seed: int) -> Floats:
    """Totals for each of `BATCHES` stretches of the trace, summed over passes with fresh service times."""
    theta, passes = np.resize(thresholds, len(problem.space)), []
    for replay in range(min(math.ceil(10**6 / arrivals), 200)):
        path, cost, totals = problem.simulate(seed + 1 + replay), 0.0, []
        for batch in range(BATCHES):
            steps = (arrivals + batch) // BATCHES
            cost += steps * path.run(theta, steps)
            state = path.state()
            totals.append(np.append([path.steps, cost, state.admitted, state.delay_sum], state.delay_counts))
        passes.append(np.diff(totals, axis=0, prepend=0))
    return np.sum(passes, axis=0)


def _rule(thresholds: list[int], tallies: Floats, service_rate: float) -> Rule:
    """95% intervals by resampling the stretches, so that they reflect how the traffic varies."""
    weights = np.random.default_rng(0).multinomial(BATCHES, [1 / BATCHES] * BATCHES, 2000)
    totals = np.vstack([np.ones(BATCHES), weights]) @ tallies

    def interval(values: Array) -> Interval:
        return Interval(float(values[0]), *np.quantile(values[1:], [0.025, 0.975]).tolist())

    return Rule(
        thresholds,
        interval(totals[:, _COST] / totals[:, _ARRIVALS]),
        interval(1 - totals[:, _ADMITTED] / totals[:, _ARRIVALS]),
        interval(totals[:, _DELAY] / totals[:, _ADMITTED].clip(1)),
        interval(delay_quantile(totals[:, _DELAY_COUNTS:], 0.99, service_rate)),
    )
