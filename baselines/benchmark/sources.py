"""What a run depends on beyond its settings, so that an edit or an upgrade makes it a new run.

Each thing has a key, such as "module my_methods", "library numpy" or "file trace.csv", and a digest: a hash of
its content, or a library's version. Nothing here imports what it looks at.
"""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

PROJECT = "project admission-envs"
ALWAYS = (PROJECT, "library numpy", "library numba", "library scipy", "library gymnasium")
_OWN_PACKAGES = ("admission_envs", "optimizers", "baselines")
_DECIDES_SCORES = ("admission_envs", "optimizers", "baselines.benchmark", "baselines.rl")


def digest(key: str) -> str:
    """Empty if there is no such thing here."""
    kind, _, name = key.partition(" ")
    if kind == "library":
        return _version(name).partition("+")[0]  # Builds for other hardware are the same release.
    if kind == "project":
        files = [file for package in _DECIDES_SCORES for file in sorted(_file(package).parent.rglob("*.py"))]
        return hashlib.sha256("".join(map(_hash, files)).encode()).hexdigest()[:16]
    return _hash(_file(name) if kind == "module" else Path(name))


def imported_by(roots: Iterable[str], loaded: Iterable[str] = ()) -> set[str]:
    """The keys of these modules, of the user's other modules that they lead to, and of the libraries that those import.

    Reading the source finds imports inside functions too. `loaded` adds modules that were seen to be imported.
    """
    roots = list(roots)
    packages = {root.partition(".")[0] for root in roots}  # The user's own, even where they are installed.
    keys, seen = set[str](), set[str]()
    pending = roots + [name for name in loaded if name.partition(".")[0] in packages or not _is_installed(name)]
    while pending:
        name = pending.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if name in seen or top in ("", "__main__", *_OWN_PACKAGES) or top in sys.stdlib_module_names:
            continue
        seen.add(name)
        pending.append(parent)
        if top not in packages and _is_installed(top):
            keys.add(f"library {top}")
        elif (file := _file(name)).is_file():
            keys.add(f"module {name}")
            pending += _imports(file, package=name if file.stem == "__init__" else parent)
    return keys


def _imports(file: Path, package: str) -> Iterator[str]:
    """Every name that the source could import as a module."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # An extension, or a mistake that the run will report.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom() if node.level <= len(package and package.split(".")):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)
            case ast.Call(args=[ast.Constant(value=str(name)), *_]) if "import" in ast.unparse(node.func):
                yield name


def _find(name: str) -> ModuleSpec | None:
    top, *parts = name.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    for part in parts:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    return spec


def _file(module: str) -> Path:
    spec = _find(module)
    return Path(spec.origin if spec and spec.origin else "")


def _is_installed(module: str) -> bool:
    spec = _find(module.partition(".")[0])
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    return any({"site-packages", "dist-packages"} & set(Path(place).parts) for place in places)


def _hash(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _version(module: str) -> str:
    try:
        return metadata.version(module)
    except metadata.PackageNotFoundError:
        return " ".join(map(metadata.version, sorted(set(_distributions().get(module, ())))))


_distributions = cache(metadata.packages_distributions)
