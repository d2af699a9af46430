"""Where runs happen: in local processes, or on a Dask cluster. Both yield records as they finish."""

import contextlib
import json
import queue
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any

from baselines.benchmark.records import Record, Spec
from baselines.benchmark.worker import Lost, Worker

Records = Generator[Record, None, None]


class Pool:
    """Workers for however many threads call `run` at once."""

    def __init__(self) -> None:
        self._all: list[Worker] = []
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._closed, self._lock = False, threading.Lock()

    def run(self, spec: Spec, timeout: float) -> Record:
        """Whatever the method does is in the record. Trouble that is not its fault is raised, and never stored."""
        worker = self._take()
        try:
            reply = json.loads(worker.call("baselines.benchmark.protocol:answer", spec.model_dump_json(), timeout))
        except Lost as error:
            return Record(spec=spec, status="timed out" if error.timed_out else "failed", message=str(error))
        finally:
            self._idle.put(worker)
        if "refusal" in reply:
            raise ValueError(reply["refusal"])
        return Record.model_validate(reply)

    def _take(self) -> Worker:
        with self._lock:
            if self._closed:
                raise CancelledError
            if not self._idle.empty():
                return self._idle.get()
            self._all.append(Worker())
            return self._all[-1]

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._all:
            worker.close()

    def close_idle(self) -> None:
        with self._lock:
            while not self._idle.empty():
                self._idle.get().close()


def locally(specs: Sequence[Spec], timeout: float, workers: int) -> Records:
    pool, threads = Pool(), ThreadPoolExecutor(workers)
    try:
        for future in as_completed([threads.submit(pool.run, spec, timeout) for spec in specs]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask; install the dask extra: pip install '.[dask]'") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def on_cluster(specs: Sequence[Spec], timeout: float, client: Any) -> Records:
    """Records come back through the scheduler, so workers need no shared folder. Dask redoes a lost worker's runs."""
    import distributed

    job, futures = uuid.uuid4().hex, list[Any]()
    try:
        futures += [client.submit(_on_worker, job, spec.model_dump_json(), timeout, pure=False) for spec in specs]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield Record.model_validate_json(future.result())
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        advice = "Finished runs are kept, and the same command resumes"
        raise ConnectionError(f"the cluster could not finish the runs: {cause.rstrip('.')}. {advice}") from error
    finally:
        if client.status == "running":
            with contextlib.suppress(Exception):  # The scheduler may be going, and the first error says more.
                client.cancel(futures)
                client.run(_close_on_worker, job, on_error="ignore")


# On a Dask worker. Each benchmark has processes of its own, which import the user's methods afresh.
_pools: dict[str, Pool] = {}


def _on_worker(job: str, spec: str, timeout: float) -> str:
    if job not in _pools:
        for pool in list(_pools.values()):  # What a client that was killed has left behind.
            pool.close_idle()
    return _pools.setdefault(job, Pool()).run(Spec.model_validate_json(spec), timeout).model_dump_json()


def _close_on_worker(job: str) -> None:
    """The closed pool stays, to refuse a run that was already on its way."""
    _pools.setdefault(job, Pool()).close()
