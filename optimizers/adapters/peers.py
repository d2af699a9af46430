"""Random search, CMA-ES, Optuna and nevergrad on the ask/tell adapter, and two of scipy's solvers on the other.

`evaluations` is the number of points that share the budget equally.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from numpy.random import mtrand
from pydantic import Field

from admission_envs.core.arrays import Array, Floats
from optimizers.adapters.ask_tell import ask_and_tell
from optimizers.adapters.minimizer import from_minimizer
from optimizers.meter import MeteredProblem
from optimizers.options import Count, Positive

Radius = Annotated[float, Field(gt=0, le=0.5)]  # A share of each range.
_NO_END = {"maxfev": 10**9, "maxiter": 10**9}  # The budget ends the search.


def random_search(
    problem: MeteredProblem, rng: np.random.Generator, *, evaluations: Count | None = None
) -> Iterator[Array]:
    """The best of the start and of points drawn uniformly on the space's scale."""
    return ask_and_tell(problem, _Random(_origin(problem), rng), _block(problem, evaluations, 0.2))


def cma(
    problem: MeteredProblem, rng: np.random.Generator, *, evaluations: Count | None = None, sigma: Positive = 0.2
) -> Iterator[Array]:
    """CMA-ES from the `cma` package. It recommends its mean, and each generation has new random numbers."""
    return ask_and_tell(problem, _CMA(_origin(problem), sigma, rng), _block(problem, evaluations, 0.6), resample=True)


def optuna(problem: MeteredProblem, rng: np.random.Generator, *, evaluations: Count | None = None) -> Iterator[Array]:
    """Optuna's multivariate TPE sampler, with the start as its first trial."""
    return ask_and_tell(problem, _Optuna(_origin(problem), rng), _block(problem, evaluations, 0.2))


def nevergrad(
    problem: MeteredProblem,
    rng: np.random.Generator,
    *,
    evaluations: Count | None = None,
    algorithm: str = "OnePlusOne",
) -> Iterator[Array]:
    """An optimizer of nevergrad's registry.

    The (1+1) strategy did best of those that we tried. Its own default, NGOpt, fails under numpy 2.4.
    """
    block = _block(problem, evaluations, 0.3)
    return ask_and_tell(problem, _Nevergrad(_origin(problem), algorithm, problem.budget // block, rng), block)


def nelder_mead(
    problem: MeteredProblem, rng: np.random.Generator, *, evaluations: Count | None = None, radius: Radius = 0.2
) -> Iterator[Array]:
    """scipy's Nelder-Mead, with Gao and Han's constants, from a simplex whose edges are `radius` long."""

    def solve(f: Any, origin: Floats, bounds: Any) -> None:
        edges = np.diag(np.where(origin + radius <= 1, radius, -radius))
        simplex = np.vstack([origin, origin + edges])
        options = {"initial_simplex": simplex, "adaptive": len(origin) > 2, "xatol": 1e-9, "fatol": math.inf}
        _scipy().minimize(f, origin, method="Nelder-Mead", bounds=bounds, options=options | _NO_END)

    return from_minimizer(solve)(problem, rng, evaluations=evaluations)


def cobyqa(
    problem: MeteredProblem, rng: np.random.Generator, *, evaluations: Count | None = None, radius: Radius = 0.2
) -> Iterator[Array]:
    """scipy's COBYQA, which fits quadratics in a trust region that begins at `radius`."""

    def solve(f: Any, origin: Floats, bounds: Any) -> None:
        options = {"initial_tr_radius": radius, "final_tr_radius": 1e-5 * radius}
        _scipy().minimize(f, origin, method="COBYQA", bounds=bounds, options=options | _NO_END)

    return from_minimizer(solve)(problem, rng, evaluations=evaluations)


def _scipy() -> Any:
    return import_module("scipy.optimize")  # It takes long to load.


def _origin(problem: MeteredProblem) -> Floats:
    return problem.space.to_unit(problem.start)


def _block(problem: MeteredProblem, evaluations: int | None, factor: float) -> int:
    """By default, a larger budget buys more points and longer paths in equal measure."""
    return max(problem.budget // (evaluations or math.ceil(factor * math.sqrt(problem.budget))), 50)


def _library(name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return import_module(name)
    except ImportError:
        raise ImportError(f"{name} is not installed; install the peers extra: pip install '.[peers]'") from None


class _Random:
    def __init__(self, origin: Floats, rng: np.random.Generator) -> None:
        self.rng, self.point, self.best = rng, origin, (math.inf, origin)

    def ask(self) -> list[Floats]:
        return [self.point]

    def tell(self, costs: list[float]) -> None:
        self.best = min(self.best, (costs[0], self.point), key=lambda pair: pair[0])
        self.point = self.rng.random(len(self.point))

    def recommend(self) -> Floats:
        return self.best[1]


class _CMA:
    def __init__(self, origin: Floats, sigma: float, rng: np.random.Generator) -> None:
        self.size = len(origin)
        # A seed of NaN and our own `randn` keep it off numpy's global generator.
        options = {
            "bounds": [0, 1],
            "seed": math.nan,
            "randn": lambda *shape: rng.standard_normal(shape),
            "verbose": -9,
        }
        # It does not support one dimension, so it then gets a second that has no effect.
        self.strategy = _library("cma").CMAEvolutionStrategy(np.resize(origin, max(self.size, 2)), sigma, options)

    def ask(self) -> list[Floats]:
        self.points = self.strategy.ask()
        return [point[: self.size] for point in self.points]

    def tell(self, costs: list[float]) -> None:
        self.strategy.tell(self.points, costs)

    def recommend(self) -> Floats:
        return self.strategy.result.xfavorite[: self.size]


class _Optuna:
    def __init__(self, origin: Floats, rng: np.random.Generator) -> None:
        library = _library("optuna")
        library.logging.set_verbosity(library.logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some versions call the multivariate sampler experimental.
            sampler = library.samplers.TPESampler(seed=int(rng.integers(2**31)), multivariate=True)
        self.study = library.create_study(sampler=sampler)
        self.axes = {f"x{axis}": library.distributions.FloatDistribution(0, 1) for axis in range(len(origin))}
        self.study.enqueue_trial(dict(zip(self.axes, origin.tolist(), strict=True)))

    def ask(self) -> list[list[float]]:
        self.trial = self.study.ask(self.axes)
        return [[self.trial.params[axis] for axis in self.axes]]

    def tell(self, costs: list[float]) -> None:
        self.study.tell(self.trial, costs[0])

    def recommend(self) -> list[float]:
        best = self.study.best_params
        return [best[axis] for axis in self.axes]


class _Nevergrad:
    def __init__(self, origin: Floats, algorithm: str, evaluations: int, rng: np.random.Generator) -> None:
        with _standing_in(np.random.default_rng(0)):  # It draws as it is imported, too.
            library, self.rng = _library("nevergrad"), rng
        with _standing_in(rng):
            parameters = library.p.Array(init=origin, lower=0, upper=1)
            self.optimizer = library.optimizers.registry[algorithm](parameters, budget=max(evaluations, 1))

    def ask(self) -> list[Floats]:
        with _standing_in(self.rng):
            self.candidate = self.optimizer.ask()
        return [self.candidate.value]

    def tell(self, costs: list[float]) -> None:
        with _standing_in(self.rng):
            self.optimizer.tell(self.candidate, costs[0])
            self.best = self.optimizer.recommend().value

    def recommend(self) -> Floats:
        return self.best


@contextlib.contextmanager
def _standing_in(rng: np.random.Generator) -> Iterator[None]:
    """nevergrad draws from numpy's global generator even when given its own, so ours stands in for it."""
    # The state includes a normal that was drawn ahead, which a change of bit generator throws away.
    theirs, state = mtrand.get_bit_generator(), mtrand.get_state(legacy=False)
    mtrand.set_bit_generator(rng.bit_generator)
    try:
        yield
    finally:
        mtrand.set_bit_generator(theirs)
        mtrand.set_state(state)
