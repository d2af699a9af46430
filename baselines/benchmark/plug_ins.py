"""Looking at a user's method before it runs. It is imported in a process of its own, where it can do no harm."""

import contextlib
import json
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

from baselines.benchmark import sources
from baselines.benchmark.worker import Lost, Worker
from optimizers import OptimizerError, registry
from optimizers.options import checked_options


class PlugIn(NamedTuple):
    code: dict[str, str]  # The digests of its sources.
    mistakes: list[str]  # For each set of options; empty where there is none.


def inspect_plug_in(name: str, option_sets: list[dict[str, Any]], timeout: float) -> PlugIn:
    """One that cannot be imported has no mistakes here: its own runs will fail, and stop no others."""
    if _module(name) == "__main__":
        raise ValueError(
            f"{name!r} is in the running script or notebook, which a benchmark's workers cannot import; "
            f"move it to a file such as my_methods.py, and name it 'my_methods:{name.partition(':')[2]}'"
        )
    code = _code(name)
    if code:
        with contextlib.closing(Worker()) as worker, contextlib.suppress(Lost):
            return PlugIn(*json.loads(worker.call(f"{__name__}:look", json.dumps([name, option_sets]), timeout)))
    return PlugIn(code, [""] * len(option_sets))


def look(request: str) -> str:
    """The worker's side. Its sources are sought after importing it, since it may add to `sys.path`."""
    name, option_sets = json.loads(request)
    before, mistakes = set(sys.modules), [""] * len(option_sets)
    with contextlib.suppress(OptimizerError):
        function = registry.load(name)
        for index, options in enumerate(option_sets):
            try:
                checked_options(name, function, options)
            except (ValueError, TypeError) as error:
                mistakes[index] = str(error)
    return json.dumps(PlugIn(_code(name, set(sys.modules) - before), mistakes))


def _module(name: str) -> str:
    return registry.target_of(name).partition(":")[0]


def _code(name: str, loaded: Iterable[str] = ()) -> dict[str, str]:
    return {key: sources.digest(key) for key in sources.imported_by([_module(name)], loaded)}
