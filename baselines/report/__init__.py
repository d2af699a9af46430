"""A benchmark's results as tables, plots and one page."""

from os import PathLike
from pathlib import Path

from baselines.benchmark import spread
from baselines.benchmark.results import Results, load_results
from baselines.files import write_atomically
from baselines.report import families, page, plots, tables

__all__ = ["write_report"]


def write_report(directory: str | PathLike[str]) -> Path:
    """Write `results.csv`, `tables.md`, `convergence.png` and `report.html` into a benchmark's folder.

    Args:
        directory: The folder that the benchmark wrote. An earlier report in it is replaced.

    Returns:
        The path of the page, `report.html`.

    Raises:
        ValueError: If `load_results` cannot read the folder.
        OSError: If a file cannot be written.
    """
    return write(load_results(directory), Path(directory))


def headlines(results: Results) -> list[tables.Table]:
    return families.tables(results) if spread.is_by_family(results) else [tables.leaderboard(results)]


def write(results: Results, folder: Path) -> Path:
    write_atomically(folder / "results.csv", tables.csv(results))
    write_atomically(folder / "tables.md", tables.markdown([*headlines(results), *tables.by_task(results)]))
    with plots.style():
        overview = families.overview if spread.is_by_family(results) else plots.overview
        overview(results).savefig(folder / "convergence.png", dpi=130)
        write_atomically(folder / "report.html", page.render(results))
    return folder / "report.html"
