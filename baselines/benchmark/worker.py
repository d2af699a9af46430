"""A process that does runs, so that one that hangs or crashes can be killed alone.

Process pools cannot time out a single task, and Dask's workers may not have children under `multiprocessing`,
so this is a plain subprocess that reads specs and writes records, one line of JSON each.
"""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
from typing import IO

from baselines.benchmark.records import Record, Spec

# One thread a worker keeps timings comparable, and results independent of the number of cores.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Worker:
    """Does one run at a time, and starts a new process whenever the last one was lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, spec: Spec, timeout: float) -> Record:
        process = self._process or self._launch()
        assert process.stdin is not None
        try:
            process.stdin.write(spec.model_dump_json().encode() + b"\n")
            process.stdin.flush()
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            self.close()
            return Record(spec=spec, status="timed out", message=f"stopped after the timeout of {timeout:g} s")
        except (OSError, ValueError):  # The pipe is broken or closed.
            reply = b""
        if reply.endswith(b"\n"):
            return Record.model_validate_json(reply)
        self.close()
        return Record(spec=spec, status="failed", message=f"its process died with exit code {process.returncode}")

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None and process.stdin is not None:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def _launch(self) -> subprocess.Popen[bytes]:
        # The child finds the user's modules wherever this process does.
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the parent to handle.
        )
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=_forward, args=(process.stdout, self._replies), daemon=True).start()
        self._replies.get()  # Starting up is not counted against the first run's timeout.
        return process


def _forward(lines: IO[bytes], into: queue.SimpleQueue[bytes]) -> None:
    with lines:
        for line in lines:
            into.put(line)
    into.put(b"")
    into.put(b"")


def serve() -> None:
    """The child's side. It ends as soon as the parent does, even in the middle of a run."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a method prints must not pass for a reply.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    specs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            specs.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    from baselines.benchmark.protocol import execute

    reply = "ready"
    while True:
        replies.write(reply.encode() + b"\n")
        replies.flush()
        reply = execute(Spec.model_validate_json(specs.get())).model_dump_json()
