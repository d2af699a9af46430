"""Batch admission of best-effort packets behind a priority stream."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from admission_envs.modelling import (
    Array,
    Count,
    Distribution,
    Each,
    Feature,
    Floats,
    Ints,
    Model,
    NonNegative,
    PolicyClass,
    Positive,
    Sampler,
    Share,
    Streams,
    alias_table,
    at_most,
    branch,
    is_exponential,
    kernel,
    pick,
    poisson_table,
    streams,
)
from admission_envs.models.parts.delays import push
from admission_envs.models.parts.limits import MAX_BATCH, MAX_DELAY
from admission_envs.models.parts.phases import checked_transitions, longest_absence, shares
from admission_envs.models.parts.server import serve
from admission_envs.models.parts.thresholds import threshold_class

TRAFFIC, SERVICE = range(2)
PRIORITY, SERVICES, BEST_EFFORT = range(3)  # Rows of `counts`; the last is followed by one for each other phase.
TRANSITIONS = ((0, 0.6, 0.4, 0), (0.4, 0, 0.6, 0), (0, 0, 0, 1), (0, 0.7, 0, 0.3))


class System(NamedTuple):
    capacity: int
    rejection_cost: float
    mean_offered: float
    work_a_period: float
    first_phase: Ints
    next_phase: Ints
    counts: Ints
    service: Sampler


@dataclass
class State:
    streams: Streams
    reports: Ints  # The queue at this and earlier decisions, newest first. The controller has the oldest.
    recently_admitted: Ints
    queue: int = 0
    phase: int = 0
    service_left: float = 0
    offered: int = 0
    dropped: int = 0
    priority_dropped: int = 0
    queue_sum: int = 0


@kernel
def reset(system: System, state: State) -> None:
    state.phase = pick(system.first_phase, 0, state.streams, TRAFFIC)


@kernel
def step(system: System, state: State, action: Array) -> float:
    priority = pick(system.counts, PRIORITY, state.streams, TRAFFIC)
    best_effort = pick(system.counts, BEST_EFFORT + state.phase, state.streams, TRAFFIC)
    found, room = state.queue, system.capacity - state.queue
    first = min(priority, room)
    admitted = first + max(min(best_effort, room - first, int(action[0]) - state.reports[-1] - first), 0)
    dropped = priority + best_effort - admitted
    state.offered += priority + best_effort
    state.dropped += dropped
    state.priority_dropped += priority - first
    state.queue_sum += found

    if is_exponential(system.service):
        state.queue = max(found + admitted - pick(system.counts, SERVICES, state.streams, TRAFFIC), 0)
    else:
        branch(state.streams, TRAFFIC, SERVICE)
        state.queue, state.service_left = serve(
            system.service, state.streams, SERVICE, found + admitted, state.service_left, system.work_a_period
        )
    state.phase = pick(system.next_phase, state.phase, state.streams, TRAFFIC)
    push(state.reports, state.queue)
    push(state.recently_admitted, admitted)
    ahead = admitted * found + admitted * (admitted - 1) // 2
    return (ahead + dropped * system.rejection_cost) / system.mean_offered


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    for age in range(len(state.recently_admitted)):
        observation[2 + age] = state.recently_admitted[age]
    observation[0], observation[1] = state.reports[-1], state.phase


@kernel
def threshold(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = theta[int(observation[1])]


class SMMPPAdmission(Model):
    """Two streams gather for a period, then enter one queue: priority packets first, best-effort ones up to a level.

    The best-effort rate follows a chain that changes phase once a period. This is setting 2 of Bhatnagar and
    Kowshik, "A discrete parameter stochastic approximation algorithm for simulation optimization".

    ## Step

    One period. The action is the level, from 0 to `capacity`, to which best-effort packets may fill the queue
    after the priority packets. The controller counts from the queue length that it has, which may be stale; the
    real buffer still limits what enters.

    ## Observation

    The queue length as reported, and the phase of the period just ended. With a `feedback_delay`, the numbers
    admitted in each period since that report follow, newest first.

    ## Cost

    Each admitted packet of either stream costs the number ahead of it, its own batch included, and each dropped
    one costs `rejection_cost`. The sum is divided by the mean number offered in a period, so J is per packet.

    ## Start

    An empty queue, in a phase drawn from the long-run shares.

    ## Policy classes

    `threshold` fills to θ[phase], a whole number from 0 to `capacity` that starts at 40 or the nearest bound.

    ## Metrics

    `drop_rate` and `priority_drop_rate`, as shares of all packets offered, and `mean_queue` before admission.

    ## Exact solution

    J(θ), the best θ, the cost of any policy and the bound over all policies, with exponential service, no delay
    and at most 6,000 states of (queue, phase).
    """

    arrival_rates: Each[NonNegative] = Field((0.5, 1.0, 1.5, 2.5), description="The best-effort rate in each phase.")
    transitions: tuple[tuple[Share, ...], ...] = Field(
        default_factory=lambda given: TRANSITIONS if len(given["arrival_rates"]) > 1 else ((1,),),
        description="The chances of each next phase; rows sum to one. One phase needs none.",
    )
    period: Positive = Field(3, description="The time between decisions.")
    priority_rate: NonNegative = Field(0.4, description="The Poisson rate of priority packets.")
    service_rate: Positive = Field(1.3, description="Packets served in a unit of time.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")
    rejection_cost: NonNegative = Field(50, description="The cost of a dropped packet.")
    capacity: Count = Field(80, description="The most packets in the system.")
    feedback_delay: NonNegative = Field(0, description="The time that a report takes, rounded up to whole periods.")

    policy_names = ("threshold",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self._mean_offered() < 1e-12:
            raise ValueError("arrival_rates or priority_rate must be positive")
        fastest = max(*self.arrival_rates, self.priority_rate, self.service_rate)
        at_most("period × the largest rate", self.period * fastest, MAX_BATCH)
        at_most("feedback_delay in periods", self.feedback_delay / self.period, MAX_DELAY)
        return self

    def switching(self) -> Floats:
        return checked_transitions("transitions", self.transitions, len(self.arrival_rates))

    def _mean_offered(self) -> float:
        return float(self.period * (self.priority_rate + shares(self.switching()) @ self.arrival_rates))

    @property
    def _lag(self) -> int:
        return math.ceil(self.feedback_delay / self.period - 1e-9)

    def system(self) -> System:
        return System(
            self.capacity,
            self.rejection_cost,
            self._mean_offered(),
            self.service_rate * self.period,
            alias_table(shares(self.switching())),
            alias_table(self.switching()),
            poisson_table(self.period * np.array([self.priority_rate, self.service_rate, *self.arrival_rates])),
            self.service_times.sampler(),
        )

    def state(self) -> State:
        return State(streams(2), np.zeros(self._lag + 1, np.int64), np.zeros(self._lag, np.int64))

    def events_a_step(self) -> float:
        return 3 if self.service_times.memoryless else 3 + self.service_rate * self.period

    def dearest_event(self) -> float:
        return self.rejection_cost / self._mean_offered()

    def rarest_visit(self) -> float:
        return longest_absence(self.switching())

    def features(self) -> list[Feature]:
        return [
            Feature("queue", self.capacity, unit=10),
            Feature("phase", len(self.arrival_rates) - 1, category=True),
            *(Feature(f"admitted {age + 1} ago", self.capacity, unit=5) for age in range(self._lag)),
        ]

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.capacity + 1)

    def policy_class(self, name: str) -> PolicyClass:
        names = [f"phase {phase}" for phase in range(len(self.arrival_rates))]
        return threshold_class(threshold, names, 0, self.capacity, start=40)

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {
            "drop_rate": gained.dropped / max(gained.offered, 1),
            "priority_drop_rate": gained.priority_dropped / max(gained.offered, 1),
            "mean_queue": gained.queue_sum / steps,
        }

    def gauges(self, state: State) -> dict[str, float]:
        return {"queue": state.queue, "best-effort rate": self.arrival_rates[state.phase]}
