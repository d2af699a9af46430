"""Released modules that have moved. Pickles and env specs name them, so they must still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# From each old module to those that now hold its names. Add to this table, and never remove from it.
MOVED = {
    **{f"core.{name}": [f"compiler.{name}"] for name in ("diagnosis", "engine", "fingerprint", "loops", "state")},
    **{f"core.{name}": [f"views.{name}"] for name in ("env", "model_path", "model_problem", "preprocess")},
    **{f"core.{name}": [f"views.{name}"] for name in ("recursion", "render", "vector_env")},
    **{f"models.{name}": [f"models.parts.{name}"] for name in ("delays", "levels", "phases", "routes", "server")},
    **{f"traffic.{name}": [f"logs.{name}"] for name in ("cells", "reader")},
    **{f"{old}.layout": ["logs.formats.layout"] for old in ("traffic", "logs")},
    **{f"{old}.tables": ["logs.formats.delimited", "logs.formats.records"] for old in ("traffic", "logs")},
    **{f"{old}.text": ["logs.source.text", "logs.limits"] for old in ("traffic", "logs")},
    **{f"{old}.values": ["logs.fields.numbers", "logs.fields.moments"] for old in ("traffic", "logs")},
    "core.env_problem": ["views.problem", "views.env_path"],
    "core.jit": ["core.kernels", "compiler.jit"],
    "core.problem": ["views.problem", "views.estimate", "core.path", "core.solver"],
    "models.abr_network_dynamics": ["models.parts.abr_nodes"],
    "models.slots": ["models.parts.slots"],
    "models.thresholds": ["models.parts.thresholds"],
    "models.tuning": ["models.parts.tunable"],
}


class _Forwarder:
    """An importer that answers for the old names, with modules that hold what their new homes do."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != __package__ or rest not in MOVED:
            return None
        return ModuleSpec(name, self, loader_state=MOVED[rest])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        for home in module.__spec__.loader_state:
            names = vars(import_module(f"{__package__}.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Forwarder())
