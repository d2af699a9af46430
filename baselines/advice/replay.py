"""Replaying a workload through ServiceAdmission, block by block."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from admission_envs import make_problem
from admission_envs.core.arrays import Array, Floats
from admission_envs.models.parts.histogram import quantiles
from admission_envs.models.parts.recording import Recording
from admission_envs.models.service import MAX_CAPACITY, MAX_CONTROLLED
from admission_envs.views.model_problem import ModelProblem
from baselines.advice.workload import Workload

BLOCKS, SHORTEST_BLOCK = 24, 25
DRAWN_REQUESTS, MOST_PASSES = 400_000, 30  # Drawn durations are averaged over passes.

Limits = tuple[int, ...]


class Tally(NamedTuple):
    """Totals over all passes, by block and class. A request is late or served in the block where that shows."""

    offered: Floats
    refused: Floats
    late: Floats
    waited: Floats  # Seconds.
    responses: Floats  # Counts, with a third axis for the bins of a histogram.

    def of_blocks(self, blocks: Array | slice) -> "Tally":
        return Tally(*(each[blocks] for each in self))

    def of_class(self, number: int) -> "Tally":
        return Tally(*(each[:, number : number + 1] for each in self))

    @property
    def refusal_rate(self) -> float:
        return float(self.refused.sum() / max(self.offered.sum(), 1))

    @property
    def late_rate(self) -> float:
        return float(self.late.sum() / max(self.offered.sum(), 1))

    def percentile(self, share: float) -> float:
        """Of the response times of admitted requests, within 1.6%."""
        return float(quantiles(self.responses.sum(axis=(0, 1))[None], [share])[0][0])


class Replay:
    """The whole log at some multiple of its load. Every rule meets the same requests, whatever the user's seed."""

    def __init__(
        self, load: Workload, deadline: float | None, factor: float = 1, trace: Recording | None = None
    ) -> None:
        self.load, self.deadline, self.factor, self.workers = load, deadline, factor, load.workers
        self.trace, count = trace or _with_time_to_drain(load), len(load.times)
        self.edges = np.linspace(0, count, min(BLOCKS, count // SHORTEST_BLOCK) + 1).astype(int)
        self.passes = 1 if load.work is not None else min(math.ceil(DRAWN_REQUESTS / count), MOST_PASSES)
        self._never_reached = min(max(count, load.workers), MAX_CAPACITY)
        self.most = load.settings.get("capacity", self._never_reached)
        self.under, self._limited, self.at = cache(self._under), cache(self._with_room_for), cache(self._at)

    def _at(self, factor: float) -> "Replay":
        return Replay(self.load, self.deadline, factor, self.trace)

    def with_workers(self, workers: int) -> "Replay":
        """In one block, since reading the state of a queue without a limit takes long."""
        other = self._at(self.factor)
        other.workers, other.edges = workers, self.edges[[0, -1]]
        return other

    @cached_property
    def unlimited(self) -> Tally:
        return self.under((self._never_reached,))

    def _under(self, limits: Limits) -> Tally:
        """One limit, or one for each class."""
        problem = self._limited(MAX_CAPACITY if max(limits) > MAX_CONTROLLED else MAX_CONTROLLED)
        return self._run(problem, np.resize(limits, len(problem.space)))

    def controlled(self, name: str) -> Tally:
        """With its published settings, but for bounds that fit the workers, and a timeout that fits the goal."""
        problem = self._problem(name, min(max(1000, 8 * self.workers), MAX_CONTROLLED))
        theta = dict(zip(problem.space.names, problem.start.tolist(), strict=True))
        fitted = {"min limit": min(self.workers, 20), "max limit": max(theta["max limit"], 4 * self.workers)}
        fitted |= {"timeout": self.deadline} if self.deadline else {}
        return self._run(problem, problem.space.project([fitted.get(name, value) for name, value in theta.items()]))

    def _with_room_for(self, capacity: int) -> ModelProblem:
        return self._problem("class-limits", capacity)

    def _problem(self, policy: str, capacity: int) -> ModelProblem:
        settings: dict[str, Any] = {"trace": self.trace, "workers": self.workers, "deadline": self.deadline}
        settings |= {"loads": [self.factor], "values": self.load.values, "capacity": capacity}
        settings |= {"mean_durations": self.load.mean_work} if self.load.work is None else {}
        return make_problem("ServiceAdmission-v0", policy=policy, **self.load.settings | settings)

    def _run(self, problem: ModelProblem, theta: Sequence[float] | Array) -> Tally:
        totals: list[Any] = [0] * len(Tally._fields)
        for seed in range(self.passes):
            path, readings = problem.simulate(seed), []
            for steps in np.diff(self.edges).tolist():
                path.run(theta, steps)
                state = path.state()
                sums = state.totals.copy()
                waited = sums["responses"] - sums["busy"]
                readings.append(
                    (sums["offered"], sums["refused"], sums["overdue"], waited, state.response_counts.copy())
                )
            totals = [
                total + np.diff(each, axis=0, prepend=0)
                for total, each in zip(totals, zip(*readings, strict=True), strict=True)
            ]
        return Tally(*totals)


def _with_time_to_drain(load: Workload) -> Recording:
    """A last request, which is never run, comes so late that all the others have ended, even under far more load."""
    idle = min(1e3 * (len(load.times) * load.mean_work + load.times[-1]), 1e11)
    columns = {"times": np.append(load.times, load.times[-1] + idle)}
    columns |= {} if load.work is None else {"durations": np.append(load.work, 0)}
    columns |= {} if load.classes is None else {"classes": np.append(load.classes, 0)}
    try:
        return Recording.model_validate(columns)
    except ValueError:
        raise ValueError("the log's times or durations are too large; check --unit and --duration-unit") from None
