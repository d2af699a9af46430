"""Arguments that several commands take."""

import ast
import json
from typing import Annotated, Any

import typer

from baselines.cli.output import only_json_on_stdout

Env = Annotated[str, typer.Argument(help="An environment's id; see `admission list`.", metavar="ENV")]
Policy = Annotated[str | None, typer.Option(help="The policy class, if not the default.")]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting; may be repeated.")
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]


def _keep_stdout_for_json(context: typer.Context, as_json: bool) -> bool:
    if as_json:
        context.find_root().with_resource(only_json_on_stdout())
    return as_json


Json = Annotated[
    bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.", callback=_keep_stdout_for_json)
]


def value(text: str) -> Any:
    """JSON, a Python literal such as `1,2,3`, a number such as `nan`, or else the text itself."""
    for parse in (json.loads, ast.literal_eval, float, _numbers):
        try:
            return parse(text.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return text


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[]()").split(",")]


def assignments(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    values = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not (equals and name.strip()):
            raise ValueError(f"{flag} takes NAME=VALUE, not {pair!r}")
        values[name.strip()] = value(text)
    return values
