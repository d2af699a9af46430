"""Running a suite, or what is left of it."""

import contextlib
import logging
from collections.abc import Callable
from os import PathLike
from typing import Any

from admission_envs.core.errors import whole
from admission_envs.views.problem import cores
from baselines.benchmark import backends
from baselines.benchmark.plan import plan
from baselines.benchmark.records import Manifest, Record, Spec
from baselines.benchmark.results import Results, load_results
from baselines.benchmark.store import Damaged, Store
from baselines.benchmark.suite import Suite, load_suite

log = logging.getLogger(__name__)


def run_benchmark(
    suite: str | PathLike[str] | dict[str, Any],
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Results:
    """Run a suite (a built-in name, a TOML file or a dict) and store each run in the folder `out`.

    Runs that the folder already holds are kept, unless they failed or their code has changed. They happen in
    `workers` local processes, one a core by default, or on the Dask cluster at `scheduler`.
    """
    loaded, store = load_suite(suite), Store(out)
    workers = cores() if workers is None else whole("workers", workers, most=1024)
    specs = plan(loaded)
    with store.locked():
        _run_pending(loaded, specs, store, workers, scheduler, progress)
        return load_results(out)


def _run_pending(
    suite: Suite,
    specs: list[Spec],
    store: Store,
    workers: int,
    scheduler: str | None,
    progress: Callable[[int, int], object],
) -> None:
    try:
        store.manifest()
    except Damaged as error:
        log.warning("%s; writing it again", error)
    pending = [spec for spec in specs if not _finished(store, spec)]
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            records = backends.locally(pending, suite.timeout, workers)
        else:
            records = backends.on_cluster(pending, suite.timeout, stack.enter_context(backends.connect(scheduler)))
        stack.callback(records.close)
        store.begin(Manifest(suite=suite.name, runs=[spec.file_name for spec in specs]))
        progress(len(specs) - len(pending), len(specs))
        for done, record in enumerate(records, len(specs) - len(pending) + 1):
            store.save(record)
            _tell_of_trouble(record)
            progress(done, len(specs))


def _tell_of_trouble(record: Record) -> None:
    run = f"{record.spec.name} on {record.spec.task}, seed {record.spec.replicate}"
    if record.status in ("failed", "timed out"):
        log.warning("%s, %s: %s", run, record.status, record.message)
    elif record.status == "ok" and record.spec.kind == "agent" and not record.steps:
        log.warning("%s: it took no counted step; only envs from training.make_env or make_vector_env count", run)
    elif record.scores and record.scores[-1].converged is False:
        log.warning("%s: its simulated score has not converged", run)


def _finished(store: Store, spec: Spec) -> bool:
    try:
        record = store.record(spec.file_name)
    except Damaged as error:
        log.warning("%s; running it again", error)
        return False
    return record is not None and record.spec.file_name == spec.file_name and record.status in ("ok", "not applicable")
