"""Adaptive concurrency limits against static ones. It prints the tables on the page of ServiceAdmission-v0."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from admission_envs import make_problem
from optimizers import minimize

SERVICE = "ServiceAdmission-v0"
CONTROLLERS = ("aimd", "vegas", "gradient2", "envoy-gradient")
STEADY, BURSTS, CALM = {"loads": [1.3]}, {}, {"loads": [1]}
SLOWER = {"mean_durations": 0.2}
A_MINUTE = 130 * 60  # Arrivals, at a load of 1.


def tuned(problem: Any, budget: int) -> np.ndarray:
    """The better of two methods' results, judged on other random numbers than the table's."""
    thetas = [minimize(problem, method, budget).theta for method in ("auto", "cma")]
    return thetas[np.argmin([each.mean for each in problem.evaluate_many(thetas, budget // 10, seeds=1)])]


def rules(settings: dict[str, Any], budget: int) -> Iterator[tuple[str, Any, np.ndarray]]:
    single, by_class = (make_problem(SERVICE, policy=name, **settings) for name in ("single-limit", "class-limits"))
    yield "Admit everything", single, single.space.high
    for name in CONTROLLERS:
        problem = make_problem(SERVICE, policy=name, **settings)
        yield f"`{name}` as shipped", problem, problem.start
        if "min limit" in problem.space.names:
            floor = np.array(problem.space.names) == "min limit"
            yield f"`{name}` with a floor of 1", problem, np.where(floor, 1, problem.start)
        yield f"`{name}` tuned", problem, tuned(problem, budget)
    yield "Best single limit", single, single.optimum().theta
    yield "Best limits by class", by_class, by_class.optimum().theta


def in_the_long_run(problem: Any, theta: np.ndarray) -> str:
    estimate = problem.evaluate(theta, precision=0.01)
    return f"{estimate.mean:.3f} ± {estimate.half_width:.3f}"


def after_a_slowdown(problem: Any, theta: np.ndarray) -> str:
    costs = []
    for seed in range(100):
        path = problem.simulate(seed)
        path.run(theta, 5 * A_MINUTE)
        path.change(**SLOWER)
        costs.append(path.run(theta, 2 * A_MINUTE))
    return f"{np.mean(costs):.3f} ± {2 * np.std(costs, ddof=1) / np.sqrt(len(costs)):.3f}"


def comparison(budget: int = 40_000_000) -> list[list[str]]:
    columns = []
    for settings, score in ((STEADY, in_the_long_run), (BURSTS, in_the_long_run), (CALM, after_a_slowdown)):
        column = {name: score(problem, theta) for name, problem, theta in rules(settings, budget)}
        later = make_problem(SERVICE, **settings | (SLOWER if settings is CALM else {}))
        single = make_problem(SERVICE, policy="single-limit", **later.settings)
        column["Best single limit, set anew"] = f"{single.optimum().cost:.3f}" if settings is CALM else ""
        columns.append(column | {"Bound over all policies": f"{later.lower_bound():.3f}"})
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return [["Rule", "Steady overload", "Bursts", "Slowdown"], *rows]


def limits(name: str, seconds: Sequence[int], rate: float, **settings: Any) -> tuple[np.ndarray, np.ndarray]:
    """On each of 50 paths, the limit at each of those times, and the share refused since the one before."""
    problem, readings = make_problem(SERVICE, policy=name, loads=[1], deadline=None, values=1, **settings), []
    for seed in range(50):
        path = problem.simulate(seed)
        for span in np.diff(seconds, prepend=0):
            refused = path.run(problem.start, int(span * rate))
            readings.append((path.memory().limit, refused))
    found, refused = np.reshape(np.transpose(readings), (2, 50, -1))
    return found, refused


def vegas_under_a_mix() -> list[list[str]]:
    """The pool is half idle, so a limit has nothing to protect."""
    rows = [["Requests", "Median limit", "Time with a limit below 20", "Refused"]]
    mixes = {
        "All take 0.1 s": (0, "deterministic"),
        "One in five takes 0.01 s instead": (0.2, "deterministic"),
        "One in ten does": (0.1, "deterministic"),
        "One in a hundred does": (0.01, "deterministic"),
        "Exponential, with a mean of 0.1 s": (0, "exponential"),
    }
    for label, (fast, shape) in mixes.items():
        rates = [320 * fast, 320 * (1 - fast)]
        service = {"workers": 64, "arrival_rates": rates, "mean_durations": [0.01, 0.1], "service_times": shape}
        found, refused = limits("vegas", range(1, 601), 320, **service)
        rows.append([label, f"{np.median(found):.0f}", f"{np.mean(found < 20):.1%}", f"{refused.mean():.1%}"])
    return rows


def gradient2_under_overload() -> list[list[str]]:
    """Half as much again arrives as the 16 workers can serve."""
    seconds = [1, 5, 15, 60, 300]
    rows = [["Gradient2's limit after", *(f"{each} s" for each in seconds)]]
    for shape in ("deterministic", "exponential"):
        found, _ = limits("gradient2", seconds, 240, arrival_rates=240, capacity=400, service_times=shape)
        rows.append([f"{shape.capitalize()} durations", *(f"{each:.0f}" for each in np.median(found, axis=0))])
    return rows


if __name__ == "__main__":
    for header, *body in (vegas_under_a_mix(), gradient2_under_overload(), comparison()):
        for row in (header, ["---"] * len(header), *body):
            print("|", " | ".join(row), "|")
        print()
