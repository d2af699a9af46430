"""A hash of everything that a compiled function depends on. numba's own cache looks at one file only."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from enum import Enum, EnumType
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from admission_envs.core import kernels

_ALWAYS_USED = {Path(__file__).with_name("jit.py"), Path(__file__).with_name("state.py"), Path(kernels.__file__)}
_PRINTED_IN_FULL = (int, float, complex, str, bytes, type(None), np.generic, np.dtype, numba.types.Type)


def fingerprint(function: Callable[..., Any], signature: tuple[Any, ...]) -> tuple[str, bool]:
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
        return repr(getattr(value, "_fields", "")).encode() + b"(" + b",".join(map(_content, value)) + b")"
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, EnumType):
        return _content(tuple(value))
    if isinstance(value, Enum):
        return _content((value.name, value.value))
    return repr(value).encode() if isinstance(value, _PRINTED_IN_FULL) else b""


def _reachable(function: Any, seen: set[Any]) -> Iterator[FunctionType]:
    seen.add(function)
    yield function
    for value in _used_by(function):
        callee = getattr(getattr(value, "_dispatcher", value), "py_func", value)  # Through @vectorize and @njit.
        if inspect.isfunction(callee) and callee not in seen:
            yield from _reachable(callee, seen)


def _used_by(function: FunctionType) -> list[Any]:
    """The globals and enclosed values that a function names, and what it could name in modules among them."""
    names = _names(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    opened: set[ModuleType] = set()
    for value in values:  # The list grows, so that package.module.NAME is followed to its end.
        if isinstance(value, ModuleType) and value not in opened:
            opened.add(value)
            values += [vars(value)[name] for name in names if name in vars(value)]
    return values


def _names(code: CodeType) -> list[str]:
    """Those of inner functions and comprehensions too."""
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
