"""From a suite to its runs, checking everything that can be checked before any work."""

import contextlib
import hashlib
import importlib
import json
import os
from collections.abc import Iterator
from functools import cache
from typing import Any

from admission_envs import make_problem
from admission_envs.core.errors import unknown
from admission_envs.core.settings import at_most
from admission_envs.registry import model_class, modules_of
from baselines.benchmark import sources
from baselines.benchmark.plug_ins import inspect_plug_in
from baselines.benchmark.records import REFERENCES, Kind, Spec
from baselines.benchmark.suite import Method, Suite, Task
from baselines.rl.catalog import AGENTS, require_rl, tuned
from optimizers import registry
from optimizers.options import checked_options

FIXED = "fixed"  # Not a learner: scores the policy class's start, or the option `theta`.
MAX_RUNS = 100_000
_LEAST_IMPORT_SECONDS = 60


def plan(suite: Suite) -> list[Spec]:
    at_most("tasks × methods × seeds", len(suite.tasks) * len(suite.methods) * suite.seeds, MAX_RUNS)
    importlib.invalidate_caches()
    digest = cache(sources.digest)
    bases = {task.name: _base(suite, task, f"tasks[{index}]") for index, task in enumerate(suite.tasks)}
    keys = {task.name: _task_sources(bases[task.name]) for task in suite.tasks}
    offered = sorted({name for task in suite.tasks for name in model_class(task.env).policy_names})

    def with_code(spec: Spec, more: dict[str, str]) -> Spec:
        return spec.model_copy(update={"code": {key: digest(key) for key in sorted(keys[spec.task])} | more})

    by_task = {
        name: [with_code(base.model_copy(update={"name": kind, "kind": kind}), {}) for kind in REFERENCES]
        for name, base in bases.items()
    }
    for number, method in enumerate(suite.methods):
        key = f"methods[{number}]"
        if method.policy is not None and method.policy not in offered:
            raise ValueError(f"{key}.policy: {unknown('policy class', method.policy, offered)}")
        tasks = [task for task in suite.tasks if method.tasks is None or task.name in method.tasks]
        firsts = [_first_run(suite, task, method, bases[task.name], key) for task in tasks]
        more = _method_sources(method, firsts, key, max(suite.timeout, _LEAST_IMPORT_SECONDS)) if firsts else {}
        for first in firsts:
            by_task[first.task] += _replicates(with_code(first, more), suite.seeds)
    return [spec for specs in by_task.values() for spec in specs]


def _base(suite: Suite, task: Task, key: str) -> Spec:
    """What all of a task's runs share."""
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
    return Spec(
        task=task.name,
        env=task.env,
        policy=problem.engine.policy_name,
        settings=problem.settings,
        scoring_steps=suite.scoring_steps or 0,
        scoring_precision=suite.scoring_precision,
        name="",
        kind="start",
    )


def _task_sources(base: Spec) -> set[str]:
    files = {f"file {value}" for value in base.settings.values() if isinstance(value, str) and os.path.isfile(value)}
    return {*sources.ALWAYS, *files, *sources.imported_by(modules_of(base.env))}


def _first_run(suite: Suite, task: Task, method: Method, base: Spec, key: str) -> Spec:
    target = method.method or method.agent or ""
    kind: Kind = "agent" if method.agent or target in AGENTS else "fixed" if target == FIXED else "optimizer"
    options, policy = method.options | method.task_options.get(task.name, {}), method.policy or base.policy
    with _naming(f"{key}.{'agent' if method.agent else 'method'}"):
        if target in AGENTS:
            require_rl(target)
        elif kind == "agent" and ":" not in target:
            raise ValueError(f"write it as 'package.module:function', not {target!r}")
        elif kind == "optimizer" and ":" not in target and target not in registry.names():
            raise ValueError(unknown("method", target, [*registry.names(), *AGENTS, FIXED]))
    with _naming(f"{key}.options"):
        json.dumps(options, allow_nan=False)
        if target in AGENTS:
            options = _agent_options(target, task.env, options)
        elif target in registry.BUILT_IN:
            checked_options(target, registry.load(target), options)
        elif kind == "fixed" and options:
            if strangers := set(options) - {"theta"}:
                raise ValueError(unknown("option", min(strangers), ["theta"]))
            make_problem(task.env, policy=policy, **base.settings).space.check(options["theta"])
    own = {"name": method.name, "kind": kind, "method": target, "options": options, "policy": policy}
    return base.model_copy(update=own | {"budget": task.budget or suite.budget})


def _agent_options(agent: str, env: str, options: dict[str, Any]) -> dict[str, Any]:
    if options:
        from baselines.rl.sb3 import check_options

        check_options(agent, options)
    return tuned(agent, env) | options


def _method_sources(method: Method, runs: list[Spec], key: str, timeout: float) -> dict[str, str]:
    target = runs[0].method
    if target in AGENTS:
        return {each: sources.digest(each) for each in ("library stable_baselines3", "library torch")}
    if target in registry.LIBRARIES:
        return {f"library {target}": sources.digest(f"library {target}")}
    if target == FIXED or target in registry.BUILT_IN:
        return {}
    with _naming(f"{key}.{'agent' if method.agent else 'method'}"):
        plug_in = inspect_plug_in(target, [] if method.agent else [run.options for run in runs], timeout)
    if mistakes := list(filter(None, plug_in.mistakes)):
        raise ValueError(f"{key}.options: {mistakes[0]}")
    return plug_in.code


def _replicates(first: Spec, seeds: int) -> Iterator[Spec]:
    for replicate in range(1 if first.kind == "fixed" else seeds):
        names = json.dumps([first.task, first.name, replicate]).encode()
        seed = int.from_bytes(hashlib.sha256(names).digest()[:4])
        yield first.model_copy(update={"replicate": replicate, "seed": seed})


@contextlib.contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise ValueError(f"{key}: {error}") from None
