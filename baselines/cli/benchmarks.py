"""Commands that compare methods."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from baselines.cli.arguments import Json
from baselines.cli.output import print_json, print_tables, progress_bar


def bench(
    suite: Annotated[str, typer.Argument(help="quick, full, or a TOML file.")],
    out: Annotated[Path | None, typer.Option(help="The results' folder; results/SUITE if left out.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; one a core if left out.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    as_json: Json = False,
) -> None:
    """Run a suite of tasks × methods × seeds, then report. Running it again resumes it."""
    from baselines.benchmark.runner import run_benchmark

    out = out or Path("results", Path(suite).stem)
    try:
        with progress_bar("runs") as progress:
            run_benchmark(suite, out, workers=workers, scheduler=scheduler, progress=progress)
    except KeyboardInterrupt:
        print(f"Stopped. Finished runs are kept in {out}; the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    report(out, as_json)


def report(directory: Annotated[Path, typer.Argument(help="A benchmark's folder.")], as_json: Json = False) -> None:
    """Print a benchmark's tables, and write its plots, results.csv and report.html."""
    from baselines.benchmark import statistics
    from baselines.benchmark.results import load_results
    from baselines.report import tables, write

    results = load_results(directory)
    with progress_bar("reporting"):
        page = write(results, directory)
    if as_json:
        board, runs = (table.to_dict("records") for table in (statistics.leaderboard(results), results.runs))
        return print_json({"leaderboard": board, "runs": runs, "report": str(page)})
    print_tables(tables.summaries(results))
    print(f"Plot:   {directory / 'convergence.png'}\nReport: {page}")
