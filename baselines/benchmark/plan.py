"""From a suite to its runs, checking everything that can be checked before any work."""

import contextlib
import hashlib
import inspect
import json
import os
from collections.abc import Iterator
from typing import Any

from admission_envs import make_problem
from admission_envs.core.errors import unknown
from admission_envs.core.settings import at_most
from baselines.benchmark.records import REFERENCES, Spec
from baselines.benchmark.suite import Method, Suite, Task
from baselines.rl.catalog import AGENTS, require_rl, tuned
from optimizers import OptimizerError, registry
from optimizers.options import checked_options

FIXED = "fixed"  # Not a learner: scores the policy class's start, or the option `theta`.
MAX_RUNS = 100_000


def plan(suite: Suite) -> list[Spec]:
    at_most("tasks × methods × seeds", len(suite.tasks) * len(suite.methods) * suite.seeds, MAX_RUNS)
    specs, offered = [], set()
    for index, task in enumerate(suite.tasks):
        with _naming(f"tasks[{index}].env"):
            make_problem(task.env)
        with _naming(f"tasks[{index}].policy"):
            make_problem(task.env, policy=task.policy)
        with _naming(f"tasks[{index}].settings"):
            problem = make_problem(task.env, policy=task.policy, **task.settings)
        offered |= set(problem.engine.model.policy_names)
        base = Spec(
            task=task.name,
            env=task.env,
            policy=problem.engine.policy_name,
            settings=problem.settings,
            scoring_steps=suite.scoring_steps,
            name="",
            kind="start",
            source="".join(_file_digest(value) for value in problem.settings.values() if isinstance(value, str)),
        )
        specs += [base.model_copy(update={"name": kind, "kind": kind}) for kind in REFERENCES]
        for number, method in enumerate(suite.methods):
            if method.tasks is None or task.name in method.tasks:
                specs += _runs(suite, task, method, base, f"methods[{number}]")
    for number, method in enumerate(suite.methods):
        if method.policy is not None and method.policy not in offered:
            raise ValueError(f"methods[{number}].policy: {unknown('policy class', method.policy, sorted(offered))}")
    return specs


def _runs(suite: Suite, task: Task, method: Method, base: Spec, key: str) -> Iterator[Spec]:
    target = method.method or method.agent or ""
    kind = "agent" if method.agent or target in AGENTS else "fixed" if target == FIXED else "optimizer"
    options, source = method.options | method.task_options.get(task.name, {}), ""
    function = None
    with _naming(f"{key}.{'agent' if method.agent else 'method'}"):
        if target in AGENTS:
            require_rl(target)
        elif kind == "agent" and ":" not in target:
            raise ValueError(f"write it as 'package.module:function', not {target!r}")
        elif kind != "fixed":
            if ":" not in target and target not in registry.names():
                raise ValueError(unknown("method", target, [*registry.names(), *AGENTS, FIXED]))
            # A plug-in that fails to import is recorded as a failure by its own runs, and stops no others.
            with contextlib.suppress(OptimizerError):
                function = registry.load(target)
    with _naming(f"{key}.options"):
        json.dumps(options, allow_nan=False)
        if target in AGENTS:
            options = _agent_options(target, task.env, options)
        elif kind == "fixed":
            if strangers := set(options) - {"theta"}:
                raise ValueError(unknown("option", min(strangers), ["theta"]))
            if options:
                make_problem(task.env, policy=method.policy or base.policy, **base.settings).space.check(
                    options["theta"]
                )
        elif function and kind == "optimizer":
            checked_options(target, function, options)
    if function and target not in registry.BUILT_IN:
        source = _source_digest(function)

    for replicate in range(1 if kind == "fixed" else suite.seeds):
        names = json.dumps([task.name, method.name, replicate]).encode()
        own = {"name": method.name, "kind": kind, "method": target, "options": options, "source": base.source + source}
        yield base.model_copy(
            update=own
            | {
                "policy": method.policy or base.policy,
                "budget": task.budget or suite.budget,
                "replicate": replicate,
                "seed": int.from_bytes(hashlib.sha256(names).digest()[:4]),
            }
        )


def _agent_options(agent: str, env: str, options: dict[str, Any]) -> dict[str, Any]:
    if options:
        from baselines.rl.sb3 import check_options

        check_options(agent, options)
    return tuned(agent, env) | options


def _source_digest(function: Any) -> str:
    """Editing a method of one's own must not bring back the old one's results."""
    try:
        return _file_digest(inspect.getfile(inspect.unwrap(function)))
    except TypeError:
        return ""


def _file_digest(path: str) -> str:
    """Empty if there is no such file."""
    if not os.path.isfile(path):
        return ""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@contextlib.contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise ValueError(f"{key}: {error}") from None
