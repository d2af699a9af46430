"""Rerunning a published table, and judging each figure."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from admission_envs import NoExactSolution, make_problem
from admission_envs.views.long_run import Length
from baselines.papers.published import PublishedTable, Row
from baselines.report.plots import plain_ticks
from baselines.report.tables import Table, number
from optimizers import Checkpoint, minimize

MOST_SCORING_STEPS = 50_000_000


class Outcome(NamedTuple):
    """`exact` is the optimum where a method ran, and J at the printed θ otherwise. NaN is unknown."""

    row: str
    quantity: str
    printed: float
    ours: float
    exact: float
    verdict: str
    reason: str
    others: str
    history: list[Checkpoint]

    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "history"}


def _or_nan(answer: Callable[[], float]) -> float:
    with contextlib.suppress(NoExactSolution):
        return answer()
    return math.nan


def rerun(table: PublishedTable, row: Row) -> Outcome:
    problem = make_problem(row.env, policy=row.policy, **row.settings)
    tuned = row.method is not None and len(problem.space) > 0
    history = minimize(problem, row.method or "", row.budget, **row.options).history if tuned else []
    if tuned:
        theta = history[-1].theta
    else:
        theta = np.array(row.theta or []) if row.theta or not len(problem.space) else problem.optimum().theta
    estimate = problem.quiet_estimate(problem.space.check(theta), 1, Length(max_steps=MOST_SCORING_STEPS))
    cost = _or_nan(lambda: problem.exact_cost(theta))
    figures = _flat(estimate.metrics) | {"cost": cost if tuned and not math.isnan(cost) else estimate.mean}

    quantity, printed = next(iter(row.printed.items()), ("cost", math.nan))
    exact = math.nan if quantity != "cost" else _or_nan(lambda: problem.optimum().cost) if tuned else cost
    ours = figures[quantity]
    if math.isnan(printed):  # The paper claims only that the method converges.
        matches = ours - exact <= table.tolerance * (problem.exact_cost(problem.start) - exact)
    else:
        is_exact = quantity == "cost" and not math.isnan(cost)
        noise = estimate.half_width * (quantity == "cost" and not is_exact)
        matches = table.comparable and abs((cost if is_exact else ours) - printed) <= table.tolerance * printed + noise
    verdict = "matching" if matches else "better" if table.comparable and tuned and ours < printed else "differing"

    others = [f"{name} {value:g} / {figures[name]:.3g}" for name, value in row.printed.items() if name != quantity]
    if tuned and (row.theta is not None or not row.printed):
        others += [f"θ {row.theta} / {theta.tolist()}" if row.theta else f"θ {theta.round(2).tolist()}"]
    if estimate.doubt and (quantity != "cost" or math.isnan(cost) or not tuned):
        others.append("the simulation has not converged")
    reason = "" if matches else table.reason
    return Outcome(row.label, quantity, printed, ours, exact, verdict, reason, "; ".join(others), history)


def _flat(metrics: dict[str, Any]) -> dict[str, float]:
    lists = {name: values for name, values in metrics.items() if isinstance(values, list)}
    return metrics | {f"{name}.{index}": value for name, values in lists.items() for index, value in enumerate(values)}


def as_table(table: PublishedTable, outcomes: Sequence[Outcome]) -> Table:
    steps = f" for {table.budget:,} steps" * bool(table.budget)
    how = (
        f"runs {table.method or 'the method'} from the default start{steps}"
        if any(each.history for each in outcomes)
        else "is simulated"
    )
    exact = "the optimum" if any(each.history for each in outcomes) else "J at the same θ"
    given = "".join(f", {name} = {value}" for name, value in (table.settings | table.options).items())
    caption = f"{table.env}{given}: the {outcomes[0].quantity}. Ours {how}; Exact is {exact}."
    has_others = any(each.others for each in outcomes)
    rows = [
        [
            each.row,
            *(number(value, 4) for value in (each.printed, each.ours, each.exact)),
            each.verdict,
            *[each.others] * has_others,
        ]
        for each in outcomes
    ]
    header = ["Row", "Printed", "Ours", "Exact", "Verdict", *["Other figures, printed / ours"] * has_others]
    notes = (f"Where it does not match: {table.reason}",) * any(each.reason for each in outcomes)
    return Table(table.title, caption, header, rows, notes)


def convergence(table: PublishedTable, outcomes: Sequence[Outcome]) -> Figure:
    """Each parameter against the steps spent, with the robust methods solid and the plain ones dashed."""
    best = make_problem(table.env, **table.settings).optimum().theta
    figure = Figure(figsize=(8, 3.2))
    panels = figure.subplots(1, len(best), squeeze=False)[0]
    for index, axes in enumerate(panels):
        axes.axhline(best[index], color="black", linewidth=0.6)
        for each in outcomes:
            steps, values = [max(at, 1) for at, _ in each.history], [theta[index] for _, theta in each.history]
            axes.plot(
                steps, values, "-" if each.row.startswith("sign") else "--", label=each.row, drawstyle="steps-post"
            )
        axes.set(xscale="log", xlabel="environment steps", ylabel=f"θ[{index}]", title=table.env * (index == 0))
        plain_ticks(axes.xaxis)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
