"""Explicit-rate flow control of a line of bottlenecks: the settings. Its kernels are in parts/abr_nodes.py."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from gymnasium import spaces
from pydantic import BeforeValidator, Field, model_validator

from admission_envs.modelling import (
    MAX_EVENTS,
    Count,
    Each,
    Feature,
    Floats,
    Ints,
    NonNegative,
    ParameterSpace,
    PolicyClass,
    Positive,
    Share,
    Whole,
    alias_table,
    at_most,
    spread,
    streams,
    unit_box,
    unknown,
)
from admission_envs.models.parts import abr_nodes as dynamics
from admission_envs.models.parts.abr_nodes import LAG, NODE, QUEUE, State, System
from admission_envs.models.parts.delays import command_ages, in_periods
from admission_envs.models.parts.levels import START_RATE, RateControl
from admission_envs.models.parts.phases import checked_transitions, equal_transitions, longest_absence, shares

MAX_NODES = MAX_SOURCES = 200
_LIGHT, _BURSTY = (0.1, 0.2, 0.3), (0.1, 0.3, 0.65)
_CHANCES = {
    _LIGHT: (0.3, 0.4, 0.3),
    (0.2, 0.4, 0.6): (0.3, 0.4, 0.3),
    _BURSTY: (0.2, 0.3, 0.5),
    (0.05, 0.2, 0.4): (0.3, 0.5, 0.2),
}
_ROUTES = {"two-node": ((0, 1), (1,)), "three-node": ((0, 1, 2), (1, 2), (2,))}


def _by_topology(two_node: Any, three_node: Any, own: Any) -> Callable[[dict[str, Any]], Any]:
    defaults = {_ROUTES["two-node"]: two_node, _ROUTES["three-node"]: three_node}
    return lambda given: defaults.get(given["topology"], own)


def _routes(given: Any) -> Any:
    if isinstance(given, str) and given not in _ROUTES:
        raise ValueError(unknown("topology", given, _ROUTES))
    return _ROUTES[given] if isinstance(given, str) else given


def _one_for_all(depth: int) -> BeforeValidator:
    """One node's value, nested `depth` deep, stands for a list that holds it."""

    def nest(given: Any) -> Any:
        inner = given
        for _ in range(depth):
            inner = inner[0] if isinstance(inner, list | tuple) and inner else None
        return given if isinstance(inner, list | tuple) else [given]

    return BeforeValidator(nest)


def _independent_phases(given: dict[str, Any]) -> Any:
    return [
        (_CHANCES[rates],) * 3 if rates in _CHANCES else equal_transitions(len(rates))
        for rates in given["background_rates"]
    ]


class ABRNetwork(RateControl):
    """Sources send through a line of nodes, each of which would hold its queue near a target.

    Each node has background traffic, a share of which goes on to the next node. This is sections II-B and IV-B of
    Bhatnagar, Fu, Marcus and Fard, "Optimal structured feedback policies for ABR flow control using two-timescale
    SPSA". The defaults are those of its Table VI, first row, for "two-node", and of Table XIV, first row, for
    "three-node". Routes of your own take the defaults of `ABRFlowControl-v0` at each node.

    ## Step

    One `feedback_period`. The action has an entry for each source, from −1 to 1 for a rate from 0 to `max_rate`.
    It is commanded at the source's first node, and acts there after the source's backward and forward delays.

    ## Observation

    For each node of each route, what the route's first node has heard from it, as old as the links between them
    are long: first all the queue lengths, then the sources' total rates, the background rates, and the source's own
    rate there. Each source's commands in flight follow, newest first.

    ## Cost

    The mean of |queue − target| over the nodes and the step's samples, one at the end of each `period`.

    ## Start

    Empty queues and silent sources.

    ## Policy classes

    Under `five-level`, the paper's policy 13, each node picks a rate by its queue as in `ABRFlowControl-v0`, and
    divides it among its sources; a source gets the least share on its route. `multi-level` has `levels` rates a
    node. `erica` has no parameters: a node offers a source the greater of an equal share and its present share of
    `utilization` × the bandwidth that the background leaves. `erica-opt` puts five levels in the place of that
    bandwidth. Every rate starts at 0.5, or the nearest bound.

    ## Metrics

    `throughput` delivered for each source, Jain's `fairness` of those, `mean_queues`, and `variation`, the paper's
    MV: the root of the sum of the queues' variances. `background_throughput` and `loss_rate` complete the flows.

    ## Exact solution

    None.
    """

    topology: Annotated[tuple[tuple[Whole, ...], ...], Field(min_length=1), BeforeValidator(_routes)] = Field(
        _ROUTES["two-node"], description='"two-node", "three-node", or the consecutive nodes of each source, from 0.'
    )
    targets: Each[NonNegative] = Field(
        default_factory=_by_topology((7, 30), (7, 10, 25), 10), description="The queue length to hold, by node."
    )
    service_rates: Each[Positive] = Field(
        default_factory=_by_topology((1, 1.5), (1, 1.5, 2), 1), description="Packets served in a unit of time, by node."
    )
    background_rates: Annotated[tuple[Each[NonNegative], ...], _one_for_all(1)] = Field(
        default_factory=_by_topology(_LIGHT, (_LIGHT, _LIGHT, _BURSTY), (0.05, 0.15)),
        description="The background's rate in each phase, by node.",
    )
    background_transitions: Annotated[tuple[tuple[tuple[Share, ...], ...], ...], _one_for_all(2)] = Field(
        default_factory=_independent_phases,
        description="The chances of each next phase, by node: the paper's for its rates, and all equal for others.",
    )
    forwarded_share: Share = Field(0.4, description="The share of a node's background packets that go on.")
    feedback_period: Positive = Field(
        default_factory=lambda given: given["period"], description="The time between commands: whole periods."
    )
    backward_delay: Each[NonNegative] = Field(
        default_factory=_by_topology((10, 1), 0, 0), description="From its first node to each source, in whole periods."
    )
    forward_delay: Each[NonNegative] = Field(
        default_factory=_by_topology((20, 10), 0, 0), description="From each source to that node, in whole periods."
    )
    link_delays: Each[NonNegative] = Field(
        default_factory=_by_topology(10, 0, 0),
        description="Between each node and the next, each way, in whole periods.",
    )
    capacity: Count = Field(5000, description="The most packets at a node. A path stores 10 bytes for each.")
    utilization: Share = Field(0.95, description="ERICA's target utilization.")
    levels: Annotated[int, Field(ge=1, le=1000)] = Field(7, description="The number of rates a node of `multi-level`.")

    policy_names = ("five-level", "multi-level", "erica-opt", "erica")
    reset, step, observe = staticmethod(dynamics.reset), staticmethod(dynamics.step), staticmethod(dynamics.observe)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        at_most("the number of sources in topology", len(self.topology), MAX_SOURCES)
        for source, route in enumerate(self.topology):
            if not route or route != tuple(range(route[0], route[0] + len(route))):
                raise ValueError(f"topology[{source}] must list consecutive nodes in order, such as [1, 2, 3]")
        at_most("the number of nodes in topology", self._nodes, MAX_NODES)
        if unused := set(range(self._nodes)).difference(*self.topology):
            raise ValueError(
                f"topology sends no source through node {min(unused)}; list each source's nodes, counted from 0"
            )
        for name in ("targets", "service_rates"):
            self._by_node(name)
        self._backgrounds()
        at_most("feedback_period × the sum of all rates", self.feedback_period * self._peak_rates().sum(), MAX_EVENTS)
        at_most("nodes × periods in a feedback_period", self._nodes * self._periods_a_step, MAX_EVENTS)
        at_most("nodes × (capacity + packets on a link)", self._nodes * self._ring, 2e7)
        history = self._hops()[:, LAG].max() + self._in_flight().max()
        at_most("the delays in periods × (nodes + sources)", history * (self._nodes + len(self.topology)), MAX_EVENTS)
        return self

    @property
    def _nodes(self) -> int:
        return max(route[-1] for route in self.topology) + 1

    @property
    def _periods_a_step(self) -> int:
        return int(in_periods("feedback_period", [self.feedback_period], self.period)[0])

    @property
    def _ring(self) -> int:
        """Room for a full queue, and for more packets on a link than chance will ever put there."""
        crossing = max(self.service_rates) * (max(self.link_delays) + self.period)
        return self.capacity + 1024 * math.ceil((2 * crossing + 100) / 1024)  # Coarse, so that rates can change.

    def _by_node(self, name: str) -> Floats:
        return spread(name, getattr(self, name), self._nodes, "nodes")

    def _each_node(self, name: str) -> list[Any]:
        """As `_by_node`, for a setting whose entries are lists."""
        entries = getattr(self, name)
        return [entries[int(at)] for at in spread(name, range(len(entries)), self._nodes, "nodes")]

    def _link_lags(self) -> Ints:
        return in_periods("link_delays", spread("link_delays", self.link_delays, self._nodes - 1, "links"), self.period)

    def _ages(self) -> Ints:
        backward, forward = (
            in_periods(name, spread(name, getattr(self, name), len(self.topology), "sources"), self.period)
            for name in ("backward_delay", "forward_delay")
        )
        return command_ages(backward + forward, self._periods_a_step)

    def _in_flight(self) -> Ints:
        return self._ages()[0]

    def _hops(self) -> Ints:
        """Source, node, and the periods that the links from the source's first node to that one take."""
        reach, routes = np.cumsum([0, *self._link_lags()]), enumerate(self.topology)
        return np.array([(source, node, reach[node] - reach[route[0]]) for source, route in routes for node in route])

    def _backgrounds(self) -> tuple[Floats, Floats]:
        """Rates (node × phase) and transitions (node × phase × phase), padded with phases that never occur."""
        phases = max(map(len, self.background_rates))
        at_most("nodes × background phases²", self._nodes * phases**2, 1e6)
        rates, switching = np.zeros((self._nodes, phases)), np.zeros((self._nodes, phases, phases))
        by_node = zip(self._each_node("background_rates"), self._each_node("background_transitions"), strict=True)
        for node, (own, rows) in enumerate(by_node):
            count = len(own)
            rates[node, :count], switching[node, count:, 0] = own, 1
            switching[node, :count, :count] = checked_transitions(f"background_transitions of node {node}", rows, count)
        return rates, switching

    def _peak_rates(self) -> Floats:
        entering = np.bincount([route[0] for route in self.topology], minlength=self._nodes)
        return np.maximum(self._backgrounds()[0].max(axis=1) + self.max_rate * entering, 1e-9)

    def system(self) -> System:
        rates, switching = self._backgrounds()
        return System(
            self.capacity,
            self.band,
            self.period,
            self.max_rate,
            self.forwarded_share,
            self.utilization,
            self._by_node("targets"),
            self._by_node("service_rates"),
            self._peak_rates(),
            self._link_lags().astype(float) * self.period,
            rates,
            alias_table([shares(matrix) for matrix in switching]),
            alias_table(np.concatenate(switching)),
            np.array([route[0] for route in self.topology]),
            np.array([route[-1] for route in self.topology]),
            np.bincount(self._hops()[:, NODE]),
            self._hops(),
            self._ages(),
            self._in_flight(),
            self.service_times.sampler(),
        )

    def state(self) -> State:
        nodes, sources, depth = self._nodes, len(self.topology), self._hops()[:, LAG].max() + 1
        by_node, by_source = np.zeros(nodes, np.int64), np.zeros(sources + 1, np.int64)
        totals: dict[str, Any] = {
            **dict.fromkeys(("phases", "joined", "served", "passed"), by_node),
            **dict.fromkeys(("entered", "delivered", "lost"), by_source),
            **dict.fromkeys(("last_departure", "queue_sums", "queue_squares"), np.zeros(nodes)),
        }
        return State(
            streams=streams(2),
            commands=np.zeros((sources, self._ages().max() + 1)),
            offered=np.zeros((sources, 2 * depth)),
            reports=np.zeros((nodes, 3, depth)),
            departures=np.zeros((nodes, self._ring)),
            tags=np.zeros((nodes, self._ring), np.int16),
            **totals,
        )

    def structure(self) -> object:
        return (
            self.topology,
            self.period,
            self._periods_a_step,
            self._backgrounds()[0].shape,
            self._link_lags().tolist(),
        )

    def events_a_step(self) -> float:
        return 2 * self.feedback_period * self._peak_rates().sum() + 2 * self._periods_a_step * len(self._hops())

    def rarest_visit(self) -> float:
        return max(map(longest_absence, self._backgrounds()[1])) / self._periods_a_step

    def features(self) -> list[Feature]:
        targets, rates, features = self._by_node("targets"), self._by_node("service_rates"), list[list[Feature]]()
        for source, node, *_ in self._hops():
            where = f"at node {node} for source {source}"
            queue = Feature(f"queue {where}", self.capacity, 5 * self.band, targets[node])
            features.append(
                [queue, *(Feature(f"{kind} rate {where}", 1e15, rates[node]) for kind in ("ABR", "background", "own"))]
            )
        commands = [
            Feature(f"rate of source {source}, {age + 1} ago", 1.001 * self.max_rate, unit=rates.max())
            for source, count in enumerate(self._in_flight())
            for age in range(count)
        ]
        return [hop[kind] for kind in range(4) for hop in features] + commands

    def action_space(self) -> spaces.Space[Any]:
        return unit_box(len(self.topology))

    def policy_class(self, name: str) -> PolicyClass:
        if name == "erica":
            return PolicyClass(dynamics.erica, ParameterSpace([], []), [])
        prefixes = [f"node {node} " for node in range(self._nodes)]
        space = self.level_space(self.levels if name == "multi-level" else 5, prefixes)
        act = dynamics.erica if name == "erica-opt" else dynamics.by_level
        return PolicyClass(act, space, space.project([START_RATE] * len(space)))

    def metrics(self, gained: State, steps: int) -> dict[str, Any]:
        time, means = gained.periods * self.period, gained.queue_sums / gained.periods
        throughput = gained.delivered[:-1] / time
        return {
            "throughput": throughput,
            "fairness": throughput.mean() ** 2 / (throughput**2).mean() if throughput.any() else 1.0,
            "mean_queues": means,
            "variation": math.sqrt(max((gained.queue_squares / gained.periods - means**2).sum(), 0)),
            "background_throughput": gained.delivered[-1] / time,
            "loss_rate": gained.lost.sum() / max(gained.entered.sum(), 1),
        }

    def gauges(self, state: State) -> dict[str, float]:
        queues = {f"queue {node}": queue for node, queue in enumerate(state.reports[:, QUEUE, 0])}
        return queues | {f"rate of source {source}": rate for source, rate in enumerate(state.commands[:, 0])}
