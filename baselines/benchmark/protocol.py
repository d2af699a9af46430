"""One run under the protocol that every method faces: a budget of steps, then scores at checkpoints."""

import bisect
import contextlib
import json
import math
import platform
import time
from functools import cache, lru_cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import gymnasium as gym

from admission_envs import NoExactSolution, make_problem
from admission_envs.core.arrays import Array
from admission_envs.registry import model_class
from admission_envs.views.model_problem import ModelProblem
from baselines.benchmark import live, sources
from baselines.benchmark.records import Record, Score, Spec
from baselines.benchmark.scoring import portrait, score_policy, score_theta
from baselines.benchmark.trivial import RULES, Rule
from baselines.rl.catalog import ACTION_SPACES, TORCH_FREE
from baselines.rl.training import Training
from optimizers import NotApplicable, OptimizerError, minimize, registry

_LIBRARIES = "admission-envs numpy numba scipy gymnasium torch stable-baselines3 cma optuna nevergrad"
_digests: dict[str, str] = {}  # What this process found first is what it has imported.


def checkpoints(budget: int, count: int = 7) -> list[int]:
    """Three a decade, over the last two decades of the budget. They are among the marks of an optimizer's history."""
    return sorted({round(budget * 10 ** (-third / 3)) for third in range(count)} - {0})


def answer(request: str) -> str:
    """A worker's reply to a spec: its record, or a refusal if the code here is not what the spec was planned with."""
    spec = Spec.model_validate_json(request)
    refusal = _difference(spec.code, lacking_too=False)
    if not refusal:
        for load, name in ((model_class, spec.env), (registry.load, spec.method)):
            with contextlib.suppress(Exception, SystemExit):  # Importing may add the user's other modules' folder.
                load(name)
        refusal = _difference(spec.code, lacking_too=True)
    return json.dumps({"refusal": refusal}) if refusal else execute(spec).model_dump_json()


def _difference(code: dict[str, str], lacking_too: bool) -> str:
    for key, planned in code.items():
        found = _digests[key] = _digests.get(key) or sources.digest(key)
        if found != planned and (found or lacking_too):
            has = f"has {found} for" if found else "lacks"
            advice = "give every worker the same code and files, and edit none while a benchmark runs"
            return f"a worker {has} the {key}, which was {planned} at the start; {advice}"
    return ""


def execute(spec: Spec) -> Record:
    """Run and score. Whatever the method raises becomes the record's status."""
    try:
        outcome = {"status": "ok"} | _RUNNERS[spec.kind](spec.model_copy(deep=True), _problem(spec))
    except (NotApplicable, NoExactSolution) as error:
        outcome = {"status": "not applicable", "message": str(error)}
    except (Exception, SystemExit) as error:
        outcome = {"status": "failed", "message": f"{type(error).__name__}: {error}"}
    record = Record.model_validate({"spec": spec, "versions": _versions()} | outcome)
    if record.scores and math.isnan(record.scores[-1].cost):
        return record.model_copy(update={"status": "failed", "message": "its cost is not a number", "scores": []})
    earlier = [score.model_copy(update={"by_path": []}) for score in record.scores[:-1]]
    return record.model_copy(update={"scores": earlier + record.scores[-1:]})


def _problem(spec: Spec) -> ModelProblem:
    classes = _made(spec.env, None, json.dumps(spec.settings)).engine.model.policy_names
    if spec.policy not in classes:
        raise NotApplicable(f"{spec.env} has no policy class {spec.policy!r}")
    return _made(spec.env, spec.policy, json.dumps(spec.settings))


def _at_the_end(spec: Spec, policy: str | None) -> ModelProblem:
    return _made(spec.env, policy, json.dumps(spec.stretches[-1]))


@lru_cache(maxsize=16)
def _made(env: str, policy: str | None, settings: str) -> ModelProblem:
    return make_problem(env, policy=policy, **json.loads(settings))


def _optimizer(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    # Compiling and importing are no part of a method's time.
    problem.simulate(0).run(problem.start, 1)
    if problem.has_sensitivity:
        problem.simulate(0).sensitivity(problem.start, 1)
    registry.load(spec.method)
    if spec.method in registry.BUILT_IN:
        with contextlib.suppress(ValueError, OptimizerError):  # The real run reports these.
            minimize(problem, spec.method, budget=400)
    system = live.begin(spec, problem) if spec.is_live else None
    began = time.perf_counter()
    result = minimize(system or problem, spec.method, spec.budget, spec.seed, **spec.options)
    seconds, spent = time.perf_counter() - began, [steps for steps, _ in result.history]
    account = live.finish_at(spec, system.simulate(), result.theta) if system else {}

    problem, scores = _at_the_end(spec, spec.policy), list[Score]()
    for mark in checkpoints(spec.budget, spec.checkpoints):
        latest = bisect.bisect_right(spent, mark) - 1
        theta = result.history[latest].theta
        unchanged = scores and scores[-1].theta == theta.tolist()
        score = scores[-1] if unchanged else score_theta(problem, theta, spec.scoring_steps, spec.scoring_precision)
        scores.append(score.model_copy(update={"steps": mark, "seconds": result.seconds[latest]}))
    picture = portrait(problem, problem.policy(result.theta))
    return {"steps": result.steps, "seconds": seconds, "scores": scores, "portrait": picture} | account


def _agent(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    """An agent sees the env as `gym.make` gives it, whatever the task's policy class would see."""
    if spec.method in ACTION_SPACES:
        from baselines.rl import sb3

        sb3.warm_up()
        agent: Any = lambda training, **options: sb3.learn(training, spec.method, options)  # noqa: E731
    elif spec.method in TORCH_FREE:
        agent = registry.load(TORCH_FREE[spec.method])
        Training(spec.env, spec.settings, 400, 0).run(agent, {})
    else:
        agent = registry.load(spec.method)
    env, problem = gym.make(spec.env, **spec.settings), _made(spec.env, None, json.dumps(spec.settings))
    env.reset(seed=0)
    env.step(env.action_space.sample())
    path = live.begin(spec, problem).simulate() if spec.is_live else None
    problem, marks, scores = _at_the_end(spec, None), checkpoints(spec.budget, spec.checkpoints), list[Score]()
    began = time.perf_counter()

    def score_up_to(training: Training, last: int) -> None:
        nonlocal began
        seconds = time.perf_counter() - began
        score = score_policy(problem, training.policy, spec.scoring_steps, spec.scoring_precision)
        due = [mark for mark in marks[len(scores) :] if mark <= last]
        scores.extend(score.model_copy(update={"steps": mark, "seconds": seconds}) for mark in due)
        began = time.perf_counter() - seconds  # Nor is scoring.

    training = Training(spec.env, spec.settings, spec.budget, spec.seed, marks, score_up_to, path)
    training.run(agent, spec.options)
    score_up_to(training, spec.budget)
    picture = portrait(problem, training.policy)
    account = live.finish_with(spec, path, training.policy) if path else {}
    return {"steps": training.steps, "seconds": scores[-1].seconds, "scores": scores, "portrait": picture} | account


def _fixed(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    """A rule is set for the system as it begins, and stays so."""
    if spec.method in RULES:
        problem, theta = _rule(spec.method, problem)
    else:
        theta = problem.space.project(problem.space.check(spec.options.get("theta", problem.start)))
    account = live.finish_at(spec, live.begin(spec, problem).simulate(), theta) if spec.is_live else {}
    return _scored(spec, _at_the_end(spec, problem.engine.policy_name), theta) | account


@lru_cache(maxsize=4)
def _rule(name: str, problem: ModelProblem) -> Rule:
    return RULES[name](problem)


def _start(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    return _scored(spec, _at_the_end(spec, spec.policy), problem.start)


def _optimum(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    def least(settings: dict[str, Any]) -> float:
        return _made(spec.env, spec.policy, json.dumps(settings)).optimum().cost

    last = _at_the_end(spec, spec.policy)
    return _scored(spec, last, last.optimum().theta) | (live.stretch_by_stretch(spec, least) if spec.is_live else {})


def _scored(spec: Spec, problem: ModelProblem, theta: Array) -> dict[str, Any]:
    return {
        "scores": [score_theta(problem, theta, spec.scoring_steps, spec.scoring_precision)],
        "portrait": portrait(problem, problem.policy(theta)),
    }


def _bound(spec: Spec, problem: ModelProblem) -> dict[str, Any]:
    return {"scores": [Score(cost=_at_the_end(spec, spec.policy).lower_bound())]}


_RUNNERS = {
    "optimizer": _optimizer,
    "agent": _agent,
    "fixed": _fixed,
    "start": _start,
    "optimum": _optimum,
    "bound": _bound,
}


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES.split():
        try:
            versions[library] = version(library)
        except PackageNotFoundError:
            continue
    return versions
