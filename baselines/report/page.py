"""The report as one HTML page that needs no other file and runs no script."""

import json

from baselines.benchmark import spread, statistics
from baselines.benchmark.records import Portrait
from baselines.benchmark.results import Results
from baselines.report import families, plots, tables
from baselines.report.html import embedded, filled

_MOST_COMPARED = 12


def render(results: Results) -> str:
    is_by_family = spread.is_by_family(results)
    return filled(
        "report.html",
        suite=results.suite,
        is_by_family=is_by_family,
        **_by_family(results) if is_by_family else _overall(results),
        tasks=[_task(results, name, is_plotted=not is_by_family) for name in results.runs.task.unique()],
        versions=sorted({pair for record in results.records for pair in record.versions.items()}),
    )


def _by_family(results: Results) -> dict[str, object]:
    return {"families": families.tables(results), "overviews": list(map(embedded, families.figures(results)))}


def _overall(results: Results) -> dict[str, object]:
    fixed = set(results.runs[results.runs.kind == "fixed"].method)
    learners = [method for method in statistics.leaderboard(results).method if method not in fixed]
    compared, profiled = learners[:_MOST_COMPARED], learners[: plots.MOST_LINES] if len(results.curves) else []
    return {
        "leaderboard": tables.leaderboard(results),
        "solvability": [embedded(plots.solvability(results, profiled, level)) for level in (0.1, 0.01) if profiled],
        "compared": compared,
        "improvement": statistics.improvement(results, compared),
    }


def _task(results: Results, name: str, is_plotted: bool) -> dict[str, object]:
    figures = {}
    if is_plotted and plots.contenders(results, name):
        figures = {f"Gap against {x}": plots.convergence(results, name, x) for x in ("steps", "seconds")}
    if is_plotted and (policies := _policies(results, name)):
        figures["The mean action in the states that each policy visits"] = plots.portraits(policies)
    spec = results.by_task[name][0].spec
    changes = "".join(f"; after {after:,} steps: {json.dumps(settings)}" for after, settings in spec.changes)
    return {
        "table": tables.task(results, name),
        "figures": {caption: embedded(figure) for caption, figure in figures.items()},
        "settings": f"{spec.env}, policy class {spec.policy}: {json.dumps(spec.settings)}{changes}",
    }


def _policies(results: Results, task: str) -> dict[str, Portrait]:
    """The best θ, then the median seed of the best optimizer and of the best agent."""
    reference, chosen = results.references[task], {}
    chosen[reference.kind.capitalize()] = reference.best_run
    scored = [record for record in results.methods if record.spec.task == task and record.scores]
    for kind in ("optimizer", "agent"):
        for method in plots.contenders(results, task):
            runs = [record for record in scored if (record.spec.name, record.spec.kind) == (method, kind)]
            if runs:
                chosen[f"{method}, median seed"] = sorted(runs, key=lambda run: run.scores[-1].cost)[len(runs) // 2]
                break
    return {title: record.portrait for title, record in chosen.items() if record and record.portrait}
