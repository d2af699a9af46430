"""Seeded generators of tasks on which the start and the trivial rules are far from the optimum."""

import hashlib
import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from admission_envs import NoExactSolution, make_problem
from admission_envs.core.arrays import Floats
from admission_envs.core.errors import unknown, whole
from admission_envs.core.settings import plain
from admission_envs.models.parts.phases import shares
from baselines.benchmark.trivial import RULES

SPLITS = ("train", "test")
MARGIN = 0.1  # How far above the optimum the start and each trivial rule must be.
MAX_INSTANCES = 1000
MMPP, SERVICE = "MMPPAdmission-v0", "ServiceAdmission-v0"
DRIFT_AT = (0.25, 0.5, 0.75)  # Shares of the budget.

Rng = np.random.Generator
Settings = dict[str, Any]


class Family(NamedTuple):
    """`draw(rng, number)` makes the settings of a candidate, and `drift(rng, settings)` those that change in it."""

    env: str
    policy: str
    draw: Callable[[Rng, int], Settings]
    drift: Callable[[Rng, Settings], Settings] | None = None


def _spread(rng: Rng, low: float, high: float, size: int | None = None) -> Any:
    """Uniform on a log scale, and rounded so that an instance is short to print and the same on every machine."""
    return _rounded(np.exp(rng.uniform(math.log(low), math.log(high), size)))


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values)


def _generator(rng: Rng, phases: int, leaving: float) -> Floats:
    """Every phase leads to every other, and is left at about that rate."""
    rates = _rounded(rng.dirichlet(np.ones(phases - 1), phases) * leaving * _spread(rng, 0.5, 2, phases)[:, None])
    matrix = np.zeros((phases, phases))
    matrix[~np.eye(phases, dtype=bool)] = rates.ravel()
    return matrix - np.diag(matrix.sum(axis=1))


def _mmpp(rng: Rng, phases: int, load: float, costs: tuple[float, float]) -> Settings:
    generator, rates = _generator(rng, phases, 1), _spread(rng, 0.5, 1.7, phases)
    rates = _rounded(rates * 17 * load / (shares(generator) @ rates))
    return {"arrival_rates": rates, "generator": generator, "rejection_cost": _spread(rng, *costs, phases)}


def _phase_costs(rng: Rng, number: int) -> Settings:
    return _mmpp(rng, (3, 5, 20, 50, 10)[number % 5], rng.uniform(0.9, 1.1), (10, 1000))


def _heavy_traffic(rng: Rng, number: int) -> Settings:
    return _mmpp(rng, (2, 4, 3, 5)[number % 4], rng.uniform(0.98, 1.02), (100, 5000))


def _service(rng: Rng, number: int) -> Settings:
    classes, workers = (2, 3, 5, 20, 10)[number % 5], int(_spread(rng, 4, 40))
    weights, burst = _spread(rng, 1, 4, classes), rng.uniform(1.2, 1.8)
    leaving = _spread(rng, 0.3, 3)
    return {
        "workers": workers,
        "arrival_rates": _rounded(weights / weights.sum() * workers / 0.1 * rng.uniform(0.95, 1.25)),
        "values": _spread(rng, 1, 30, classes),
        "loads": _rounded([(3 - burst) / 2, burst]),
        "generator": [[-leaving / 2, leaving / 2], [leaving, -leaving]],
        "deadline": _spread(rng, 0.4, 0.8),
    }


def _circuits(rng: Rng, number: int) -> Settings:
    nodes, circuits = ((2, 4), (3, 5), (2, 3), (3, 6))[number % 4]
    routes = rng.random((nodes, circuits)) < 0.4
    routes[rng.integers(nodes, size=circuits), np.arange(circuits)] = True
    capacity, loads = int(rng.integers(8, 15)), _spread(rng, 1, 3, circuits)
    loads *= capacity * rng.uniform(1.3, 2.5) / (routes @ loads).max()
    weights = _spread(rng, 1, 30, circuits)
    return {"routes": routes.astype(int), "capacity": capacity, "loads": _rounded(loads), "weights": weights}


def _abr(rng: Rng, number: int) -> Settings:
    return {
        "levels": (9, 15, 21, 11)[number % 4],
        "target": int(rng.integers(12, 25)),
        "feedback_period": int(rng.integers(1, 4)),
        "background_rates": np.sort(_spread(rng, 0.03, 0.4, 2)),
        "capacity": 200,
    }


def _few_phases(rng: Rng, number: int) -> Settings:
    return _phase_costs(rng, number % 2)


def _few_classes(rng: Rng, number: int) -> Settings:
    return _service(rng, number % 3)


def _mmpp_drift(rng: Rng, settings: Settings) -> Settings:
    rates, costs = (np.array(settings[name]) for name in ("arrival_rates", "rejection_cost"))
    return {"arrival_rates": _rounded(rates * rng.uniform(0.9, 1.2)), "rejection_cost": rng.permutation(costs)}


def _service_drift(rng: Rng, settings: Settings) -> Settings:
    return {"mean_durations": _spread(rng, 0.08, 0.17), "values": rng.permutation(settings["values"])}


FAMILIES = {
    "phase-costs": Family(MMPP, "threshold", _phase_costs),
    "heavy-traffic": Family(MMPP, "threshold", _heavy_traffic),
    "service": Family(SERVICE, "class-limits", _service),
    "circuits": Family("CircuitAdmission-v0", "threshold", _circuits),
    "abr-levels": Family("ABRFlowControl-v0", "multi-level", _abr),
    "drifting-phase-costs": Family(MMPP, "threshold", _few_phases, _mmpp_drift),
    "drifting-service": Family(SERVICE, "class-limits", _few_classes, _service_drift),
}


def instances(family: str, split: str = "test", count: int = 5) -> list[dict[str, Any]]:
    """Generate tasks of a family, as a suite takes them. The same arguments always give the same tasks.

    Args:
        family: The family's name, such as "phase-costs".
        split: "train" for tasks to tune a method on, or "test" for those to judge it on.
        count: How many tasks to give, from the first. At most 1,000.

    Returns:
        A dict for each, with a `name`, an `env`, a `policy` and `settings`. A drifting one has `changes` too.

    Raises:
        ValueError: If the family or the split is unknown, or `count` is out of range.
    """
    if family not in FAMILIES:
        raise ValueError(unknown("family", family, FAMILIES))
    if split not in SPLITS:
        raise ValueError(unknown("split", split, SPLITS))
    return [plain(_instance(family, split, number)) for number in range(whole("count", count, most=MAX_INSTANCES))]


@cache
def _instance(family: str, split: str, number: int) -> dict[str, Any]:
    """The first of its candidates that is hard, at the start and after each change."""
    env, policy, draw, drift = FAMILIES[family]
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(f"{family} {split} {number}".encode()).digest()[:8]))
    while True:
        settings = plain(draw(rng, number))
        later = [plain(drift(rng, settings)) for _ in DRIFT_AT] if drift else []
        if all(is_hard(env, policy, each) for each in [settings, *(settings | change for change in later)]):
            task = {"name": f"{family} {split} {number}", "env": env, "policy": policy, "settings": settings}
            changes = [{"at": at, "settings": each} for at, each in zip(DRIFT_AT, later, strict=False)]
            return task | {"changes": changes} if changes else task


def is_hard(env: str, policy: str, settings: Settings) -> bool:
    problem = make_problem(env, policy=policy, **settings)
    try:
        least = (1 + MARGIN) * problem.optimum().cost
        rivals = itertools.chain([(problem, problem.start)], (rule(problem) for rule in RULES.values()))
        return all(other.exact_cost(theta) >= least for other, theta in rivals)
    except NoExactSolution:
        return False
