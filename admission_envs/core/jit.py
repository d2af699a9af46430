"""Compiling with numba, and keeping the result on disk without ever using a stale copy."""

import contextlib
import hashlib
import inspect
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.runtime import rtsys
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime a kernel can neither allocate nor count references, the two things that slow loops.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_ALWAYS_USED = {Path(__file__), Path(__file__).with_name("state.py")}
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
    try:
        dispatcher.compile(signature)
    except NumbaError as error:
        raise ValueError(f"a kernel does not compile: {_diagnosis(function, str(error))}") from error
    return dispatcher


def _diagnosis(function: Callable[..., Any], report: str) -> str:
    """One line from numba's hundred, which the error's cause still holds."""
    report = re.sub(r"\x1b\[[\d;]*m", "", report)
    for name in re.findall(r"Untyped global name '(\w+)'", report):
        callee = inspect.getclosurevars(function).nonlocals.get(name)
        if inspect.ismethod(callee):
            return f"wrap {callee.__name__} in staticmethod(), where the model's class names it"
        return f"{getattr(callee, '__name__', name)} needs the @kernel decorator, or is no number or array"
    if re.search("NRT required|NRT is not enabled|Only accept returning of array", report):
        return "it allocates, as np.zeros, a list, array arithmetic and a[:] = b do; loop over arrays instead"
    if re.search(r"iadd.*\(float64, none\)|sub.*\(float64, none\)", report):
        return "step must return the cost"
    causes = re.findall(r"nopython frontend\)\s+(.*)", report) or [report.strip().splitlines()[0]]
    places = [place for place in re.findall(r'File "(.*?)", line (\d+)', report) if Path(place[0]).name != "loops.py"]
    return causes[-1].split(" of type State")[0] + "".join(f" ({file}, line {line})" for file, line in places[:1])


def _fingerprint(function: Callable[..., Any], signature: tuple[Any, ...]) -> tuple[str, bool]:
    """A hash of all that the machine code depends on, and whether all of its source lies in files."""
    fields = [getattr(argument, "fields", ()) for argument in signature]
    digest = hashlib.sha256(repr((signature, fields, numba.config.BOUNDSCHECK)).encode())
    callees = list(_reachable(function, set()))
    sources = sorted({Path(callee.__code__.co_filename) for callee in callees} | _ALWAYS_USED)
    for source in filter(Path.is_file, sources):
        digest.update(source.read_bytes())
    # A file may have been edited since it was imported, and a notebook has none, so hash what is loaded too.
    for callee in callees:
        digest.update(f"{callee.__module__}.{callee.__qualname__}".encode())
        digest.update(_content((callee.__code__, callee.__defaults__, *_used_by(callee))))
    return digest.hexdigest()[:20], all(map(Path.is_file, sources))


def _content(value: Any) -> bytes:
    """What numba freezes of a value. Functions and modules are followed elsewhere."""
    if isinstance(value, CodeType):
        return value.co_code + _content((value.co_consts, value.co_names))
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_content, value)) + b")"
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    return repr(value).encode() if isinstance(value, int | float | str | np.generic | numba.types.Type) else b""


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
