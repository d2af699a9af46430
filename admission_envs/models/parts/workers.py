"""The kernels of ServiceAdmission: identical workers behind one first-come queue."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from admission_envs.modelling import Array, Floats, Ints, Sampler, Streams, exponential, kernel, pick, sample, uniform
from admission_envs.models.parts.histogram import bin_of
from admission_envs.models.parts.tournament import NEVER, earliest, may_be_due, set_time

TRAFFIC = 0
IN_SYSTEM, CLASS, BY_CLASS = range(3)  # Places in the observation.
# A controller also sees the time since the last arrival, the number of requests that ended in it, and a report of each.
GAP, ENDED, REPORTS = range(3)
AGO, TOOK, IN_FLIGHT, WAS_LATE, REPORT_SIZE = range(5)
LONGEST_SEEN = 1e15


def _record(floats: str, ints: str = "") -> np.dtype:
    fields = [(name, float) for name in floats.split()] + [(name, np.int64) for name in ints.split()]
    return np.dtype(fields, align=True)


# `in_flight` is the number in the system once the request was admitted.
REQUEST = _record("arrival work", "kind in_flight")
JOB = _record("end duration response", "kind in_flight late")
REPORT = _record("end response", "in_flight late")
TOTALS = _record("responses busy", "offered refused overdue served_late")


class System(NamedTuple):
    capacity: int
    deadline: float
    holding_cost: float
    own_features: int
    values: Floats
    mean_durations: Floats  # 1 where the trace has its own.
    mean_gaps: Floats  # By phase. With a trace, the factor on its gaps.
    leaving_rates: Floats
    first_phase: Ints
    next_phase: Ints
    next_class: Ints
    gaps: Sampler
    service: Sampler
    trace: Floats  # Rows of (gap after it, duration, class). A negative entry is drawn instead.
    random_start: bool


@dataclass
class State:
    """The two rings have lengths that are powers of two, and their ends count up for ever."""

    streams: Streams
    waiting: Array  # A ring of requests,
    doomed: Array  # and one of those in service whose deadline will pass first.
    jobs: Array  # By worker.
    ends: Ints  # A tournament of the times at which the workers finish.
    idle: Ints  # A stack of workers.
    present: Ints  # By class.
    reports: Array  # Of the requests that ended in the last step.
    totals: Array  # By class.
    response_counts: Ints
    idle_count: int
    first_waiting: int = 0
    first_in_time: int = 0  # Those that wait ahead of this one have been charged as late.
    end_waiting: int = 0
    first_doomed: int = 0
    end_doomed: int = 0
    in_system: int = 0
    ended: int = 0
    kind: int = 0  # The class of the request that is to be decided,
    work: float = 0  # its duration over its class's mean,
    next_gap: float = 0  # and the time until the one after it.
    phase: int = 0
    stay_left: float = 0  # In mean stays.
    position: int = 0
    clock: float = 0
    gap: float = 0


@kernel
def reset(system: System, state: State) -> None:
    state.phase = pick(system.first_phase, 0, state.streams, TRAFFIC)
    state.stay_left = exponential(state.streams, TRAFFIC)
    if system.random_start:
        state.position = max(min(int(uniform(state.streams, TRAFFIC) * len(system.trace)), len(system.trace) - 1), 0)
    _draw_request(system, state)


@kernel
def step(system: System, state: State, action: Array) -> float:
    kind, work, arrival, cost = state.kind, state.work, state.clock, 0.0
    state.gap = state.next_gap
    state.clock += state.gap
    _draw_request(system, state)  # Early, so that the branches below, which are often mispredicted, never wait for it.

    state.totals[np.uint64(kind)]["offered"] += 1
    if action[0] > 0 and state.in_system < system.capacity:
        state.in_system += 1
        state.present[np.uint64(kind)] += 1
        if state.idle_count:
            state.idle_count -= 1
            worker = state.idle[np.uint64(state.idle_count)]
            cost += _begin(system, state, worker, arrival, (arrival, work, kind, state.in_system), False)
        else:
            last = state.waiting[_slot(state.waiting, state.end_waiting)]
            last["arrival"], last["work"], last["kind"], last["in_flight"] = arrival, work, kind, state.in_system
            state.end_waiting += 1
    else:
        state.totals[np.uint64(kind)]["refused"] += 1
        cost += system.values[np.uint64(kind)]

    held, state.ended = state.in_system * state.gap, 0
    while may_be_due(state.ends, state.clock):
        worker = earliest(state.ends)
        end = state.jobs[np.uint64(worker)]["end"]
        if end > state.clock:
            break
        held -= state.clock - end
        _finish(state, worker)
        if state.first_waiting < state.end_waiting:
            cost += _begin_next(system, state, worker, end)
        else:
            _rest(state, worker)
    return cost + _pass_deadlines(system, state) + system.holding_cost * max(held, 0.0)


@kernel
def _slot(ring: Array, count: int) -> np.uint64:
    return np.uint64(count & (len(ring) - 1))


@kernel
def _draw_request(system: System, state: State) -> None:
    """The next request's class, its work and the gap after it, whatever the action."""
    if len(system.trace):
        gap = _replay_request(system, state)
    else:
        state.work = sample(system.service, state.streams, TRAFFIC)
        state.kind = pick(system.next_class, 0, state.streams, TRAFFIC)
        gap = sample(system.gaps, state.streams, TRAFFIC)
    state.next_gap = _through_phases(system, state, gap)


@kernel
def _replay_request(system: System, state: State) -> float:
    gap, work, kind = system.trace[state.position]
    state.position = state.position + 1 if state.position + 1 < len(system.trace) else 0
    state.work = work if work >= 0 else sample(system.service, state.streams, TRAFFIC)
    state.kind = int(kind) if kind >= 0 else pick(system.next_class, 0, state.streams, TRAFFIC)
    return gap


@kernel
def _through_phases(system: System, state: State, need: float) -> float:
    """The time that a gap takes, on a clock that runs at each phase's load."""
    elapsed = 0.0
    while True:
        phase = np.uint64(state.phase)
        time, leaving = need * system.mean_gaps[phase], system.leaving_rates[phase]
        if time * leaving <= state.stay_left:
            state.stay_left -= time * leaving
            return elapsed + time
        stay = state.stay_left / leaving
        elapsed, need = elapsed + stay, max(need - stay / system.mean_gaps[phase], 0.0)
        state.phase = pick(system.next_phase, state.phase, state.streams, TRAFFIC)
        state.stay_left = exponential(state.streams, TRAFFIC)


@kernel
def _begin_next(system: System, state: State, worker: int, now: float) -> float:
    first = state.waiting[_slot(state.waiting, state.first_waiting)]
    request = first["arrival"], first["work"], first["kind"], first["in_flight"]
    is_charged = state.first_waiting < state.first_in_time
    state.first_waiting += 1
    state.first_in_time = max(state.first_in_time, state.first_waiting)
    return _begin(system, state, worker, now, request, is_charged)


@kernel
def _begin(
    system: System, state: State, worker: int, now: float, request: tuple[float, float, int, int], is_charged: bool
) -> float:
    """Give the worker a request. Returns its value, if its deadline passes in this step."""
    arrival, work, kind, in_flight = request
    duration, job = work * system.mean_durations[np.uint64(kind)], state.jobs[np.uint64(worker)]
    response = (now - arrival) + duration
    set_time(state.ends, worker, now + duration)
    job["end"], job["duration"], job["response"] = now + duration, duration, response
    job["kind"], job["in_flight"], job["late"] = kind, in_flight, is_charged | (response > system.deadline)
    if response <= system.deadline or is_charged:
        return 0.0
    # The ring can be full only after `change` has put the deadline off.
    if arrival + system.deadline <= state.clock or state.end_doomed - state.first_doomed == len(state.doomed):
        return _charge(system, state, kind)
    last = state.doomed[_slot(state.doomed, state.end_doomed)]
    last["arrival"], last["kind"] = arrival, kind
    state.end_doomed += 1
    return 0.0


@kernel
def _finish(state: State, worker: int) -> None:
    job = state.jobs[np.uint64(worker)]
    kind, response, late = np.uint64(job["kind"]), job["response"], job["late"]
    state.in_system -= 1
    state.present[kind] -= 1
    totals = state.totals[kind]
    totals["served_late"] += late
    totals["responses"] += response
    totals["busy"] += job["duration"]
    state.response_counts[kind, bin_of(response)] += 1
    report = state.reports[np.uint64(min(state.ended, len(state.reports) - 1))]
    report["end"], report["response"] = job["end"], response
    report["in_flight"], report["late"] = job["in_flight"], late
    state.ended += 1


@kernel
def _rest(state: State, worker: int) -> None:
    set_time(state.ends, worker, NEVER)
    state.idle[np.uint64(state.idle_count)] = worker
    state.idle_count += 1


@kernel
def _pass_deadlines(system: System, state: State) -> float:
    """The value of the requests whose deadline has passed in this step. Both rings are in order of arrival."""
    cost = 0.0
    while state.first_doomed < state.end_doomed:
        request = state.doomed[_slot(state.doomed, state.first_doomed)]
        if request["arrival"] + system.deadline > state.clock:
            break
        cost += _charge(system, state, request["kind"])
        state.first_doomed += 1
    while state.first_in_time < state.end_waiting:
        request = state.waiting[_slot(state.waiting, state.first_in_time)]
        if request["arrival"] + system.deadline > state.clock:
            break
        cost += _charge(system, state, request["kind"])
        state.first_in_time += 1
    return cost


@kernel
def _charge(system: System, state: State, kind: int) -> float:
    state.totals[kind]["overdue"] += 1
    return system.values[kind]


@kernel
def observe(system: System, state: State, observation: Array) -> None:
    for place in range(BY_CLASS, system.own_features):
        observation[place] = state.present[place - BY_CLASS]
    observation[IN_SYSTEM], observation[CLASS] = state.in_system, state.kind


@kernel
def observe_with_reports(system: System, state: State, observation: Array) -> None:
    """Only the reports that were there before are cleared, so that a step's time does not grow with the capacity."""
    observe(system, state, observation)
    more = observation[system.own_features :]
    for entry in range(REPORTS, min(REPORTS + REPORT_SIZE * int(more[ENDED]), len(more))):
        more[entry] = 0
    for number in range(state.ended):
        report, shown = state.reports[number], more[REPORTS + REPORT_SIZE * number :]
        shown[AGO], shown[TOOK] = min(state.clock - report["end"], LONGEST_SEEN), min(report["response"], LONGEST_SEEN)
        shown[IN_FLIGHT], shown[WAS_LATE] = report["in_flight"], report["late"]
    more[GAP], more[ENDED] = min(state.gap, LONGEST_SEEN), state.ended


@kernel
def class_limits(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = observation[IN_SYSTEM] < theta[np.uint64(np.int64(observation[CLASS]))]


@kernel
def single_limit(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = observation[IN_SYSTEM] < theta[0]
