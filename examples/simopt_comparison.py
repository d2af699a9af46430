"""`auto` against SimOpt's solvers, on SimOpt's twelve box-constrained problems at their own budgets.

Run it with `make simopt`. Each finished run is kept in the `--out` folder, so a stopped comparison carries on.
"""

import argparse
import json
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # The same random numbers, twice as fast.

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import _run_mrep  # The public function cannot run one seed alone.
from simopt.problem import Solution

from admission_envs import ParameterSpace, Problem
from optimizers import minimize

# `auto` needs a box, so these stand in for infinite upper bounds. SimOpt's solvers do not need them.
DEVELOPMENT = {
    "CNTNEWS-1": 2,
    "DYNAMNEWS-1": 20,
    "FIXEDSAN-1": 20,
    "HOTEL-1": None,
    "IRONORECONT-1": 200,
    "SSCONT-1": 2000,
}
CONFIRMATION = {
    "AMBULANCE-1": None,
    "DUALSOURCING-1": 200,
    "IRONORE-1": [200, 20_000, 200, 200],
    "MM1-1": 10,
    "PARAMESTI-1": None,
    "SAN-1": 20,
}
CEILINGS = DEVELOPMENT | CONFIRMATION
SCORING, TUNING = 0, 1  # Streams of random numbers. SimOpt's solvers use those from 2 on.
RIVALS = {
    "CONTINUOUS": ["RNDSRCH", "NELDMD", "ASTRODF", "STRONG", "SPSA", "ADAM", "ALOE"],
    "DISCRETE": ["RNDSRCH", "DASSO"],
    "MIXED": ["RNDSRCH"],
}
FAILING = {("HOTEL-1", "DASSO")}  # It runs for minutes, and ends without an answer.
MOST_MEMORY = 6 * 2**30  # For each process. A solver that needs more has failed.


def mean_cost(task, x, stream, first, replications):
    solution = Solution(tuple(x), task)
    solution.attach_rngs(
        [MRG32k3a(s_ss_sss_index=[stream, index, first]) for index in range(task.model.n_rngs)], copy=False
    )
    task.simulate(solution, replications)
    return -task.minmax[0] * float(solution.objectives_mean[0])


def as_problem(task):
    """One replication is one step."""
    name, kind = task.class_name_abbr, task.variable_type.name
    integer = [False, True, False, False] if name == "IRONORE-1" else [kind == "DISCRETE"] * task.dim
    low = np.maximum(task.lower_bounds, 0.01 * (name == "MM1-1"))  # A service rate of 0 divides by zero.
    space = ParameterSpace(low, np.minimum(task.upper_bounds, CEILINGS[name] or np.inf), integer=integer)

    def cost(theta, rng):
        x = [int(value) if whole else float(value) for value, whole in zip(theta, integer, strict=True)]
        replication = int(rng.integers(2**31))
        return mean_cost(task, x, TUNING, replication, 1)

    return Problem.from_function(cost, space, task.factors["initial_solution"])


def solve(task, solver, seed):
    if solver == "start":
        return task.factors["initial_solution"]
    if solver == "auto":
        return minimize(as_problem(task), "auto", task.factors["budget"], seed).theta.tolist()
    factors = {}
    if solver == "DASSO":  # It needs a box too, and its default of two groups of parameters does not fit in memory.
        factors["decomposition"] = [(axis,) for axis in range(task.dim)]
        high = tuple(as_problem(task).space.high.astype(int).tolist())
        task = type("Boxed", (type(task),), {"upper_bounds": high})()
    return _run_mrep(solver_directory[solver](fixed_factors=factors), task, seed)[0]["solution"].iloc[-1]


def score(run):
    """The cost of one run's answer, on random numbers that no solver has met. None if the solver failed."""
    file, name, solver, seed = run
    if not file.exists():
        task = problem_directory[name]()
        try:
            x = solve(task, solver, seed)
            found = {"x": np.array(x).tolist()}
            found["cost"] = mean_cost(task, x, SCORING, 0, max(task.factors["budget"] // 5, 100))
        except Exception as error:
            found = {"cost": None, "error": repr(error)}
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())["cost"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CEILINGS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/simopt"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))

    def median_cost(pool, name, solver, seeds):
        runs = [(arguments.out / f"{name} {solver} {seed}.json", name, solver, seed) for seed in range(seeds)]
        return np.median([np.inf if cost is None else cost for cost in pool.map(score, runs)])

    print("| Problem | Half | Start | `auto` | Best of SimOpt | Its solver | Share of its gain |\n" + "|---" * 7 + "|")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name in arguments.problems:
            rivals = RIVALS[problem_directory[name].variable_type.name]
            rivals = [solver for solver in rivals if (name, solver) not in FAILING]
            costs = {solver: median_cost(pool, name, solver, arguments.seeds) for solver in [*rivals, "auto"]}
            start, best = median_cost(pool, name, "start", 1), min(rivals, key=costs.get)
            share = f"{(start - costs['auto']) / (start - costs[best]):.1%}" if costs[best] < start else "–"
            figures = " | ".join(f"{cost:,.6g}" for cost in (start, costs["auto"], costs[best]))
            half = "development" if name in DEVELOPMENT else "confirmation"
            print(f"| {name} | {half} | {figures} | {best} | {share} |", flush=True)


if __name__ == "__main__":
    main()
