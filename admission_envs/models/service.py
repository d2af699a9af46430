"""Admission to a service with many workers: the settings. Its kernels are in parts/workers.py."""

import math
from typing import Annotated, Any, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, ValidationInfo, field_validator, model_validator

from admission_envs.modelling import (
    MAX_EVENTS,
    Count,
    Distribution,
    Each,
    Feature,
    Floats,
    Model,
    NonNegative,
    Number,
    PolicyClass,
    Positive,
    Sight,
    alias_table,
    at_most,
    spread,
    streams,
)
from admission_envs.models.parts import workers as dynamics
from admission_envs.models.parts.controllers import CONTROLLERS
from admission_envs.models.parts.histogram import BINS, quantiles
from admission_envs.models.parts.phases import checked_generator, longest_absence, shares
from admission_envs.models.parts.recording import MAX_CLASSES, ReaderOptions, Recording, read_if_a_path
from admission_envs.models.parts.thresholds import threshold_class
from admission_envs.models.parts.tournament import new_tournament
from admission_envs.models.parts.workers import State, System

MAX_WORKERS, MAX_CAPACITY, MAX_CONTROLLED = 10**5, 10**6, 20_000
PERCENTILES = (50, 90, 95, 99)

Duration = Annotated[Positive, Field(ge=1e-6, le=1e5)]


class ServiceAdmission(Model):
    """Requests of several classes reach a pool of workers, and each is admitted or refused as it arrives.

    This is the admission problem of textbooks and of web services. Admitted requests wait in one first-come queue.
    Admit too many, and they miss their deadline, having used a worker for nothing. Admit too few, and workers idle.
    When the pool is short, the cheap classes should be refused first.

    ## Step

    One arrival, and the time until the next. The action is 1 to admit the request and 0 to refuse it. A full system
    refuses it whatever the action.

    ## Observation

    The number of requests in the system, waiting or being served, and the class of the new one. If `mean_durations`
    differ, the number of each class follows. The phase and the request's duration are hidden, as from an operator.

    An env that is made with a controller as its `policy` also shows what the controller learns from: the time since
    the last arrival, the number of requests that ended in it, and for each of those how long ago it ended, how long
    it took, the number in the system once it was admitted, and whether it was late. That takes 4 × `capacity` entries.

    ## Cost

    The request's value if it is refused; the value of each request whose deadline passes during the step; and
    `holding_cost` for each second that each request spends in the system during it. J is the mean cost an arrival.

    ## Start

    An empty system, in a phase drawn as an arriving request finds it in the long run.

    ## Policy classes

    `class-limits` admits while fewer than θ[class] requests are in the system, and `single-limit` has one θ. Each is a
    whole number from 0 to `capacity`, and starts at four times `workers`, if there is room.

    `aimd`, `vegas`, `gradient2` and `envoy-gradient` are the adaptive limits of Netflix's concurrency-limits and of
    Envoy. They have memory, and know nothing of classes. Their θ starts as follows, with times in seconds:

    - `aimd`: backoff ratio 0.9, timeout 5, min limit 20, max limit 200.
    - `vegas`: alpha 3 and beta 6, both times log₁₀ of the limit; probe multiplier 30, smoothing 1, max limit 1,000.
    - `gradient2`: tolerance 1.5, smoothing 0.2, queue size 4, long window 600, min limit 20, max limit 200.
    - `envoy-gradient`: buffer 0.25, update interval 0.1, probe interval 60, min concurrency 3, max limit 1,000.

    Those are the published defaults, but for Envoy's two intervals, which have none. A max limit overrides a min limit.
    Netflix's limits begin at 20. They count a late response as a drop, when it ends. Envoy's median is exact here.
    The jitter of the probes is the same on every path, so that a policy acts in an Env as it does on a sample path.

    ## Metrics

    `refusal_rate` and `late_rate`, as shares of the arrivals; `goodput`, the responses in time a second;
    `utilization`; and `mean_response`, `p50_response`, `p90_response`, `p95_response` and `p99_response` of all
    admitted requests, the percentiles within 1.6%. Each comes by class too, as in `class_goodput`. Goodput,
    utilization and response times count a request when it ends.

    ## Replay

    `trace` is a list of arrival times, or `{"times": ..., "durations": ..., "classes": ...}` with either of the last
    two left out. Requests come in order of time, exactly as given, and what is missing is drawn from the other
    settings. Classes are numbers from 0, or names, which are numbered alphabetically. `loads=[2]` replays it twice as
    fast. The trace repeats, with one mean gap between its end and its start. Every path and episode begins at its
    start, unless `random_start` or `continuing` is set. `simulate(seed).run(θ, len(times))` is the cost of one pass.

    `trace` may also be the path of a log, or what `read_requests` gives. Requests that share a tick of a coarse clock
    are then spread over it. The server's own times are used where the log has them, and otherwise the durations, which
    may include waiting. A request that was refused, or has no duration, takes that of another of its class.

    ## Exact solution

    J(θ) and the best θ of the two kinds of limit, the cost of any policy without memory, the bound and `mdp()`, for
    exponential gaps and durations. That needs one mean duration for all classes, or else a `capacity` of at most
    `workers`, so that nobody waits. The bound is that of a controller that sees the phase. The best θ is a local
    minimum, unless it meets the bound. `mdp()` charges all that a request will cost on average when it is admitted.
    """

    trace_options: ReaderOptions = Field(default_factory=dict, description="Options of `read_requests`, for a path.")
    trace: Recording | None = Field(None, description="A log or its requests, in the place of `arrival_rates`.")
    workers: Count = Field(16, description="The requests that can be served at once.")
    arrival_rates: Each[NonNegative] = Field(
        default_factory=lambda given: (70, 40, 20) if given["trace"] is None else (1,),
        description="Requests a second at a load of 1, by class.",
    )
    mean_durations: Each[Duration] = Field((0.1,), description="The seconds that a request takes a worker, by class.")
    values: Each[NonNegative] = Field(
        default_factory=lambda given: (1, 4, 16) if len(given["arrival_rates"]) == 3 else (1,),
        description="The cost of losing a request, by class. It is 1 with a trace, or without three `arrival_rates`.",
    )
    loads: Each[NonNegative] = Field(
        default_factory=lambda given: (0.7, 1.6) if given["trace"] is None else (1,),
        description="The factor on all rates in each phase. `[1]` is steady traffic, and the default with a trace.",
    )
    generator: tuple[tuple[Number, ...], ...] = Field(
        default_factory=lambda given: ((-0.25, 0.25), (0.5, -0.5)) if len(given["loads"]) > 1 else ((0.0,),),
        description="Rates of switching between phases; rows sum to zero. One phase needs none.",
    )
    interarrival_times: Distribution = Field(Distribution(), description="The shape of the gaps between arrivals.")
    service_times: Distribution = Field(Distribution(), description="The shape of the durations.")
    deadline: Positive | None = Field(0.5, description="Seconds after which a response is worthless, or `None`.")
    holding_cost: NonNegative = Field(0, description="The cost of each second that a request is in the system.")
    capacity: Count = Field(
        default_factory=lambda given: min(max(200, 4 * given["workers"]), MAX_CAPACITY),
        description="The most requests in the system; 200, or four times `workers` if that is more.",
    )
    random_start: bool = Field(False, description="Whether a path starts at a random place in the trace.")

    policy_names = ("class-limits", "single-limit", *CONTROLLERS)
    reset, step, observe = staticmethod(dynamics.reset), staticmethod(dynamics.step), staticmethod(dynamics.observe)

    @field_validator("trace", mode="before")
    @classmethod
    def _read(cls, given: Any, info: ValidationInfo) -> Any:
        return read_if_a_path(given, info.data.get("trace_options", {}))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        at_most("workers", self.workers, MAX_WORKERS)
        at_most("capacity", self.capacity, MAX_CAPACITY)
        at_most("the number of classes", self.classes, MAX_CLASSES)
        for name in ("arrival_rates", "mean_durations", "values"):
            self.by_class(name)
        if sum(self.arrival_rates) < 1e-9 or self._mean_load() < 1e-9:
            raise ValueError("arrival_rates and loads must each have a positive entry")
        switches = -self.switching().diagonal().min() / (self._base_rate() * self._mean_load())
        at_most("the ratio of the generator's rates to the mean arrival rate", switches, MAX_EVENTS)
        return self

    @property
    def classes(self) -> int:
        recorded = self.trace.class_count if self.trace else 1
        return max(len(self.arrival_rates), len(self.mean_durations), len(self.values), recorded)

    def by_class(self, name: str) -> Floats:
        return spread(name, getattr(self, name), self.classes, "classes")

    def switching(self) -> Floats:
        return checked_generator("generator", self.generator, len(self.loads))

    def _mean_load(self) -> float:
        return float(shares(self.switching()) @ self.loads)

    def _base_rate(self) -> float:
        """Of all classes, at a load of 1."""
        if self.trace:
            return (len(self.trace.times) - 1) / (self.trace.times[-1] - self.trace.times[0])
        return self.by_class("arrival_rates").sum()

    def system(self) -> System:
        loads, switching = np.array(self.loads), self.switching()
        has_durations = self.trace is not None and self.trace.durations is not None
        return System(
            capacity=self.capacity,
            deadline=self.deadline or math.inf,
            holding_cost=self.holding_cost,
            own_features=len(self.features()),
            values=self.by_class("values"),
            mean_durations=np.ones(self.classes) if has_durations else self.by_class("mean_durations"),
            mean_gaps=1 / (loads * (1 if self.trace else self._base_rate())).clip(1e-100),
            leaving_rates=abs(switching.diagonal()),
            first_phase=alias_table(shares(switching) * loads),
            next_phase=alias_table(switching if len(loads) > 1 else [1]),
            next_class=alias_table(self.by_class("arrival_rates")),
            gaps=self.interarrival_times.sampler(),
            service=self.service_times.sampler(),
            trace=self.trace.rows() if self.trace else np.empty((0, 3)),
            random_start=self.random_start,
        )

    def state(self) -> State:
        workers, classes = min(self.workers, self.capacity), self.classes
        return State(
            streams=streams(1),
            waiting=np.zeros(1 << (self.capacity - workers).bit_length(), dynamics.REQUEST),
            doomed=np.zeros(1 << workers.bit_length(), dynamics.REQUEST),
            jobs=np.zeros(workers, dynamics.JOB),
            ends=new_tournament(workers),
            idle=np.arange(workers),
            present=np.zeros(classes, np.int64),
            reports=np.zeros(min(self.capacity, MAX_CONTROLLED), dynamics.REPORT),
            totals=np.zeros(classes, dynamics.TOTALS),
            response_counts=np.zeros((classes, BINS), np.int64),
            idle_count=workers,
        )

    def structure(self) -> object:
        if self.trace is None:
            return self.workers, len(self.loads), 0
        # Beside recorded durations, another mean would be accepted and do nothing.
        unused = self.mean_durations if self.trace.durations else None
        return self.workers, len(self.loads), len(self.trace.times), unused

    def events_a_step(self) -> float:
        return 4 - self.switching().diagonal().min() / (self._base_rate() * self._mean_load())

    def dearest_event(self) -> float:
        return max(self.values)

    def rarest_visit(self) -> float:
        return longest_absence(self.switching()) * self._base_rate() * self._mean_load()

    def cycle(self) -> int:
        return len(self.trace.times) if self.trace and not self.random_start else 0

    def features(self) -> list[Feature]:
        unit = max(self.workers / 2, 2)
        features = [
            Feature("in the system", self.capacity, unit, self.workers),
            Feature("class", self.classes - 1, category=True),
        ]
        if len(set(self.mean_durations)) > 1:
            features += [Feature(f"of class {kind}", self.capacity, unit) for kind in range(self.classes)]
        return features

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(2)

    def policy_class(self, name: str) -> PolicyClass:
        if name in CONTROLLERS:
            return CONTROLLERS[name].policy_class(self.capacity, self._controllers_sight())
        if name == "single-limit":
            return threshold_class(dynamics.single_limit, ["limit"], 0, self.capacity, start=4 * self.workers)
        names = [f"class {kind}" for kind in range(self.classes)]
        return threshold_class(dynamics.class_limits, names, 0, self.capacity, start=4 * self.workers)

    def _controllers_sight(self) -> Sight:
        at_most("capacity, under a controller,", self.capacity, MAX_CONTROLLED)
        longest, duration = dynamics.LONGEST_SEEN, max(self.mean_durations)
        features = [*self.features(), Feature("gap", longest, 1 / self._base_rate()), Feature("ended", self.capacity)]
        report = [
            ("ago", longest, duration),
            ("took", longest, duration),
            ("in flight", self.capacity, 10),
            ("late", 1, 1),
        ]
        for number in range(self.capacity):
            features += [Feature(f"report {number}: {name}", high, unit) for name, high, unit in report]
        return Sight(features, dynamics.observe_with_reports)

    def mask_actions(self, observations: Any, masks: Any) -> None:
        masks[:, 1] = observations[:, dynamics.IN_SYSTEM] < self.capacity

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        # The first entry of each figure is for all classes together.
        by_class = {name: gained.totals[name] for name in gained.totals.dtype.names or ()}
        total = {name: np.append(values.sum(), values) for name, values in by_class.items()}
        counts = np.vstack([gained.response_counts.sum(axis=0), gained.response_counts])
        offered, served, seconds = total["offered"].clip(1), counts.sum(axis=1), gained.clock or math.inf
        figures = {
            "refusal_rate": total["refused"] / offered,
            "late_rate": total["overdue"] / offered,
            "goodput": (served - total["served_late"]) / seconds,
            "utilization": total["busy"] / (seconds * self.workers),
            "mean_response": total["responses"] / served.clip(1),
        }
        times = quantiles(counts, [percentile / 100 for percentile in PERCENTILES])
        figures |= {f"p{percentile}_response": each for percentile, each in zip(PERCENTILES, times, strict=True)}
        overall = {name: values[0] for name, values in figures.items()}
        return overall | {f"class_{name}": values[1:] for name, values in figures.items()}

    def gauges(self, state: State) -> dict[str, float]:
        waiting = state.end_waiting - state.first_waiting
        return {"being served": state.in_system - waiting, "waiting": waiting}
