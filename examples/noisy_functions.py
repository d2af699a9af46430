"""`auto` against `cma` on noisy rotated ellipsoids and Rosenbrock's function. docs/methods.md has the figures."""

import argparse
import itertools

import numpy as np

from admission_envs import ParameterSpace, Problem, SamplePath
from optimizers import minimize

CMA_SETTINGS = [{"evaluations": 500}, {"evaluations": 2000}, {"evaluations": 2000, "sigma": 0.1}, {"evaluations": 4000}]


def ellipsoid(size):
    rng = np.random.default_rng([size, 1])
    rotation, centre = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.uniform(-2, 2, size)
    curvatures = np.geomspace(0.1, 100, size)
    return lambda x: curvatures @ (rotation @ (x - centre)) ** 2, np.full(size, 3.0)


def rosenbrock(size):
    return lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), np.resize([-1.2, 1], size)


class Noisy(Problem):
    """What `Problem.from_function` would make, but faster, since a block's noise is drawn at once.

    The noise is standard normal. If it is not `common`, it differs between points that share a seed.
    """

    def __init__(self, height, start, common):
        super().__init__(ParameterSpace([-5] * len(start), [5] * len(start)), start)
        self.height, self.common, self.paths = height, common, itertools.count()

    def policy(self, theta):
        raise NotImplementedError

    def simulate(self, seed=None):
        return NoisyPath(self, np.random.default_rng([seed, 0 if self.common else next(self.paths)]))


class NoisyPath(SamplePath):
    def __init__(self, problem, rng):
        super().__init__(problem.space)
        self.height, self.rng = problem.height, rng

    def _advance(self, theta, steps, costs):
        drawn = self.height(theta) + self.rng.standard_normal(steps)
        if costs is not None:
            costs[:] = drawn
        return drawn.sum()


def share_left(function, size, common, method, budget, seeds, **options):
    """The median share of the start's cost that is left."""
    height, start = function(size)
    found = [minimize(Noisy(height, start, common), method, budget, seed, **options).theta for seed in range(seeds)]
    return np.median([height(theta) / height(start) for theta in found])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=5)
    effort = vars(parser.parse_args())
    print(
        "| Function | Parameters | `auto` | Best `cma` | With common noise: `auto` | Best `cma` |\n" + "|---" * 6 + "|"
    )
    for function, size in itertools.product([ellipsoid, rosenbrock], [2, 10, 30]):
        row = []
        for common in (False, True):
            row.append(share_left(function, size, common, "auto", **effort))
            row.append(min(share_left(function, size, common, "cma", **effort, **each) for each in CMA_SETTINGS))
        print(f"| {function.__name__} | {size} | " + " | ".join(f"{share:.1e}" for share in row) + " |", flush=True)
