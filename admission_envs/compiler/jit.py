"""Compiling with numba, and keeping the result on disk without ever using a stale copy."""

import contextlib
import threading
from types import FunctionType
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.runtime import rtsys

from admission_envs.compiler.diagnosis import diagnosis
from admission_envs.compiler.fingerprint import fingerprint
from admission_envs.core.kernels import OPTIONS, F

_dispatchers: dict[object, Any] = {}  # They own the machine code, so they must outlive every caller.
_lock = threading.Lock()


def compiled(function: F, *examples: Any) -> F:
    """Machine code for `function`, for arguments of exactly the types of `examples`.

    The result skips numba's dispatch, type checks included: pass it only arrays built by this package.
    """
    signature = tuple(numba.typeof(example) for example in examples)
    key, has_source = fingerprint(function, signature)
    with _lock:
        # A module that is imported anew has the same fingerprint, and other classes in its signature.
        if (key, signature) not in _dispatchers:
            _dispatchers[key, signature] = _compile(function, signature, key, has_source)
    return _dispatchers[key, signature].get_overload(signature)


def _compile(function: Any, signature: tuple[Any, ...], key: str, cache: bool) -> Any:
    # numba names cache files and symbols after the function. A name for each fingerprint rules out stale code, and
    # stops processes that compile different models from writing the same file.
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = f"{function.__name__}_{key}"
    try:
        return _through_cache(named, signature) if cache else _afresh(named, signature)
    except NumbaError as error:
        raise ValueError(f"a kernel does not compile: {diagnosis(function, str(error))}") from error


def _afresh(function: FunctionType, signature: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher.compile(signature)
    return dispatcher


def _through_cache(function: FunctionType, signature: tuple[Any, ...]) -> Any:
    """The cache only saves time, so no fault in it is an error: a damaged file, a full disk, or no folder at all."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except (RuntimeError, OSError):
        return _afresh(function, signature)
    # The name holds the fingerprint. numba's own key pickles the closure, which can differ in each process.
    with contextlib.suppress(AttributeError):
        dispatcher._cache._index_key = lambda signature, codegen: (signature, codegen.magic_tuple())
    # Before it reads its cache numba loads its whole compiler, scipy.linalg included, which doubles the start-up.
    # Cached code needs only the runtime. These names are private, so any trouble falls back on the usual way.
    with contextlib.suppress(Exception), global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(dispatcher._cache._load_overload(signature, dispatcher.targetctx))
    for _ in range(2):
        try:
            dispatcher.compile(signature)
        except NumbaError:
            raise
        except Exception:
            with contextlib.suppress(Exception):
                dispatcher._cache.flush()  # The next attempt then writes the files anew.
        if dispatcher.signatures:  # It has been compiled, even if it could not be saved.
            return dispatcher
    return _afresh(function, signature)
