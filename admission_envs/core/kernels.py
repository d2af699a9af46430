"""A kernel is a plain function that compiled code can call."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])
Kernel = Callable[..., Any]

# Without numba's runtime a kernel can neither allocate nor count references, the two things that slow loops.
OPTIONS = {"_nrt": False, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Mark a plain function as callable from compiled code, where it is inlined. It cannot allocate.

    Args:
        function: A function that numba can compile.

    Returns:
        The same function, which Python can still call.
    """
    return register_jitable(forceinline=True, **OPTIONS)(function)
