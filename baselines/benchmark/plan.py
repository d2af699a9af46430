"""From a suite to its runs, checking everything that can be checked before any work."""

import contextlib
import glob
import hashlib
import importlib
import itertools
import json
import os
from collections.abc import Iterator
from functools import cache

from admission_envs import make_problem
from admission_envs.core.errors import unknown
from admission_envs.core.settings import at_most, plain
from admission_envs.registry import model_class, modules_of
from baselines.benchmark import expansion, sources
from baselines.benchmark.expansion import Entry
from baselines.benchmark.plug_ins import inspect_plug_in
from baselines.benchmark.records import REFERENCES, Kind, Spec
from baselines.benchmark.suite import Method, Suite
from baselines.benchmark.trivial import RULES
from baselines.rl import catalog
from baselines.rl.catalog import AGENTS, require_rl
from optimizers import registry
from optimizers.options import checked_options

FIXED = "fixed"  # Not a learner: scores the policy class's start, or the option `theta`.
UNTRAINED = (FIXED, *RULES)
MAX_RUNS = 100_000
_LEAST_IMPORT_SECONDS = 60


def plan(suite: Suite) -> list[Spec]:
    count = sum(task.count if task.family else 1 for task in suite.tasks) * len(suite.budgets or [0])
    at_most("tasks × methods × seeds", count * len(suite.methods) * suite.seeds, MAX_RUNS)
    importlib.invalidate_caches()
    digest, entries = cache(sources.digest), expansion.entries(suite)
    bases = {entry.name: _base(suite, entry) for entry in entries}
    keys = {name: _task_sources(base) for name, base in bases.items()}
    offered = sorted({name for entry in entries for name in model_class(entry.task.env).policy_names})

    def with_code(spec: Spec, more: dict[str, str]) -> Spec:
        return spec.model_copy(update={"code": {key: digest(key) for key in sorted(keys[spec.task])} | more})

    by_task = {
        name: [with_code(base.model_copy(update={"name": kind, "kind": kind}), {}) for kind in REFERENCES]
        for name, base in bases.items()
    }
    for number, method in enumerate([*suite.methods, *_trivial_rules(suite, entries)]):
        key = f"methods[{number}]"
        if method.policy is not None and method.policy not in offered:
            raise ValueError(f"{key}.policy: {unknown('policy class', method.policy, offered)}")
        firsts = [_first_run(entry, method, bases[entry.name], key) for entry in entries if entry.is_for(method)]
        _check_unused(method, entries, bases, key)
        more = _method_sources(method, firsts, key, max(suite.timeout, _LEAST_IMPORT_SECONDS)) if firsts else {}
        for first in firsts:
            by_task[first.task] += _replicates(with_code(first, more), suite.seeds)
    return [spec for specs in by_task.values() for spec in specs]


def _trivial_rules(suite: Suite, entries: list[Entry]) -> Iterator[Method]:
    """They join every family and every live task, where the suite does not run them or use their name itself."""
    wanting = {entry.task.name for entry in entries if entry.task.family or suite.track == "live"}
    for rule in RULES:
        own = [method for method in suite.methods if rule in (method.name, method.method)]
        covered = {entry.task.name for entry in entries for method in own if entry.is_for(method)}
        yield Method(method=rule, tasks=tuple(wanting - covered))


def _check_unused(method: Method, entries: list[Entry], bases: dict[str, Spec], key: str) -> None:
    """The mistakes that no run would meet."""
    own = [entry for entry in entries if entry.is_for(method)]
    if method.most_budget and not own:
        raise ValueError(f"{key}.most_budget: it is below every budget, so the method would never run")
    for number, candidate in enumerate(method.candidates if own else ()):
        trial = method.model_copy(update={"options": method.options | candidate, "task_options": {}})
        _first_run(own[0], trial, bases[own[0].name], key, f"candidates[{number}]")


def _base(suite: Suite, entry: Entry) -> Spec:
    """What all of a task's runs share."""
    task, key, is_live = entry.task, entry.key, suite.track == "live"
    with _naming(f"{key}.env"):
        make_problem(task.env)
        if "__main__" in modules_of(task.env):
            raise ValueError(
                "its model is in the running script or notebook, which a benchmark's workers cannot import; "
                f"move it to a file such as my_model.py, and name it 'my_model:{task.env.rpartition(':')[2]}'"
            )
    with _naming(f"{key}.policy"):
        make_problem(task.env, policy=task.policy)
    with _naming(f"{key}.settings"):
        problem = make_problem(task.env, policy=task.policy, **task.settings)
    with _naming(f"{key}.changes"):
        if task.changes and not is_live:
            raise ValueError('a task that changes needs track = "live"')
        in_order = sorted(task.changes, key=lambda change: change.at)
        changes = [(max(int(change.at * entry.budget), 1), plain(change.settings)) for change in in_order]
        problem.live(changes=changes)
    return Spec(
        task=entry.name,
        family=task.family or (task.name if is_live or suite.budgets else ""),
        env=task.env,
        policy=problem.engine.policy_name,
        settings=problem.settings,
        scoring_steps=suite.scoring_steps or 0,
        scoring_precision=suite.scoring_precision,
        checkpoints=1 if changes else suite.checkpoints,
        name="",
        kind="start",
        budget=entry.budget if is_live else 0,
        traffic_seed=0 if is_live else None,
        changes=changes,
    )


def _task_sources(base: Spec) -> set[str]:
    values = [value for settings in base.stretches for value in settings.values()]
    paths = [
        each for value in values for each in (value if isinstance(value, list) else [value]) if isinstance(each, str)
    ]
    found = (
        glob.glob(os.path.join(path, "**") if os.path.isdir(path) else path, recursive=True) for path in paths if path
    )
    files = {f"file {file}" for file in itertools.chain(paths, *found) if os.path.isfile(file)}
    return {*sources.ALWAYS, *files, *sources.imported_by(modules_of(base.env))}


def _first_run(entry: Entry, method: Method, base: Spec, key: str, options_key: str = "options") -> Spec:
    target = method.method or method.agent or ""
    kind: Kind = "agent" if method.agent or target in AGENTS else "fixed" if target in UNTRAINED else "optimizer"
    options, policy = entry.options(method), method.policy or base.policy
    with _naming(f"{key}.{'agent' if method.agent else 'method'}"):
        if target in AGENTS:
            require_rl(target)
        elif kind == "agent" and ":" not in target:
            raise ValueError(f"write it as 'package.module:function', not {target!r}")
        elif kind == "optimizer" and ":" not in target and target not in registry.names():
            raise ValueError(unknown("method", target, [*registry.names(), *AGENTS, *UNTRAINED]))
    with _naming(f"{key}.{options_key}"):
        json.dumps(options, allow_nan=False)
        if target in AGENTS:
            options = catalog.checked_options(target, base.env, options)
        elif target in registry.BUILT_IN:
            checked_options(target, registry.load(target), options)
        elif target in RULES and options:
            raise ValueError(f"{target!r} takes no options")
        elif kind == "fixed" and options:
            if strangers := set(options) - {"theta"}:
                raise ValueError(unknown("option", min(strangers), ["theta"]))
            make_problem(base.env, policy=policy, **base.settings).space.check(options["theta"])
    own = {"name": method.name, "kind": kind, "method": target, "options": options, "policy": policy}
    return base.model_copy(update=own | {"budget": entry.budget})


def _method_sources(method: Method, runs: list[Spec], key: str, timeout: float) -> dict[str, str]:
    target = runs[0].method
    if target in catalog.ACTION_SPACES:
        return {each: sources.digest(each) for each in ("library stable_baselines3", "library torch")}
    if target in registry.LIBRARIES:
        return {f"library {target}": sources.digest(f"library {target}")}
    if target in (*UNTRAINED, *AGENTS, *registry.BUILT_IN):
        return {}
    with _naming(f"{key}.{'agent' if method.agent else 'method'}"):
        plug_in = inspect_plug_in(target, [] if method.agent else [run.options for run in runs], timeout)
    if mistakes := list(filter(None, plug_in.mistakes)):
        raise ValueError(f"{key}.options: {mistakes[0]}")
    return plug_in.code


def _replicates(first: Spec, seeds: int) -> Iterator[Spec]:
    for replicate in range(1 if first.kind == "fixed" and not first.is_live else seeds):
        traffic = {"traffic_seed": _seed(first.task, replicate)} if first.is_live else {}
        own = {"replicate": replicate, "seed": _seed(first.task, first.name, replicate)}
        yield first.model_copy(update=own | traffic)


def _seed(*names: str | int) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps(names).encode()).digest()[:4])


@contextlib.contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise ValueError(f"{key}: {error}") from None
