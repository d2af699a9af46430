"""Explicit-rate flow control of one bottleneck, under delay."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from admission_envs.modelling import (
    MAX_EVENTS,
    Array,
    Count,
    Each,
    Feature,
    Floats,
    Ints,
    NonNegative,
    PolicyClass,
    Positive,
    Sampler,
    Share,
    Streams,
    alias_table,
    at_most,
    bits,
    branch,
    exponential,
    from_action,
    is_exponential,
    kernel,
    pick,
    poisson_table,
    spread,
    streams,
    to_action,
    uniform,
    unit_box,
)
from admission_envs.models.parts.delays import command_ages, in_periods, push
from admission_envs.models.parts.levels import START_RATE, RateControl, level
from admission_envs.models.parts.limits import MAX_BATCH
from admission_envs.models.parts.phases import checked_transitions, equal_transitions, longest_absence, shares
from admission_envs.models.parts.server import serve

TRAFFIC, SERVICE = range(2)


class System(NamedTuple):
    target: float
    band: float
    capacity: int
    min_rate: float
    max_rate: float
    period: float
    service_rate: float
    peak_rate: float
    background_rates: Floats
    ages: Ints
    first_phase: Ints
    next_phase: Ints
    events: Ints
    service: Sampler


@dataclass
class State:
    streams: Streams
    commands: Floats  # Newest first.
    sent: Floats
    queue: int = 0
    phase: int = 0
    service_left: float = 0
    queue_sum: float = 0
    queue_squares: float = 0
    in_band: int = 0
    idle: int = 0


@kernel
def reset(system: System, state: State) -> None:
    state.phase = pick(system.first_phase, 0, state.streams, TRAFFIC)


@kernel
def step(system: System, state: State, action: Array) -> float:
    push(state.commands, from_action(action[0], system.min_rate, system.max_rate))
    (periods, sources), cost = system.ages.shape, 0.0
    for period in range(periods):
        rate = system.background_rates[state.phase]
        for source in range(sources):
            share = state.commands[system.ages[period, source]] * (1 / sources)
            state.sent[source] += share
            rate += share
        if is_exponential(system.service):
            _memoryless_period(system, state, rate)
        else:
            _general_period(system, state, rate)
        state.phase = pick(system.next_phase, state.phase, state.streams, TRAFFIC)
        distance = abs(state.queue - system.target)
        cost += distance
        state.queue_sum += state.queue
        state.queue_squares += state.queue * state.queue
        state.in_band += distance <= system.band
        state.idle += state.queue == 0
    return cost / periods


# Candidate events come at the peak rate and are thinned, so that the draws do not depend on the action.


@kernel
def _memoryless_period(system: System, state: State, rate: float) -> None:
    scale = 2.0**62 / (system.peak_rate + system.service_rate)
    arrivals_below, services_above = int(rate * scale), int(system.peak_rate * scale)
    for _ in range(pick(system.events, 0, state.streams, TRAFFIC)):
        draw = np.int64(bits(state.streams, TRAFFIC) >> np.uint64(2))
        change = int(draw < arrivals_below) - int(draw > services_above)
        state.queue = min(max(state.queue + change, 0), system.capacity)


@kernel
def _general_period(system: System, state: State, rate: float) -> None:
    branch(state.streams, TRAFFIC, SERVICE)
    time_left = system.period
    while time_left > 0:
        gap = exponential(state.streams, TRAFFIC) / system.peak_rate
        work = min(gap, time_left) * system.service_rate
        state.queue, state.service_left = serve(
            system.service, state.streams, SERVICE, state.queue, state.service_left, work
        )
        time_left -= gap
        if time_left > 0 and uniform(state.streams, TRAFFIC) * system.peak_rate < rate:
            state.queue = min(state.queue + 1, system.capacity)


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    for age in range(len(state.commands) - 1):
        observation[1 + age] = min(state.commands[age], system.max_rate)
    observation[0] = state.queue


@kernel
def by_level(system: System, theta: Floats, observation: Array, action: Array) -> None:
    rate = theta[level(observation[0], system.target, system.band, len(theta))]
    action[0] = to_action(rate, system.min_rate, system.max_rate)


class ABRFlowControl(RateControl):
    """A node tells its sources how fast to send, to hold its queue near a target despite background traffic.

    Sources are Poisson at the commanded rate, which takes effect after the backward and forward delays. This is
    sections II-A and IV-A of Bhatnagar, Fu, Marcus and Fard, "Optimal structured feedback policies for ABR flow
    control using two-timescale SPSA".

    ## Step

    One `feedback_period`. The action, from −1 to 1, is the rate from `min_rate` to `max_rate`. Several sources
    share it equally, each after its own delay.

    ## Observation

    The queue length, then the rates commanded earlier that are yet to act in full, newest first. The background
    phase is hidden.

    ## Cost

    The mean of |queue − `target`| over the step's samples, one at the end of each `period`.

    ## Start

    An empty queue, with the sources at `min_rate` until the first command reaches them.

    ## Policy classes

    `five-level` has a rate for each of five ranges of the queue: within `band` of the target, the next `band` on
    either side, and all that lies beyond. `eleven-level` has four such steps on either side, and `multi-level`
    has `levels` ranges in all. `open-loop` has one rate. Every rate starts at 0.5, or the nearest bound.

    ## Metrics

    `mean_queue`, `queue_variance`, `band_share` and `idle_share` over the samples, and `throughput`, the mean
    rate of each source.

    ## Exact solution

    J(θ), the best θ, the cost of any policy and the bound over all policies, with exponential service and no
    delay. The queue is truncated where a check shows that it makes no difference; a θ whose top rate is within
    about 0.005 of the spare capacity, without equalling it, has no exact cost. The bound lets the controller see
    the last period's background phase, which tells it nothing if phases are drawn afresh, as by default.
    """

    target: NonNegative = Field(10, description="The queue length to hold.")
    feedback_period: Positive = Field(
        default_factory=lambda given: 2 if (2 / given["period"]).is_integer() else 2 * given["period"],
        description="The time between commands, in whole periods; two of them if 2 is not.",
    )
    backward_delay: Each[NonNegative] = Field((0,), description="From the node to each source, in whole periods.")
    forward_delay: Each[NonNegative] = Field((0,), description="From each source to the node, in whole periods.")
    background_rates: Each[NonNegative] = Field((0.05, 0.15), description="The background's rate in each phase.")
    background_transitions: tuple[tuple[Share, ...], ...] = Field(
        default_factory=lambda given: equal_transitions(len(given["background_rates"])),
        description="The chances of each next phase; all equal if left out.",
    )
    service_rate: Positive = Field(1, description="Packets served in a unit of time.")
    capacity: Count = Field(500_000, description="The most packets at the node.")
    levels: Annotated[int, Field(ge=1, le=1000)] = Field(7, description="The number of rates of `multi-level`.")

    policy_names = ("five-level", "eleven-level", "multi-level", "open-loop")
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.switching()
        events = self._peak_rate + self.service_rate
        at_most("period × the sum of max_rate, background_rates and service_rate", self.period * events, MAX_BATCH)
        at_most("feedback_period × the sum of the rates", self.feedback_period * events, MAX_EVENTS)
        at_most("sources × periods in a feedback_period", len(self.delays()) * self.periods_a_step, MAX_EVENTS)
        return self

    @property
    def periods_a_step(self) -> int:
        return int(in_periods("feedback_period", [self.feedback_period], self.period)[0])

    @property
    def _peak_rate(self) -> float:
        return self.max_rate + max(self.background_rates)

    def switching(self) -> Floats:
        return checked_transitions("background_transitions", self.background_transitions, len(self.background_rates))

    def delays(self) -> Ints:
        """Each source's round trip, in periods."""
        count = max(len(self.backward_delay), len(self.forward_delay))
        backward, forward = (
            in_periods(name, spread(name, getattr(self, name), count, "sources"), self.period)
            for name in ("backward_delay", "forward_delay")
        )
        return backward + forward

    def system(self) -> System:
        return System(
            self.target,
            self.band,
            self.capacity,
            self.min_rate,
            self.max_rate,
            self.period,
            self.service_rate,
            self._peak_rate,
            np.array(self.background_rates),
            command_ages(self.delays(), self.periods_a_step),
            alias_table(shares(self.switching())),
            alias_table(self.switching()),
            poisson_table(self.period * (self._peak_rate + self.service_rate)),
            self.service_times.sampler(),
        )

    @property
    def _in_flight(self) -> int:
        return -(-int(self.delays().max()) // self.periods_a_step)

    def state(self) -> State:
        return State(streams(2), np.full(self._in_flight + 1, self.min_rate), np.zeros(len(self.delays())))

    def structure(self) -> object:
        return len(self.background_rates), self.periods_a_step

    def least_restraint(self) -> tuple[str, list[float]]:
        return "open-loop", [self.max_rate]

    def events_a_step(self) -> float:
        return self.feedback_period * (self._peak_rate + self.service_rate) + self.periods_a_step * len(self.delays())

    def rarest_visit(self) -> float:
        return longest_absence(self.switching()) / self.periods_a_step

    def features(self) -> list[Feature]:
        rate = self.service_rate
        commands = [Feature(f"rate {age + 1} ago", self.max_rate, rate, rate) for age in range(self._in_flight)]
        return [Feature("queue", self.capacity, unit=3 * self.band, centre=self.target), *commands]

    def action_space(self) -> spaces.Space[Any]:
        return unit_box(1)

    def policy_class(self, name: str) -> PolicyClass:
        levels = {"five-level": 5, "eleven-level": 11, "multi-level": self.levels, "open-loop": 1}[name]
        space = self.level_space(levels, [""])
        return PolicyClass(by_level, space, space.project([START_RATE] * levels))

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        samples = steps * self.periods_a_step
        mean = gained.queue_sum / samples
        return {
            "mean_queue": mean,
            "queue_variance": max(gained.queue_squares / samples - mean**2, 0),
            "band_share": gained.in_band / samples,
            "idle_share": gained.idle / samples,
            "throughput": gained.sent / samples,
        }

    def gauges(self, state: State) -> dict[str, float]:
        return {"queue": state.queue, "target": self.target, "commanded rate": state.commands[0]}
