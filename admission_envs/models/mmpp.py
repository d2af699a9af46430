"""Admission to a queue fed by a Markov-modulated Poisson process."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from admission_envs.modelling import (
    MAX_EVENTS,
    Array,
    Count,
    Distribution,
    Each,
    Feature,
    Floats,
    Ints,
    Model,
    NonNegative,
    Number,
    PolicyClass,
    Positive,
    Sampler,
    Streams,
    Whole,
    alias_table,
    at_most,
    branch,
    exponential,
    is_exponential,
    kernel,
    pick,
    spread,
    streams,
)
from admission_envs.models.parts.phases import FIVE_PHASES, checked_generator, longest_absence, shares
from admission_envs.models.parts.server import serve
from admission_envs.models.parts.thresholds import threshold_class

TRAFFIC, SERVICE = range(2)
# An outcome of a table packs the next phase, a flag for "no arrival yet", and a number of services.
PHASE_MASK, NOT_YET, SERVICES_SHIFT = 255, 256, 9


class System(NamedTuple):
    capacity: int
    feedback_every: int
    observe_phase: bool
    rejection_costs: Floats
    first_phase: Ints
    until_arrival: Ints
    work_per_event: Floats
    service: Sampler


@dataclass
class State:
    streams: Streams
    queue: int = 0
    phase: int = 0
    service_left: float = 0
    reported: int = 0
    report_age: int = 0
    admitted_since: int = 0
    admitted: int = 0
    queue_sum: int = 0


@kernel
def reset(system: System, state: State) -> None:
    state.phase = pick(system.first_phase, 0, state.streams, TRAFFIC)


@kernel
def step(system: System, state: State, action: Array) -> float:
    found = state.queue
    admitted = int((action[0] > 0) & (found < system.capacity))
    cost = admitted * found + (1 - admitted) * system.rejection_costs[np.uint64(state.phase)]
    state.queue += admitted
    state.admitted += admitted
    state.queue_sum += found
    _await_arrival(system, state)
    state.report_age += 1
    state.admitted_since += admitted
    if state.report_age >= system.feedback_every:
        state.reported, state.report_age, state.admitted_since = state.queue, 0, 0
    return cost


@kernel
def _await_arrival(system: System, state: State) -> None:
    general, outcome = not is_exponential(system.service), NOT_YET
    if general:
        branch(state.streams, TRAFFIC, SERVICE)
    while outcome & NOT_YET:
        if general:
            work = exponential(state.streams, TRAFFIC) * system.work_per_event[state.phase]
            state.queue, state.service_left = serve(
                system.service, state.streams, SERVICE, state.queue, state.service_left, work
            )
        outcome = pick(system.until_arrival, state.phase, state.streams, TRAFFIC)
        state.phase = outcome & PHASE_MASK
        state.queue = max(state.queue - (outcome >> SERVICES_SHIFT), 0)


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    if system.feedback_every > 1:
        observation[-2], observation[-1] = state.report_age, state.admitted_since
    if system.observe_phase:
        observation[1] = state.phase
    observation[0] = state.reported


@kernel
def threshold(system: System, theta: Floats, observation: Array, action: Array) -> None:
    phase = np.uint64(np.int64(observation[1])) if system.observe_phase else np.uint64(0)
    action[0] = observation[0] < np.float32(theta[phase])


class MMPPAdmission(Model):
    """Packets reach one server in bursts, and each is admitted or refused as it arrives.

    The arrival rate follows a hidden or visible Markov chain of phases. This is setting 1 of Bhatnagar and
    Kowshik, "A discrete parameter stochastic approximation algorithm for simulation optimization".

    ## Step

    One arrival. The action is 1 to admit it and 0 to refuse it. A full system refuses it whatever the action.

    ## Observation

    The number in the system as last reported, then the phase if `observe_phase`. If `feedback_every` exceeds 1,
    two more entries count the arrivals and the admissions since that report.

    ## Cost

    The number in the system that the packet finds if it is admitted, and `rejection_cost` if not.

    ## Start

    An empty system, in a phase drawn as an arriving packet finds it in the long run.

    ## Policy classes

    `threshold` admits while the reported number is below θ[phase], with one θ if the phase is hidden. Each θ is
    a whole number from `min_threshold` to `capacity`, and starts at 100 or the nearest bound.

    ## Metrics

    `refusal_rate`, and `mean_queue` as arrivals find it.

    ## Exact solution

    J(θ), the best θ, the cost of any policy and the bound over all policies, with exponential service and fresh
    feedback. The bound is that of a controller that sees the phase, even where `observe_phase` is false.
    """

    arrival_rates: Each[NonNegative] = Field((10, 15, 18, 22, 30), description="The Poisson rate in each phase.")
    generator: tuple[tuple[Number, ...], ...] = Field(
        default_factory=lambda given: FIVE_PHASES if len(given["arrival_rates"]) > 1 else ((0.0,),),
        description="Rates of switching between phases; rows sum to zero. One phase needs none.",
    )
    service_rate: Positive = Field(17, description="Packets served in a unit of time.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")
    rejection_cost: Each[NonNegative] = Field((100,), description="The cost of a refusal, or one for each phase.")
    capacity: Count = Field(490, description="The most packets in the system.")
    min_threshold: Whole = Field(
        default_factory=lambda given: min(2, given["capacity"]), description="The least threshold."
    )
    feedback_every: Count = Field(1, description="The number of arrivals between reports of the queue.")
    observe_phase: bool = Field(True, description="Whether the controller sees the phase.")

    policy_names = ("threshold",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.rejection_costs()
        rates, switching = np.array(self.arrival_rates), self.switching()
        mean_rate = shares(switching) @ rates
        if mean_rate <= 0:
            raise ValueError("arrival_rates must have a positive entry")
        events = self.service_rate - switching.diagonal().min()
        at_most(
            "the ratio of service_rate and the generator's rates to the mean of arrival_rates",
            events / mean_rate,
            MAX_EVENTS,
        )
        if self.min_threshold > self.capacity:
            raise ValueError(f"min_threshold {self.min_threshold} exceeds capacity {self.capacity}")
        return self

    def switching(self) -> Floats:
        return checked_generator("generator", self.generator, len(self.arrival_rates))

    def rejection_costs(self) -> Floats:
        return spread("rejection_cost", self.rejection_cost, len(self.arrival_rates), "phases")

    def system(self) -> System:
        rates, switching = np.array(self.arrival_rates), self.switching()
        event_rates = rates - switching.diagonal()
        if self.service_times.memoryless:
            table = _services_until_arrival(rates, switching, self.service_rate)
        else:
            table = _next_event(rates, switching)
        return System(
            self.capacity,
            self.feedback_every,
            self.observe_phase,
            self.rejection_costs(),
            alias_table(shares(switching) * rates),
            table,
            self.service_rate / event_rates,
            self.service_times.sampler(),
        )

    def state(self) -> State:
        return State(streams(2))

    def structure(self) -> object:
        return len(self.arrival_rates)

    def events_a_step(self) -> float:
        switching = self.switching()
        return 1 + (self.service_rate - switching.diagonal().min()) / (shares(switching) @ self.arrival_rates)

    def dearest_event(self) -> float:
        return max(self.rejection_cost)

    def rarest_visit(self) -> float:
        return longest_absence(self.switching()) * float(shares(self.switching()) @ self.arrival_rates)

    def features(self) -> list[Feature]:
        features = [Feature("queue", self.capacity, unit=10)]
        if self.observe_phase:
            features.append(Feature("phase", len(self.arrival_rates) - 1, category=True))
        if self.feedback_every > 1:
            features += [Feature(name, self.feedback_every - 1, unit=10) for name in ("report age", "admitted since")]
        return features

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(2)

    def policy_class(self, name: str) -> PolicyClass:
        names = [f"phase {phase}" for phase in range(len(self.arrival_rates))] if self.observe_phase else ["threshold"]
        return threshold_class(threshold, names, self.min_threshold, self.capacity, start=100)

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {"refusal_rate": 1 - gained.admitted / steps, "mean_queue": gained.queue_sum / steps}

    def mask_actions(self, observations: Array, masks: Array) -> None:
        if self.feedback_every == 1:  # A stale report cannot show that the system is full.
            masks[:, 1] = observations[:, 0] < self.capacity

    def gauges(self, state: State) -> dict[str, float]:
        return {"queue": state.queue, "arrival rate": self.arrival_rates[state.phase]}


def _services_until_arrival(rates: Floats, switching: Floats, service_rate: float) -> Ints:
    """The joint law of the services offered before the next arrival and the phase then, by present phase.

    A server that works on, busy or not, is the same queue when service is memoryless. Counts too large for the
    table are reached by drawing again, which is exact for the same reason.
    """
    phases = np.arange(len(rates))
    most = max(2, min(32, 2048 // len(rates)))
    stay = np.linalg.inv(np.diag(rates + service_rate) - switching)
    reach, weights = np.eye(len(rates)), []
    for _ in range(most):
        weights.append(reach @ stay * rates)
        reach = reach @ stay * service_rate
    outcomes = (np.arange(most + 1)[:, None] << SERVICES_SHIFT) + phases
    outcomes[most] += NOT_YET
    return alias_table(np.hstack([*weights, reach]), outcomes.ravel())


def _next_event(rates: Floats, switching: Floats) -> Ints:
    """Whether an arrival or a switch comes next, by present phase."""
    phases = np.arange(len(rates))
    return alias_table(np.hstack([np.diag(rates), switching.clip(0)]), np.append(phases, phases + NOT_YET))
