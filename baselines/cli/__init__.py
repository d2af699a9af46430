"""The `admission` command. Each command imports what it needs when it runs, so that help is quick."""

import logging
import os
import sys
import warnings
from typing import Annotated

import typer

from baselines.cli import advice, benchmarks, problems, reading, traffic

app = typer.Typer(
    help="Admission and flow control: environments, optimizers, RL comparators and exact optima.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"admission-envs {version('admission-envs')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


app.command("list")(problems.catalog)
for command in (
    problems.solve,
    problems.evaluate,
    problems.optimize,
    benchmarks.bench,
    benchmarks.calibrate,
    benchmarks.report,
    benchmarks.reproduce,
    traffic.inspect,
    traffic.fit,
    advice.tune,
    advice.export,
):
    app.command()(command)


class _Stderr(logging.Handler):
    """Looks up stderr for each message, since a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _show_warning(message: Warning | str, category: type, filename: str, *where: object, **more: object) -> None:
    is_about_a_log = filename == reading.__file__
    print(f"warning: {reading.as_flags(str(message)) if is_about_a_log else message}", file=sys.stderr)


def main() -> None:
    for package in ("baselines", "admission_envs"):
        logging.getLogger(package).handlers = [_Stderr()]
        logging.getLogger(package).setLevel(logging.INFO)
    warnings.showwarning = _show_warning
    sys.path.append(os.getcwd())  # "module:function" may name a file beside the user.
    try:
        app(prog_name="admission")
    except Exception as error:
        from admission_envs import NoExactSolution
        from optimizers import OptimizerError

        if not isinstance(error, ValueError | OSError | ImportError | MemoryError | NoExactSolution | OptimizerError):
            raise
        sys.exit(f"error: {' '.join(str(error).split()) or type(error).__name__}")
