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
from baselines.benchmark.records import Manifest, Spec
from baselines.benchmark.results import Results, load_results
from baselines.benchmark.store import Damaged, Store
from baselines.benchmark.suite import load_suite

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

    Runs that the folder already holds are kept, unless they failed. They happen in `workers` local processes,
    one a core by default, or on the Dask cluster at `scheduler`.
    """
    loaded, store = load_suite(suite), Store(out)
    workers = cores() if workers is None else whole("workers", workers, most=1024)
    specs = plan(loaded)
    try:
        store.manifest()
    except Damaged as error:
        log.warning("%s; writing it again", error)
    pending = [spec for spec in specs if not _finished(store, spec)]
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            records = backends.locally(pending, loaded.timeout, workers)
        else:
            records = backends.on_cluster(pending, loaded.timeout, stack.enter_context(backends.connect(scheduler)))
        stack.callback(records.close)
        store.begin(Manifest(suite=loaded.name, runs=[spec.file_name for spec in specs]))
        progress(len(specs) - len(pending), len(specs))
        for done, record in enumerate(records, len(specs) - len(pending) + 1):
            store.save(record)
            if record.status in ("failed", "timed out"):
                spec = record.spec
                log.warning(
                    "%s on %s, seed %d, %s: %s", spec.name, spec.task, spec.replicate, record.status, record.message
                )
            progress(done, len(specs))
    return load_results(out)


def _finished(store: Store, spec: Spec) -> bool:
    try:
        record = store.record(spec.file_name)
    except Damaged as error:
        log.warning("%s; running it again", error)
        return False
    return record is not None and record.spec.file_name == spec.file_name and record.status in ("ok", "not applicable")
