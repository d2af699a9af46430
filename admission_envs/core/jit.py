"""Compiling with numba, and keeping the result on disk without ever using a stale copy."""

import contextlib
import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime a kernel can neither allocate nor count references, the two things that slow loops.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_PACKAGE = Path(__file__).parent.parent
_dispatchers: dict[str, Any] = {}  # They own the machine code, so they must outlive every caller.
_lock = threading.Lock()


def kernel(function: F) -> F:
    """Mark a plain function as callable from compiled code, where it is inlined. It cannot allocate."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def compiled(function: F, *examples: Any) -> F:
    """Machine code for `function`, for arguments of exactly the types of `examples`.

    The result skips numba's dispatch, type checks included: pass it only arrays built by this package.
    """
    signature = tuple(numba.typeof(example) for example in examples)
    key, has_source = _fingerprint(function, signature)
    with _lock:
        if key not in _dispatchers:
            _dispatchers[key] = _compile(function, signature, key, has_source)
    return _dispatchers[key].get_overload(signature)


def _compile(function: Any, signature: tuple[Any, ...], key: str, cache: bool) -> Any:
    # numba names cache files and symbols after the function. A name for each fingerprint rules out stale code, and
    # stops processes that compile different models from writing the same file.
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = f"{function.__name__}_{key}"
    try:
        dispatcher = numba.njit(cache=cache, nogil=True, **_OPTIONS)(named)
    except RuntimeError:  # No cache folder is writable.
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(named)
    # Before it reads its cache numba loads its whole compiler, scipy.linalg included, which doubles the start-up.
    # Cached code needs only the runtime. These names are private, so any trouble falls back on the usual way.
    with contextlib.suppress(Exception), global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(dispatcher._cache._load_overload(signature, dispatcher.targetctx))
    dispatcher.compile(signature)
    return dispatcher


def _fingerprint(function: Callable[..., Any], signature: tuple[Any, ...]) -> tuple[str, bool]:
    """A hash of all that the machine code depends on, and whether all of it lies in files."""
    digest = hashlib.sha256(repr((signature, numba.config.BOUNDSCHECK, _package_digest())).encode())
    has_source = True
    for callee in _reachable(function, set()):
        digest.update(f"{callee.__module__}.{callee.__qualname__}".encode())
        source = Path(callee.__code__.co_filename)
        if not source.is_relative_to(_PACKAGE):
            # Users' kernels may be edited, or redefined in a notebook, while the process runs.
            has_source &= source.is_file()
            digest.update(source.read_bytes() if source.is_file() else str(id(callee.__code__)).encode())
            digest.update(repr([callee.__code__.co_code, callee.__code__.co_consts]).encode())
        digest.update(repr([value for value in _used_by(callee) if _is_constant(value)]).encode())
    return digest.hexdigest()[:20], has_source


@cache
def _package_digest() -> str:
    sources = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _reachable(function: Any, seen: set[Any]) -> Iterator[FunctionType]:
    seen.add(function)
    yield function
    for value in _used_by(function):
        callee = getattr(value, "py_func", value)
        if inspect.isfunction(callee) and callee not in seen:
            yield from _reachable(callee, seen)


def _used_by(function: FunctionType) -> list[Any]:
    """The globals, module attributes and enclosed values that a function names."""
    names = function.__code__.co_names
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module)[name] for name in names if name in vars(module)]
    return values + [cell.cell_contents for cell in function.__closure__ or ()]


def _is_constant(value: object) -> bool:
    return isinstance(value, int | float | tuple | numba.types.Type) or hasattr(value, "tobytes")
