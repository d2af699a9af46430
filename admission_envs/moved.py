"""Released modules that have moved. Pickles and env specs name them, so they must still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From each old module to those that now hold its names. Add to this table, and never remove from it.
MOVED = {
    "core.engine": ["compiler.engine"],
    "core.env": ["views.env"],
    "core.env_problem": ["views.problem", "views.env_path"],
    "core.jit": ["core.kernels", "compiler.jit"],
    "core.model_path": ["views.model_path"],
    "core.model_problem": ["views.model_problem"],
    "core.preprocess": ["views.preprocess"],
    "core.problem": ["views.problem", "views.estimate", "core.path", "core.solver"],
    "core.vector_env": ["views.vector_env"],
    "models.abr_network_dynamics": ["models.parts.abr_nodes"],
    "traffic.reader": ["logs.reader"],
}


class _Forwarder:
    """An importer that answers for the old names, with modules that look each name up in its new home."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != __package__ or rest not in MOVED:
            return None
        return ModuleSpec(name, self, loader_state=MOVED[rest])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        homes = [import_module(f"{__package__}.{home}") for home in module.__spec__.loader_state]

        def look_up(name: str) -> Any:
            for home in homes:
                if hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


def install() -> None:
    sys.meta_path.append(_Forwarder())
