"""Looking at a user's method before it runs. It is imported in a process of its own, where it can do no harm."""

import contextlib
import json
import sys
from typing import Any, NamedTuple

from baselines.benchmark import sources
from baselines.benchmark.worker import Lost, Worker
from optimizers import OptimizerError, registry
from optimizers.options import checked_options


class PlugIn(NamedTuple):
    keys: set[str]  # Of its sources.
    mistakes: list[str]  # For each set of options; empty where there is none.


def inspect_plug_in(name: str, option_sets: list[dict[str, Any]], timeout: float) -> PlugIn:
    """One that cannot be imported has no mistakes here: its own runs will fail, and stop no others."""
    module = registry.target_of(name).partition(":")[0]
    if module == "__main__":
        raise ValueError(
            f"{name!r} is in the running script or notebook, which a benchmark's workers cannot import; "
            f"move it to a file such as my_methods.py, and name it 'my_methods:{name.partition(':')[2]}'"
        )
    keys = sources.imported_by([module])
    if keys:
        with contextlib.closing(Worker()) as worker, contextlib.suppress(Lost):
            loaded, mistakes = json.loads(worker.call(f"{__name__}:look", json.dumps([name, option_sets]), timeout))
            return PlugIn(sources.imported_by([module], loaded), mistakes)
    return PlugIn(keys, [""] * len(option_sets))


def look(request: str) -> str:
    """The worker's side: the modules that importing the method brings in, and the mistakes in its options."""
    name, option_sets = json.loads(request)
    before, mistakes = set(sys.modules), [""] * len(option_sets)
    with contextlib.suppress(OptimizerError):
        function = registry.load(name)
        for index, options in enumerate(option_sets):
            try:
                checked_options(name, function, options)
            except (ValueError, TypeError) as error:
                mistakes[index] = str(error)
    return json.dumps([sorted(set(sys.modules) - before), mistakes])
