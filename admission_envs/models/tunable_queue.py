"""One queue whose server has a setting to tune."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gymnasium import spaces
from pydantic import Field

from admission_envs.modelling import (
    Array,
    Distribution,
    Feature,
    Model,
    NonNegative,
    PolicyClass,
    Positive,
    Sampler,
    Streams,
    kernel,
    sample,
    streams,
    unit_box,
)
from admission_envs.models.parts.tunable import constant, mean_service, setting_space

TRAFFIC = 0
LONGEST_SEEN = 1e9


class System(NamedTuple):
    mean_gap: float
    peak_rate: float
    best_setting: float
    gaps: Sampler
    service: Sampler


@dataclass
class State:
    streams: Streams
    wait: float = 0
    sojourn: float = 0
    wait_sum: float = 0
    service_sum: float = 0


@kernel
def reset(system: System, state: State) -> None:
    pass


@kernel
def step(system: System, state: State, action: Array) -> float:
    mean = mean_service(action[0], system.best_setting, system.peak_rate)
    service = mean * sample(system.service, state.streams, TRAFFIC)
    state.wait_sum += state.wait
    state.service_sum += service
    state.sojourn = state.wait + service
    state.wait = max(state.sojourn - system.mean_gap * sample(system.gaps, state.streams, TRAFFIC), 0.0)
    return state.sojourn


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    observation[0] = min(state.wait, LONGEST_SEEN)


class TunableQueue(Model):
    """A server works at the rate `peak_rate` / (1 + |θ − `best_setting`|), and θ is to be found.

    This is problem 1 of Bharath and Borkar, "Robust parameter optimization of hidden Markov models". The best
    cost is nearly zero, so read results by the share of the starting gap that is left.

    ## Step

    One customer. The action, from −1 to 1, is the setting for its service, from 10 to 1000.

    ## Observation

    The time that the customer waited for its service to begin.

    ## Cost

    The customer's sojourn: its wait and its service.

    ## Start

    An empty queue.

    ## Policy classes

    `constant` uses one setting, which starts at 100.

    ## Metrics

    `mean_wait` and `mean_service`.

    ## Exact solution

    J(θ) for Poisson arrivals and any service times, the best θ, and the bound, which equals its cost.
    """

    arrival_rate: Positive = Field(0.2, description="Customers in a unit of time.")
    peak_rate: Positive = Field(150, description="The service rate at the best setting.")
    best_setting: NonNegative = Field(500, description="The setting at which service is fastest.")
    interarrival_times: Distribution = Field(Distribution(), description="The shape of the gaps between arrivals.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")

    policy_names = ("constant",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    def system(self) -> System:
        samplers = self.interarrival_times.sampler(), self.service_times.sampler()
        return System(1 / self.arrival_rate, self.peak_rate, self.best_setting, *samplers)

    def state(self) -> State:
        return State(streams(1))

    def features(self) -> list[Feature]:
        return [Feature("wait", LONGEST_SEEN, unit=1 / self.arrival_rate)]

    def action_space(self) -> spaces.Space[Any]:
        return unit_box(1)

    def policy_class(self, name: str) -> PolicyClass:
        return PolicyClass(constant, setting_space(1), [100])

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {"mean_wait": gained.wait_sum / steps, "mean_service": gained.service_sum / steps}

    def gauges(self, state: State) -> dict[str, float]:
        return {"last sojourn": state.sojourn}
