"""Call admission to the slots of time-division frames."""

from typing import Any, Literal, Self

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
    at_most,
    branch,
    kernel,
    pick,
    poisson_table,
    spread,
    streams,
)
from admission_envs.models.parts import routes as network
from admission_envs.models.parts.frames import State, System, call_length, end_calls
from admission_envs.models.parts.limits import MAX_BATCH
from admission_envs.models.parts.routes import Routes, occupy, room
from admission_envs.models.parts.slots import slot_probe

TRAFFIC, LENGTHS = range(2)
TANDEM = ((1, 0, 0, 1, 0), (1, 0, 0, 1, 0), (0, 1, 0, 1, 0), (0, 1, 0, 0, 1), (0, 0, 1, 0, 1), (0, 0, 1, 0, 1))
START = (1, 1, 1, 23, 23)


@kernel
def reset(system: System, state: State) -> None:
    for circuit in range(len(state.calls)):
        state.waiting[circuit] = pick(system.arrivals, circuit, state.streams, TRAFFIC)


@kernel
def step(system: System, state: State, action: Array) -> float:
    circuits, cost = len(state.calls), 0.0
    for node in range(len(state.asked)):
        state.asked[node] = 0
    for circuit in range(circuits):
        occupy(state.asked, system.routes[circuit], -int(action[circuit]))
    state.asked[-1] = 0
    for circuit in range(circuits):
        cost += system.prices[circuit] * _admit(system, state, circuit, int(action[circuit]))
    state.frame += 1
    for circuit in range(circuits):
        going_on = end_calls(state.ends[circuit], state.calls[circuit], state.frame)
        occupy(state.free, system.routes[circuit], going_on - state.calls[circuit])
        state.calls[circuit] = going_on
        state.waiting[circuit] = pick(system.arrivals, circuit, state.streams, TRAFFIC)
    return cost


@kernel
def _admit(system: System, state: State, circuit: int, slots: int) -> int:
    """Admit the circuit's waiting calls in order, and return the number blocked."""
    route, calls, offered = system.routes[circuit], state.calls[circuit], state.waiting[circuit]
    most_asked = 0
    for node in route:
        most_asked = max(most_asked, state.asked[node])
    if most_asked > system.capacity:
        slots = slots * system.capacity // most_asked
    admitted = max(min(offered, slots - calls, room(state.free, route)), 0)
    branch(state.streams, TRAFFIC, LENGTHS)  # The k-th call to arrive has the same length under any action.
    for call in range(admitted):
        length = call_length(system.lengths, system.mean_length, state.streams, LENGTHS)
        state.ends[circuit, calls + call], state.last_lengths[circuit, call] = state.frame + length, length
    occupy(state.free, route, admitted)
    state.calls[circuit] += admitted
    state.last_offered[circuit], state.last_calls[circuit], state.last_admitted[circuit] = offered, calls, admitted
    state.offered[circuit] += offered
    state.blocked[circuit] += offered - admitted
    return offered - admitted


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    circuits = len(state.calls)
    for circuit in range(circuits):
        observation[circuit] = state.calls[circuit]
        observation[circuits + circuit] = min(state.waiting[circuit], system.capacity)


@kernel
def threshold(system: System, theta: Floats, observation: Array, action: Array) -> None:
    for circuit in range(len(theta)):
        action[circuit] = theta[circuit]


class FrameAdmission(Model):
    """Each node's frame has `capacity` slots, and a call holds one at every node on its route for whole frames.

    Calls that arrive during a frame wait for the start of the next, when each is admitted or blocked. This is
    section III and example 4 of Gokbayrak and Cassandras, "Adaptive call admission control in circuit-switched
    networks".

    ## Step

    One frame. The action is the number of slots allotted to each circuit. Where the allotments overfill a node,
    those through it shrink in proportion. Calls in progress are never cut off, and keep their slots.

    ## Observation

    The calls in progress on each circuit, then the calls waiting on each, counted up to `capacity`.

    ## Cost

    The sum over the circuits of weight × calls blocked ÷ mean arrivals in a frame. J is thus the weighted sum of
    the blocking probabilities.

    ## Start

    An empty network, with one frame's arrivals waiting.

    ## Policy classes

    `threshold` allots θ[circuit] slots in every frame, with `routes @ θ <= capacity`. It starts at
    (1, 1, 1, 23, 23) on the default network, and at equal shares of each node on others. Its paths offer
    `sensitivity`: marked slots give the slopes to the left, and phantom slots those to the right.

    ## Metrics

    `circuit_blocking`.

    ## Exact solution

    None: the state holds the age of every call.
    """

    routes: Routes = Field(TANDEM, description="A row for each node, with a 1 for each circuit through it.")
    capacity: Count = Field(24, description="The slots in a frame. A frame lasts that many seconds.")
    arrival_rates: Each[NonNegative] = Field((0.4,), description="Calls a second, or a rate for each circuit.")
    weights: Each[NonNegative] = Field((1,), description="The weight of a circuit's blocking, or one for each.")
    call_lengths: Distribution = Field(
        Distribution(kind="empirical", values=tuple(range(1, 10))),
        description="The shape of the call lengths, which are rounded to whole frames, and at least one.",
    )
    mean_call_length: Positive | None = Field(
        None, description="In frames, before rounding. If left out: the mean of empirical values, or else 5."
    )
    phantom_lengths: Literal["sampling", "time-warping"] = Field(
        "sampling", description="Whether phantom calls draw their lengths, or reuse those of real calls."
    )

    policy_names = ("threshold",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        circuits, arrivals = len(self._prices()), self._arrivals()
        at_most("capacity × circuits", self.capacity * circuits, network.MAX_CAPACITY)
        at_most("capacity × the largest of arrival_rates", arrivals.max(), MAX_BATCH)
        at_most("capacity × the largest of arrival_rates × circuits", arrivals.max() * circuits, 1e6)
        return self

    def _arrivals(self) -> Floats:
        circuits = network.route_matrix(self.routes).shape[1]
        return self.capacity * spread("arrival_rates", self.arrival_rates, circuits, "circuits")

    def _prices(self) -> Floats:
        """The cost of one blocked call of each circuit."""
        arrivals = self._arrivals()
        return spread("weights", self.weights, len(arrivals), "circuits") / arrivals.clip(1e-12)

    def system(self) -> System:
        natural = self.call_lengths.empirical_mean if self.call_lengths.values else 5.0
        return System(
            self.capacity,
            self.mean_call_length or natural,
            self._prices(),
            network.route_nodes(network.route_matrix(self.routes)),
            poisson_table(self._arrivals()),
            self.call_lengths.sampler(),
        )

    def state(self) -> State:
        counts, free = np.zeros(len(self.routes[0]), np.int64), network.free_at_first(self._capacities())
        slots = np.zeros((len(counts), self.capacity), np.int64)
        return State(streams(2), counts, counts, free, 0 * free, slots, counts, counts, counts, slots, counts, counts)

    def _capacities(self) -> Ints:
        return np.full(len(self.routes), self.capacity)

    def structure(self) -> object:
        return self.routes

    def events_a_step(self) -> float:
        return self._arrivals().sum() + 2 * len(self._arrivals())

    def dearest_event(self) -> float:
        return self._prices()[self._arrivals() > 0].max(initial=0)

    def features(self) -> list[Feature]:
        return [
            Feature(f"calls {kind} on circuit {circuit}", self.capacity, unit=self.capacity / 2)
            for kind in ("in progress", "waiting")
            for circuit in range(len(self.routes[0]))
        ]

    def action_space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete([self.capacity + 1] * len(self.routes[0]))

    def policy_class(self, name: str) -> PolicyClass:
        matrix, capacities = network.route_matrix(self.routes), self._capacities()
        start = START if (self.routes, self.capacity) == (TANDEM, 24) else network.equal_shares(matrix, capacities)
        probe = slot_probe(self._prices(), warping=self.phantom_lengths == "time-warping")
        return PolicyClass(threshold, network.partitions(matrix, capacities), start, probe)

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {"circuit_blocking": gained.blocked / gained.offered.clip(1)}

    def gauges(self, state: State) -> dict[str, float]:
        return {f"calls on circuit {circuit}": calls for circuit, calls in enumerate(state.calls)}
