"""Where runs happen: in local processes, or on a Dask cluster. Both yield records as they finish."""

import contextlib
import queue
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from baselines.benchmark.records import Record, Spec
from baselines.benchmark.worker import Worker

Records = Generator[Record, None, None]


class Pool:
    """Workers for however many threads call `run` at once."""

    def __init__(self) -> None:
        self._all: list[Worker] = []
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(self, spec: Spec, timeout: float) -> Record:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            self._all.append(worker := Worker())
        record = worker.run(spec, timeout)
        self._idle.put(worker)
        return record

    def close(self) -> None:
        for worker in self._all:
            worker.close()

    def close_idle(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._idle.get_nowait().close()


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

    client.run(_close_on_worker, on_error="ignore")
    futures = {client.submit(_on_worker, spec.model_dump_json(), timeout, pure=False): spec for spec in specs}
    for future in distributed.as_completed(list(futures), loop=client.loop):
        spec = futures.pop(future)
        try:
            record = Record.model_validate_json(future.result())
        except Exception as error:
            record = Record(spec=spec, status="failed", message=f"{type(error).__name__}: {error}")
        yield record
    client.run(_close_on_worker, on_error="ignore")


_cluster_pool = Pool()


def _on_worker(spec: str, timeout: float) -> str:
    return _cluster_pool.run(Spec.model_validate_json(spec), timeout).model_dump_json()


def _close_on_worker() -> None:
    """Each benchmark must import the user's methods afresh."""
    _cluster_pool.close_idle()
