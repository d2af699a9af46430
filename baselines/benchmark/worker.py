"""A process that does runs, so that one that hangs or crashes can be killed alone.

Process pools cannot time out a single task, and Dask's workers may not have children under `multiprocessing`,
so this is a plain subprocess. It reads a function's name and argument, and writes its result, a line each.
"""

import contextlib
import json
import os
import queue
import select
import signal
import subprocess
import sys
import threading
from pathlib import Path
from pkgutil import resolve_name
from typing import IO

# One thread a worker keeps timings comparable, and results independent of the number of cores.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_HAS_GROUPS = hasattr(os, "killpg")


class Lost(Exception):
    """The function that was called killed its process, or ran out of time."""

    def __init__(self, message: str, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class Worker:
    """Makes one call at a time, and starts a new process whenever the last one was lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed, self._lock = False, threading.Lock()

    def call(self, function: str, argument: str, timeout: float) -> str:
        """Raises `Lost`, or `ChildProcessError` where the function is not to blame."""
        process = self._running()
        assert process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # A pipe that is broken or closed shows in the replies.
            process.stdin.write(json.dumps([function, argument]).encode() + b"\n")
            process.stdin.flush()
        if not self._replies.get():  # Starting up and importing the function are not counted against the timeout.
            self._kill()
            raise ChildProcessError(f"a worker process ended with exit code {process.returncode} before its run began")
        try:
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            self._kill()
            raise Lost(f"stopped after the timeout of {timeout:g} s", timed_out=True) from None
        if reply.endswith(b"\n"):
            return json.loads(reply)
        self._kill()
        if self._closed:
            raise ChildProcessError("the run was stopped")
        raise Lost(f"its process died with exit code {process.returncode}")

    def close(self) -> None:
        """From any thread. A call that is under way ends at once."""
        self._closed = True
        self._kill()

    def _kill(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None and process.stdin is not None:
            with contextlib.suppress(OSError):
                if _HAS_GROUPS:
                    os.killpg(process.pid, signal.SIGKILL)  # With whatever the run has started.
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def _running(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise ChildProcessError("the run was stopped")
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD | {"PYTHONPATH": _search_path()},
                    start_new_session=True,  # Ctrl-C is for the parent to handle.
                )
                self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
                threading.Thread(target=_forward, args=(self._process.stdout, self._replies), daemon=True).start()
            return self._process


def _search_path() -> str:
    """The child finds modules where this process does, except that no queue.py of the user's hides the standard one."""
    standard = Path(os.__file__).parent
    places = [os.path.abspath(place) for place in sys.path]
    first = [place for place in places if Path(place) in (standard, standard / "lib-dynload")]
    return os.pathsep.join(first + places)


def _forward(lines: IO[bytes], into: queue.SimpleQueue[bytes]) -> None:
    with lines:
        for line in lines:
            into.put(line)
    into.put(b"")
    into.put(b"")


def serve() -> None:
    """The child's side."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a method prints must not pass for a reply.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if _HAS_GROUPS:
        os.register_at_fork(after_in_child=replies.close)  # Or a method's children would hide its crash.
        if os.fork() == 0:
            _end_with_parent(requests)
    for line in requests:
        name, argument = json.loads(line)
        function = resolve_name(name)
        _reply(replies, "ready")
        _reply(replies, function(argument))


def _reply(replies: IO[bytes], text: str) -> None:
    replies.write(json.dumps(text).encode() + b"\n")
    replies.flush()


def _end_with_parent(requests: IO[bytes]) -> None:
    """Kill the worker and its children once the parent has gone. Compiled code could keep a thread from it."""
    hang_up = select.poll()
    hang_up.register(requests, select.POLLHUP)
    hang_up.poll()
    os.killpg(0, signal.SIGKILL)
