"""Keeping long runs interruptible. Python notices Ctrl-C only between compiled calls, and only in its main thread."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

_SHORT, _LONG = 0.02, 0.2  # Seconds in one call.
_this_thread = threading.local()


class Pace:
    """Learns how many steps fit into a call that ends soon. A step may take nanoseconds or milliseconds."""

    def __init__(self, steps: int = 256) -> None:
        self.steps = steps

    def pieces(self, steps: int) -> Iterator[int]:
        """Sizes that add up to `steps`. They depend on the clock, so no result may depend on them."""
        while steps:
            stop_if_cancelled()
            piece, began = min(steps, self.steps), time.perf_counter()
            yield piece
            steps, seconds = steps - piece, time.perf_counter() - began
            if seconds > _LONG:
                self.steps = max(piece // 4, 1)
            elif seconds < _SHORT and piece == self.steps:
                self.steps = 4 * piece


def stop_if_cancelled() -> None:
    """Where a thread of `in_threads` learns that nobody waits for it any more."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def in_threads(function: Callable[[A], B], arguments: Iterable[A], threads: int) -> list[B]:
    """`map`, in threads that Ctrl-C or an error ends too."""
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_this_thread, "cancelled", cancelled))
    try:
        return list(pool.map(function, arguments))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
