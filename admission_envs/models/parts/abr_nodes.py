"""The kernels of ABRNetwork.

Nodes serve in order of arrival, so a packet's departure time is known as it joins. Each node keeps its packets
in a ring, first while they queue and then while they cross the link to the next node.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from admission_envs.modelling import (
    Array,
    Floats,
    Ints,
    Sampler,
    Streams,
    branch,
    exponential,
    from_action,
    kernel,
    pick,
    sample,
    to_action,
    uniform,
)
from admission_envs.models.parts.delays import push
from admission_envs.models.parts.levels import level

TRAFFIC, FORWARDED = range(2)
BACKGROUND = -1  # A packet's tag, where it is not the number of its source.
QUEUE, ABR_RATE, BACKGROUND_RATE, OWN_RATE = range(4)  # What a node reports; the last is each source's own.
SOURCE, NODE, LAG = range(3)  # The columns of `hops`, which has a row for each node of each route.


class System(NamedTuple):
    capacity: int
    band: float
    period: float
    max_rate: float
    forwarded_share: float
    utilization: float
    targets: Floats
    service_rates: Floats
    peak_rates: Floats
    link_delays: Floats
    background_rates: Floats  # node × phase
    first_phase: Ints
    next_phase: Ints  # A row for each node and phase.
    first_nodes: Ints
    last_nodes: Ints
    sharing: Ints  # The number of sources through each node.
    hops: Ints
    ages: Ints  # period × source
    in_flight: Ints  # The number of each source's commands that are observed.
    service: Sampler


@dataclass
class State:
    streams: Streams
    commands: Floats  # source × age
    offered: Floats  # source × age in periods: the rate at which its packets reached its first node
    reports: Floats  # node × kind × age in periods
    phases: Ints
    departures: Floats  # node × place in the ring
    tags: Array
    joined: Ints  # By node, the packets that have joined it,
    served: Ints  # those that it has served,
    passed: Ints  # and those that have left its ring.
    last_departure: Floats
    entered: Ints  # By source, with the background last.
    delivered: Ints
    lost: Ints
    queue_sums: Floats
    queue_squares: Floats
    periods: int = 0


@kernel
def reset(system: System, state: State) -> None:
    for node in range(len(state.phases)):
        state.phases[node] = pick(system.first_phase, node, state.streams, TRAFFIC)


@kernel
def step(system: System, state: State, action: Array) -> float:
    (periods, sources), nodes, cost = system.ages.shape, len(system.targets), 0.0
    for source in range(sources):
        push(state.commands[source], from_action(action[source], 0.0, system.max_rate))
    for period in range(periods):
        for source in range(sources):
            push(state.offered[source], state.commands[source, system.ages[period, source]])
        for node in range(nodes):
            queue = _run_node(system, state, node)
            cost += abs(queue - system.targets[node])
            state.queue_sums[node] += queue
            state.queue_squares[node] += queue * queue
        _report(system, state)
        state.periods += 1
    return cost / (periods * nodes)


@kernel
def _run_node(system: System, state: State, node: int) -> int:
    """One period at one node. Candidates come at the peak rate and are thinned, whatever the action."""
    now, end = state.periods * system.period, (state.periods + 1) * system.period
    branch(state.streams, TRAFFIC, FORWARDED)
    while True:
        now += exponential(state.streams, TRAFFIC) / system.peak_rates[node]
        if node > 0:
            _cross_link(system, state, node - 1, min(now, end))
        if now >= end:
            break
        draw = uniform(state.streams, TRAFFIC) * system.peak_rates[node]
        work = sample(system.service, state.streams, TRAFFIC)
        if draw < system.background_rates[node, state.phases[node]]:
            state.entered[BACKGROUND] += 1
            _join(system, state, node, now, BACKGROUND, work)
        for source in range(len(system.first_nodes) - 1, -1, -1):
            if system.first_nodes[source] == node:  # Each source has its own slice, counted from the top.
                if 0 <= system.peak_rates[node] - draw < state.offered[source, 0]:
                    state.entered[source] += 1
                    _join(system, state, node, now, source, work)
                draw += system.max_rate
    _serve(system, state, node, end)
    return state.joined[node] - state.served[node]


@kernel
def _cross_link(system: System, state: State, node: int, until: float) -> None:
    """Hand the next node the packets that reach it by `until`."""
    while state.passed[node] < state.served[node]:
        place = state.passed[node] % state.tags.shape[1]
        arrival, tag = state.departures[node, place] + system.link_delays[node], int(state.tags[node, place])
        if arrival > until:
            break
        state.passed[node] += 1
        if tag == BACKGROUND:
            goes_on = uniform(state.streams, FORWARDED) < system.forwarded_share
        else:
            goes_on = system.last_nodes[tag] > node
        if goes_on:
            _join(system, state, node + 1, arrival, tag, sample(system.service, state.streams, FORWARDED))
        else:
            state.delivered[tag] += 1


@kernel
def _join(system: System, state: State, node: int, now: float, tag: int, work: float) -> None:
    _serve(system, state, node, now)
    joined, ring = state.joined[node], state.tags.shape[1]
    if joined - state.served[node] >= system.capacity or joined - state.passed[node] >= ring:
        state.lost[tag] += 1
    else:
        state.last_departure[node] = max(now, state.last_departure[node]) + work / system.service_rates[node]
        state.departures[node, joined % ring], state.tags[node, joined % ring] = state.last_departure[node], tag
        state.joined[node] += 1


@kernel
def _serve(system: System, state: State, node: int, until: float) -> None:
    while state.served[node] < state.joined[node]:
        place = state.served[node] % state.tags.shape[1]
        if state.departures[node, place] > until:
            break
        state.served[node] += 1
        if node == len(system.targets) - 1:
            state.passed[node] += 1
            state.delivered[state.tags[node, place]] += 1


@kernel
def _report(system: System, state: State) -> None:
    background, phases = 0.0, system.background_rates.shape[1]
    for node in range(len(system.targets)):
        background = system.background_rates[node, state.phases[node]] + system.forwarded_share * background
        push(state.reports[node, QUEUE], state.joined[node] - state.served[node])
        push(state.reports[node, BACKGROUND_RATE], background)
        push(state.reports[node, ABR_RATE], 0.0)
        state.phases[node] = pick(system.next_phase, node * phases + state.phases[node], state.streams, TRAFFIC)
    for hop in system.hops:
        state.reports[hop[NODE], ABR_RATE, 0] += state.offered[hop[SOURCE], hop[LAG]]


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    at = 0
    for kind in range(OWN_RATE):
        for hop in system.hops:
            observation[at] = state.reports[hop[NODE], kind, hop[LAG]]
            at += 1
    for hop in system.hops:
        observation[at] = state.offered[hop[SOURCE], 2 * hop[LAG]]
        at += 1
    for source in range(len(system.in_flight)):
        for age in range(system.in_flight[source]):
            observation[at] = state.commands[source, age]
            at += 1


@kernel
def _level_rate(system: System, theta: Floats, node: int, queue: float) -> float:
    levels = len(theta) // len(system.targets)
    return theta[node * levels + level(queue, system.targets[node], system.band, levels)]


@kernel
def _limit(system: System, action: Array, source: int, rate: float) -> None:
    action[source] = min(action[source], to_action(rate, 0.0, system.max_rate))


@kernel
def _open(action: Array) -> None:
    for source in range(len(action)):
        action[source] = 1


@kernel
def by_level(system: System, theta: Floats, observation: Array, action: Array) -> None:
    _open(action)
    for index, hop in enumerate(system.hops):
        rate = _level_rate(system, theta, hop[NODE], observation[index])
        _limit(system, action, hop[SOURCE], rate / system.sharing[hop[NODE]])


@kernel
def erica(system: System, theta: Floats, observation: Array, action: Array) -> None:
    """With parameters, a node's level takes the place of the bandwidth that the background leaves."""
    _open(action)
    hops = len(system.hops)
    for index, hop in enumerate(system.hops):
        source, node = hop[SOURCE], hop[NODE]
        if len(theta):
            bandwidth = _level_rate(system, theta, node, observation[index])
        else:
            spare = system.service_rates[node] - observation[BACKGROUND_RATE * hops + index]
            bandwidth = system.utilization * max(spare, 0.0)
        current = observation[OWN_RATE * hops + index]
        own_share = bandwidth * current / max(np.float64(observation[ABR_RATE * hops + index]), 1e-9)
        _limit(system, action, source, min(max(bandwidth / system.sharing[node], own_share), bandwidth))
