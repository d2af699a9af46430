"""Call admission in a circuit-switched network with fixed routes."""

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
    ParameterSpace,
    PolicyClass,
    Sampler,
    Streams,
    alias_table,
    at_most,
    exponential,
    kernel,
    pick,
    sample,
    spread,
    streams,
)
from admission_envs.models.parts import routes as network
from admission_envs.models.parts.routes import Routes, occupy, room

TRAFFIC = 0
ONE = np.uint64(1)  # Unsigned indices spare the check for negative ones.
CIRCUIT, OWN_CALLS, ROOM, CALLS = range(4)  # Places in the observation.
ROUTES = ((1, 1, 0, 0, 0), (1, 0, 1, 0, 1), (1, 0, 0, 1, 1))
START = (9, 6, 2, 2, 4)


class System(NamedTuple):
    mean_gap: float
    weights: Floats
    routes: Ints
    pairs: Ints
    next_circuit: Ints
    lengths: Sampler


@dataclass
class State:
    streams: Streams
    calls: Ints
    free: Ints
    ends: Floats  # When each call in progress ends, latest first, after one that never does.
    owners: Ints
    offered: Ints
    lost: Ints
    in_progress: int = 0
    circuit: int = 0
    room: int = 0
    clock: float = 0
    end: float = 0  # Of the call that is to be decided.


@kernel
def reset(system: System, state: State) -> None:
    state.ends[0] = 1e300
    _draw_call(system, state)
    state.room = room(state.free, system.routes[state.circuit])


@kernel
def step(system: System, state: State, action: Array) -> float:
    circuit, end, cost = state.circuit, state.end, 0.0
    _draw_call(system, state)  # Early, so that the processor is done with it before the branches that it mispredicts.
    state.offered[circuit] += 1
    if action[0] > 0 and state.room > 0:
        place = np.uint64(state.in_progress)
        while state.ends[place] < end:
            state.ends[place + ONE], state.owners[place + ONE] = state.ends[place], state.owners[place]
            place -= ONE
        state.ends[place + ONE], state.owners[place + ONE] = end, circuit
        _count(system, state, circuit, 1)
    else:
        state.lost[circuit] += 1
        cost = system.weights[circuit]
    while state.ends[np.uint64(state.in_progress)] <= state.clock:
        _count(system, state, state.owners[np.uint64(state.in_progress)], -1)
    state.room = room(state.free, system.routes[state.circuit])
    return cost


@kernel
def _draw_call(system: System, state: State) -> None:
    state.clock += system.mean_gap * exponential(state.streams, TRAFFIC)
    state.circuit = pick(system.next_circuit, 0, state.streams, TRAFFIC)
    state.end = state.clock + sample(system.lengths, state.streams, TRAFFIC)


@kernel
def _count(system: System, state: State, circuit: int, change: int) -> None:
    state.in_progress += change
    state.calls[circuit] += change
    occupy(state.free, system.routes[circuit], change)


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    for circuit in range(len(state.calls)):
        observation[CALLS + circuit] = state.calls[circuit]
    observation[CIRCUIT], observation[ROOM] = state.circuit, state.room
    observation[OWN_CALLS] = state.calls[state.circuit]


@kernel
def limits(system: System, theta: Floats, observation: Array, action: Array) -> None:
    """θ holds no limits, one for each circuit, or those and one for each pair."""
    circuit, circuits = int(observation[CIRCUIT]), len(system.weights)
    admit = len(theta) == 0 or observation[OWN_CALLS] < theta[circuit]
    for pair in range(len(theta) - circuits):
        first, second = system.pairs[pair]
        if circuit in (first, second):
            admit &= observation[CALLS + first] + observation[CALLS + second] < theta[circuits + pair]
    action[0] = admit


class CircuitAdmission(Model):
    """Calls ask for a unit of capacity at every node on their circuit's route, and each is admitted or lost.

    This is examples 1 to 3 of Gokbayrak and Cassandras, "Adaptive call admission control in circuit-switched
    networks". Calls arrive as Poisson streams and last one unit of time on average.

    ## Step

    One call. The action is 1 to admit it and 0 to refuse it. A call without room is lost whatever the action.

    ## Observation

    The call's circuit, the calls in progress on that circuit, the room left on its route, and then the calls in
    progress on every circuit.

    ## Cost

    The circuit's weight if the call is lost. With weights of 1, J is the blocking probability.

    ## Start

    An empty network.

    ## Policy classes

    `threshold` admits while the circuit has fewer than θ[circuit] calls, with `routes @ θ <= capacity`. It starts
    at (9, 6, 2, 2, 4) on the default network, and at equal shares of each node on others. `coordinate-convex` may
    overbook: it has a limit on each circuit, and one on each pair of circuits that share a node with a third. On
    the default network, counting from 1, those are 1+3, 1+4, 1+5, 3+5 and 4+5. `uncontrolled` admits every call.

    ## Metrics

    `blocking` over all calls, and `circuit_blocking`.

    ## Exact solution

    For `threshold`, J(θ) by Erlang's formula and the best θ by an integer program, at any size. For the other
    classes, J(θ) by the product form, up to a million states, and the best θ of small networks. These hold for any
    `call_lengths`. With exponential ones and up to 100,000 states, also the cost of any policy and the bound.
    """

    routes: Routes = Field(ROUTES, description="A row for each node, with a 1 for each circuit through it.")
    capacity: Each[Count] = Field((15,), description="The calls that a node can carry, or a number for each node.")
    loads: Each[NonNegative] = Field(
        default_factory=lambda given: (1, 2, 1, 1, 2) if len(given["routes"][0]) == 5 else (1,),
        description="Each circuit's offered load, in erlangs; 1 if there are not five circuits.",
    )
    weights: Each[NonNegative] = Field((1,), description="The cost of a lost call, or one for each circuit.")
    call_lengths: Distribution = Field(Distribution(), description="The shape of the call lengths.")

    policy_names = ("threshold", "coordinate-convex", "uncontrolled")
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.by_circuit("weights")
        at_most("the sum of capacity over the nodes", self.capacities().sum(), network.MAX_CAPACITY)
        if self.by_circuit("loads").sum() < 1e-9:
            raise ValueError("loads must have a positive entry")
        return self

    def matrix(self) -> Ints:
        return network.route_matrix(self.routes)

    def capacities(self) -> Floats:
        return spread("capacity", self.capacity, len(self.matrix()), "nodes")

    def by_circuit(self, name: str) -> Floats:
        return spread(name, getattr(self, name), self.matrix().shape[1], "circuits")

    def pairs(self) -> Ints:
        crowded = self.matrix()[self.matrix().sum(axis=1) > 2].astype(float)
        return np.argwhere(np.triu(crowded.T @ crowded, 1)).copy()

    def system(self) -> System:
        loads, routes = self.by_circuit("loads"), network.route_nodes(self.matrix())
        sampler = self.call_lengths.sampler()
        return System(1 / loads.sum(), self.by_circuit("weights"), routes, self.pairs(), alias_table(loads), sampler)

    def state(self) -> State:
        counts, most = np.zeros(self.matrix().shape[1], np.int64), int(self.capacities().sum()) + 1
        free = network.free_at_first(self.capacities())
        return State(streams(1), counts, free, np.zeros(most), np.zeros(most, np.int64), counts, counts)

    def structure(self) -> object:
        return self.routes, self.capacities().tolist()

    def least_restraint(self) -> tuple[str, list[float]]:
        return "uncontrolled", []

    def events_a_step(self) -> float:
        return 2 + self.matrix().shape[1] / 2

    def dearest_event(self) -> float:
        return max(self.weights)

    def features(self) -> list[Feature]:
        most = network.along_routes(self.matrix(), self.capacities())
        return [
            Feature("circuit", len(most) - 1, category=True),
            Feature("calls on the circuit", most.max(), unit=3),
            Feature("room on the route", most.max(), unit=2),
            *(Feature(f"calls on circuit {circuit}", each, unit=3) for circuit, each in enumerate(most)),
        ]

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(2)

    def policy_class(self, name: str) -> PolicyClass:
        if name == "uncontrolled":
            return PolicyClass(limits, ParameterSpace([], []), [])
        matrix, capacities = self.matrix(), self.capacities()
        space, is_default = network.partitions(matrix, capacities), self.routes == ROUTES and set(capacities) == {15}
        start = np.array(START) if is_default else network.equal_shares(matrix, capacities)
        if name == "threshold":
            return PolicyClass(limits, space, start)
        first, second = self.pairs().T
        together = network.along_routes(matrix[:, first] * matrix[:, second], capacities)
        names = [*space.names, *(f"circuits {a} + {b}" for a, b in zip(first, second, strict=True))]
        high = np.append(space.high, together)
        return PolicyClass(
            limits, ParameterSpace(0 * high, high, integer=True, names=names), np.append(start, together)
        )

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        return {"blocking": gained.lost.sum() / steps, "circuit_blocking": gained.lost / gained.offered.clip(1)}

    def mask_actions(self, observations: Array, masks: Array) -> None:
        masks[:, 1] = observations[:, ROOM] > 0

    def gauges(self, state: State) -> dict[str, float]:
        return {f"calls on circuit {circuit}": calls for circuit, calls in enumerate(state.calls)}
