"""Two tunable queues in a loop."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from admission_envs.modelling import (
    MAX_QUEUE,
    Array,
    Distribution,
    Feature,
    Floats,
    Ints,
    Model,
    NonNegative,
    PolicyClass,
    Positive,
    Sampler,
    Streams,
    exponential,
    kernel,
    sample,
    streams,
    uniform,
    unit_box,
)
from admission_envs.models.parts.tunable import constant, mean_service, setting_space

# Each server has its own stream of work, and the second has one of routes. Paths that both run empty have then
# drawn the same amounts from all of them, and are in step again.
TRAFFIC, ROUTING, WORK = range(3)


class System(NamedTuple):
    mean_gap: float
    first_share: float
    feedback_share: float
    visits: Floats
    peak_rates: Floats
    best_settings: Floats
    service: Sampler


@dataclass
class State:
    streams: Streams
    queues: Ints
    work_left: Floats  # Of the service that is under way, or of the next.
    areas: Floats
    time: float = 0


@kernel
def reset(system: System, state: State) -> None:
    for server in range(2):
        state.work_left[server] = sample(system.service, state.streams, WORK + server)
    state.queues[int(uniform(state.streams, TRAFFIC) > system.first_share)] += 1


@kernel
def step(system: System, state: State, action: Array) -> float:
    means = (
        mean_service(action[0], system.best_settings[0], system.peak_rates[0]),
        mean_service(action[1], system.best_settings[1], system.peak_rates[1]),
    )
    time_left, cost = system.mean_gap * exponential(state.streams, TRAFFIC), 0.0
    state.time += time_left
    while True:
        elapsed, done = time_left, -1
        for server in range(2):
            if state.queues[server] and state.work_left[server] * means[server] < elapsed:
                elapsed, done = state.work_left[server] * means[server], server
        for server in range(2):
            if state.queues[server]:
                state.work_left[server] = max(state.work_left[server] - elapsed / means[server], 0.0)
                state.areas[server] += state.queues[server] * elapsed
                cost += state.queues[server] * elapsed / system.visits[server]
        if done < 0:
            break
        time_left -= elapsed
        state.queues[done] -= 1
        state.work_left[done] = sample(system.service, state.streams, WORK + done)
        if done == 0 or uniform(state.streams, ROUTING) < system.feedback_share:
            state.queues[1 - done] += 1
    state.queues[int(uniform(state.streams, TRAFFIC) > system.first_share)] += 1
    return cost


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    for server in range(2):
        observation[server] = min(state.queues[server], MAX_QUEUE)


class FeedbackQueues(Model):
    """Customers pass from one tunable server to a second, and then leave or go round again.

    Server i works at the rate `peak_rates[i]` / (1 + |θ[i] − `best_settings[i]`|). This is problem 2 of Bharath and
    Borkar, "Robust parameter optimization of hidden Markov models", whose formula lacks the absolute value. Some
    settings are too slow for the traffic, and cost infinity. The best cost is nearly zero, so read results by the
    share of the starting gap that is left.

    ## Step

    The time from one outside arrival to the next. The action, from −1 to 1, is each server's setting, from 10 to
    1000.

    ## Observation

    The number of customers at each server.

    ## Cost

    The time that customers spend at each server during the step, divided by the mean number of visits to that
    server in a step. J is thus the sum of the two mean sojourns a visit.

    ## Start

    The first customer has just arrived.

    ## Policy classes

    `constant` uses one pair of settings, which starts at (100, 200).

    ## Metrics

    `mean_sojourns` a visit and `mean_queues`, by server.

    ## Exact solution

    J(θ) by Jackson's theorem, for exponential service; the best θ; and the bound, which equals its cost.
    """

    arrival_rates: tuple[NonNegative, NonNegative] = Field((0.2, 0.1), description="Outside arrivals at each server.")
    feedback_share: Annotated[float, Field(ge=0, le=0.9999)] = Field(
        0.7, description="The share of customers who return to the first server from the second."
    )
    peak_rates: tuple[Positive, Positive] = Field((360, 520), description="The service rates at the best settings.")
    best_settings: tuple[NonNegative, NonNegative] = Field((400, 600), description="Where each server is fastest.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")

    policy_names = ("constant",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _both_are_used(self) -> Self:
        if sum(self.arrival_rates) < 1e-9 or self._visits()[0] < 1e-9:
            raise ValueError("arrival_rates and feedback_share must bring customers to both servers")
        return self

    def _visits(self) -> Floats:
        """To each server, for each outside arrival."""
        second = 1 / (1 - self.feedback_share)
        return np.array([self.arrival_rates[0] / sum(self.arrival_rates) + self.feedback_share * second, second])

    def system(self) -> System:
        total, servers = sum(self.arrival_rates), (np.array(self.peak_rates), np.array(self.best_settings))
        shares = self.arrival_rates[0] / total, self.feedback_share
        return System(1 / total, *shares, self._visits(), *servers, self.service_times.sampler())

    def state(self) -> State:
        return State(streams(4), np.zeros(2, np.int64), np.zeros(2), np.zeros(2))

    def events_a_step(self) -> float:
        return 1 + self._visits().sum()

    def features(self) -> list[Feature]:
        return [Feature(f"queue {server}", MAX_QUEUE, unit=3) for server in range(2)]

    def action_space(self) -> spaces.Space[Any]:
        return unit_box(2)

    def policy_class(self, name: str) -> PolicyClass:
        return PolicyClass(constant, setting_space(2), [100, 200])

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {"mean_sojourns": gained.areas / (steps * self._visits()), "mean_queues": gained.areas / gained.time}

    def gauges(self, state: State) -> dict[str, float]:
        return {f"queue {server}": queue for server, queue in enumerate(state.queues)}
