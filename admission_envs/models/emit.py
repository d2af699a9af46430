"""Open-loop admission with an ensured minimal interadmission time (EMIT)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from gymnasium import spaces
from pydantic import Field

from admission_envs.modelling import (
    MAX_QUEUE,
    Array,
    Distribution,
    Feature,
    Floats,
    Model,
    NonNegative,
    ParameterSpace,
    PolicyClass,
    Positive,
    Probe,
    Sampler,
    Streams,
    from_action,
    kernel,
    sample,
    streams,
    to_action,
    unit_box,
)

# TAIL runs ahead of HEAD through the same gaps. That counts the backlog without storing it.
HEAD, TAIL, SERVICE = range(3)


class System(NamedTuple):
    mean_gap: float
    mean_service: float
    holding_cost: float
    max_gap: float
    gaps: Sampler
    service: Sampler


@dataclass
class State:
    """Times count from the previous admission."""

    streams: Streams
    head_arrival: float = 0
    next_arrival: float = 0  # Of the first customer who is not yet in the backlog.
    backlog: int = 1
    response: float = 0  # Of the previous customer: when the main queue runs empty.
    was_held: int = 0
    found_idle: int = 0
    held: int = 0
    wait_sum: float = 0
    response_sum: float = 0


@kernel
def reset(system: System, state: State) -> None:
    state.streams[TAIL] = state.streams[HEAD]
    state.head_arrival = system.max_gap  # The first customer is not held.
    state.next_arrival = state.head_arrival + system.mean_gap * sample(system.gaps, state.streams, TAIL)


@kernel
def step(system: System, state: State, action: Array) -> float:
    admission = max(from_action(action[0], 0.0, system.max_gap), state.head_arrival)
    wait = admission - state.head_arrival
    state.was_held, state.found_idle = wait > 0, state.response <= admission
    service = system.mean_service * sample(system.service, state.streams, SERVICE)
    state.response = max(state.response - admission, 0.0) + service
    state.held += state.was_held
    state.wait_sum += wait
    state.response_sum += state.response

    state.head_arrival = system.mean_gap * sample(system.gaps, state.streams, HEAD) - wait
    state.backlog -= 1
    # With nobody waiting the two clocks tell the same time, which stops rounding errors from piling up.
    state.next_arrival = state.next_arrival - admission if state.backlog else state.head_arrival
    while state.next_arrival <= 0 or state.backlog == 0:
        state.next_arrival += system.mean_gap * sample(system.gaps, state.streams, TAIL)
        state.backlog += 1
    return wait + system.holding_cost * state.response


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    observation[0] = min(state.backlog, MAX_QUEUE)


@kernel
def by_backlog(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = to_action(theta[min(max(int(observation[0]), 1), len(theta)) - 1], 0.0, system.max_gap)


# The probe's memory: how fast the last admission, and the start of the busy period, move with θ; and the total.
LABEL, BUSY_LABEL, SLOPE = range(3)


@kernel
def watch(system: System, state: State, theta: Floats, memory: Floats) -> bool:
    """Equation 4 of the paper."""
    memory[LABEL] = memory[LABEL] + 1 if state.was_held else 0
    if state.found_idle:
        memory[BUSY_LABEL] = memory[LABEL]
    memory[SLOPE] += memory[LABEL] + system.holding_cost * (memory[BUSY_LABEL] - memory[LABEL])
    return state.head_arrival >= max(theta[0], state.response)


def _memory(state: Callable[[], State], theta: Floats, steps: int) -> Floats:
    return np.zeros(3)


def _slopes(memory: Floats, steps: int) -> tuple[Floats, Floats]:
    return memory[SLOPE:] / steps, memory[SLOPE:] / steps


class EMITAdmission(Model):
    """A controller holds customers in a cheap buffer, to space their admissions to a costly queue that it cannot see.

    This is the model of a paper on infinitesimal perturbation analysis (IPA) for open-loop admission, which names
    the policy Ensured Minimal Interadmission Time.

    ## Step

    One customer, who has reached the head of the controller. The action, from −1 to 1, is the least gap between
    the previous admission and this one, from 0 to 0.95 / `arrival_rate`.

    ## Observation

    The number of customers in the controller, this one included.

    ## Cost

    The customer's wait in the controller, plus `holding_cost` × its response time in the main queue.

    ## Start

    Both queues are empty, and the first customer is admitted as it arrives.

    ## Policy classes

    `fixed-gap` has one gap. Its paths offer `sensitivity`, by IPA, with regeneration cycles. `backlog-gap` has a
    gap for each backlog from 1 to `levels`, the last serving for longer ones too. Gaps start at 0.2, or the bound.

    ## Metrics

    `mean_wait`, `mean_response`, and `held_share`, the share of customers who wait in the controller.

    ## Exact solution

    J(θ), the best θ and the cost of any policy, with exponential gaps and service. The backlog is truncated where
    a check shows that it makes no difference. There is no bound, since the best policy depends on the whole past.
    """

    arrival_rate: Positive = Field(0.7, description="Customers in a unit of time.")
    service_rate: Positive = Field(1, description="Customers that the main queue serves in a unit of time.")
    holding_cost: NonNegative = Field(4, description="The cost of time in the main queue; the controller's is 1.")
    interarrival_times: Distribution = Field(Distribution(), description="The shape of the gaps between arrivals.")
    service_times: Distribution = Field(Distribution(), description="The shape of the service times.")
    levels: Annotated[int, Field(ge=1, le=1000)] = Field(4, description="The number of gaps of `backlog-gap`.")

    policy_names = ("fixed-gap", "backlog-gap")
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @property
    def max_gap(self) -> float:
        return 0.95 / self.arrival_rate

    def system(self) -> System:
        samplers = self.interarrival_times.sampler(), self.service_times.sampler()
        return System(1 / self.arrival_rate, 1 / self.service_rate, self.holding_cost, self.max_gap, *samplers)

    def state(self) -> State:
        return State(streams(3))

    def least_restraint(self) -> tuple[str, list[float]]:
        return "fixed-gap", [0]

    def events_a_step(self) -> float:
        return 2

    def features(self) -> list[Feature]:
        return [Feature("backlog", MAX_QUEUE, unit=2, centre=2)]

    def action_space(self) -> spaces.Space[Any]:
        return unit_box(1)

    def policy_class(self, name: str) -> PolicyClass:
        fixed = name == "fixed-gap"
        names = ["gap"] if fixed else [f"backlog {level + 1}" for level in range(self.levels)]
        space = ParameterSpace([0] * len(names), [self.max_gap] * len(names), names=names)
        # Where the gap depends on the backlog, a path jumps as θ changes, and IPA would be biased.
        probe = Probe(_memory, watch, _slopes, regenerates=True) if fixed else None
        return PolicyClass(by_backlog, space, space.project([0.2] * len(names)), probe)

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {
            "mean_wait": gained.wait_sum / steps,
            "mean_response": gained.response_sum / steps,
            "held_share": gained.held / steps,
        }

    def gauges(self, state: State) -> dict[str, float]:
        return {"backlog": state.backlog, "work in main queue": state.response}
