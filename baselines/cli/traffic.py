"""Commands on a log of one's own requests."""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from baselines.cli.arguments import Json, Seed, Sets, assignments
from baselines.cli.output import print_facts, print_json, print_tables, progress_bar
from baselines.cli.reading import Log, reads_a_log


@reads_a_log
def inspect(log: Log, as_json: Json = False) -> None:
    """Show how a log is read: its format, fields, span, rate, skipped lines and first requests."""
    from admission_envs import read_requests
    from baselines.report.requests import facts_of, first_requests, first_table, summary

    logging.getLogger("admission_envs.logs").setLevel(logging.WARNING)  # It is all shown below.
    try:
        requests = log.read(read_requests)
    finally:
        logging.getLogger("admission_envs.logs").setLevel(logging.NOTSET)
    if as_json:
        return print_json(facts_of(requests) | {"first": first_requests(requests)})
    print_facts(summary(requests), as_json)
    print()
    print_tables([first_table(requests)])


@reads_a_log
def fit(
    log: Log,
    phases: Annotated[int | None, typer.Option(help="Chosen by BIC if left out.")] = None,
    plot: Annotated[Path, typer.Option(help="Where to draw the fit against the trace.")] = Path("fit.png"),
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit an MMPP to a log. Its arrival_rates and generator are settings of MMPPAdmission-v0."""
    from admission_envs import fit_mmpp
    from admission_envs.logs.reader import read_arrivals
    from admission_envs.models.parts.phases import shares
    from baselines.report import plots, tables
    from baselines.report.traffic import fit_against_trace

    log.check_outputs(plot)
    times = log.read(read_arrivals)
    with progress_bar("fitting"), plots.style():
        model = fit_mmpp(times, phases, seed=seed)
        fit_against_trace(times, model).savefig(plot, dpi=110)
    if as_json:
        return print_json(vars(model) | {"plot": str(plot)})
    count, faint = len(model.arrival_rates), 1e-7 * len(times) / times[-1]  # Rates at the fit's floor show as 0.
    rows = [
        [
            str(phase),
            f"{rate * (rate > faint):.5g}",
            f"{share:.2%}",
            *(f"{each * (abs(each) > faint):.4g}" for each in row),
        ]
        for phase, rate, share, row in zip(
            range(count), model.arrival_rates, shares(model.generator), model.generator, strict=True
        )
    ]
    header = ["Phase", "Rate", "Time", *(f"To {phase}" for phase in range(count))]
    print_tables(
        [tables.Table("Fitted MMPP", "Arrival rates, shares of time and the generator, per second.", header, rows)]
    )
    print_facts({"log_likelihood": model.log_likelihood, "BIC": model.bic, "plot": plot}, as_json)


@reads_a_log
def tune(
    log: Log,
    service_rate: Annotated[float, typer.Option(help="Requests that the server completes in a second.")],
    rejection_cost: Annotated[float, typer.Option(help="A refusal is as bad as waiting behind this many requests.")],
    out: Annotated[Path, typer.Option(help="Where to write the policy.")] = Path("policy.json"),
    bands: Annotated[int, typer.Option(help="Bands of the recent rate, each with a threshold.")] = 4,
    train_share: Annotated[float, typer.Option(help="The share of the arrivals to tune on.")] = 0.6,
    budget: Annotated[float, typer.Option(help="Simulated arrivals to spend on the bands.")] = 2e7,
    sets: Sets = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Tune admission thresholds on the first part of a log, and score them on the rest."""
    from admission_envs.logs.reader import read_arrivals
    from admission_envs.registry import model_class
    from baselines.advice import tuning
    from baselines.files import write_atomically
    from baselines.report.tables import Table

    settings = assignments("--set", sets) | {"service_rate": service_rate, "rejection_cost": rejection_cost}
    model_class(tuning.ENV).checked(settings)  # A mistake should not wait for a long file.
    log.check_outputs(out)
    times = log.read(read_arrivals)
    with progress_bar("tuning"):
        result = tuning.tune(times, bands=bands, train_share=train_share, budget=budget, seed=seed, **settings)  # type: ignore[arg-type]
    write_atomically(out, json.dumps(result.policy(), indent=2) + "\n")
    if as_json:
        rules = {name: rule.facts() for name, rule in result.rules.items()}
        return print_json({"rules": rules, "reason": result.reason, "policy": result.policy(), "out": str(out)})

    rules_shown = result.rules.values()
    rows = [["Thresholds", *(", ".join(map(str, rule.thresholds)) or "none" for rule in rules_shown)]]
    measures = {
        "cost": "Cost",
        "refusal_rate": "Refused, %",
        "mean_delay": "Mean delay, s",
        "p99_delay": "p99 delay, s",
    }
    for field, title in measures.items():
        figures = (
            [_figure(each * (100 if "%" in title else 1)) for each in getattr(rule, field)] for rule in rules_shown
        )
        rows.append([title, *("{} ({}–{})".format(*each) for each in figures)])
    caption = "Tuned on the first {:,} arrivals, and scored on the last {:,}, with 95% intervals.".format(
        *result.arrivals
    )
    edges = ", ".join(f"{edge:g}" for edge in result.settings["band_edges"]) or "no rate"
    notes = f"The bands part at {edges} a second.", f"Recommended: {result.recommended}. {result.reason}"
    print_tables([Table("Admission rules", caption, ["", *result.rules], rows, notes)])
    print(f"Policy: {out}")


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"
