"""The kernels of ServiceAdmission: identical workers behind one first-come queue."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from admission_envs.modelling import Array, Floats, Ints, Sampler, Streams, exponential, kernel, pick, sample, uniform
from admission_envs.models.parts.histogram import bin_of
from admission_envs.models.parts.tournament import NEVER, earliest, set_time

TRAFFIC = 0
IN_SYSTEM, CLASS, BY_CLASS = range(3)  # Places in the observation.
ARRIVAL, WORK, FOUND, KIND, END, RESPONSE, LATE = range(7)  # Of a request. One that waits has only the first four.
OFFERED, REFUSED, OVERDUE, SERVED, IN_TIME, RESPONSES, BUSY = range(7)  # Totals for each class.
# A controller also sees the time since the last arrival, the number of requests that ended in it, and a report of each.
GAP, ENDED, REPORTS = range(3)
AGO, TOOK, IN_FLIGHT, WAS_LATE, REPORT_SIZE = range(5)
LONGEST_SEEN = 1e15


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
    trace: Floats  # Rows of (gap until it, duration, class). A negative entry is drawn instead.
    random_start: bool


@dataclass
class State:
    """The two rings have lengths that are powers of two, and their ends count up for ever."""

    streams: Streams
    waiting: Floats  # A ring of requests,
    doomed: Floats  # and one of the (arrival, class) of those in service whose deadline will pass first.
    serving: Floats  # A request for each worker.
    ends: Ints  # A tournament of the times at which the workers finish.
    idle: Ints  # A stack of workers.
    present: Ints  # By class.
    reports: Floats  # Of the requests that ended in the last step.
    totals: Floats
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
    work: float = 0  # and its duration over its class's mean.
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
    kind, work, arrival, cost = np.uint64(state.kind), state.work, state.clock, 0.0
    # Early, so that the processor is done with the draws before the branches that it mispredicts.
    state.gap = _through_phases(system, state, _draw_request(system, state))
    state.clock += state.gap

    state.totals[kind, OFFERED] += 1
    if action[0] > 0 and state.in_system < system.capacity:
        request = state.waiting[_slot(state.waiting, state.end_waiting)]
        request[ARRIVAL], request[WORK], request[FOUND], request[KIND] = arrival, work, state.in_system, kind
        state.end_waiting += 1
        state.in_system += 1
        state.present[kind] += 1
        if state.idle_count:
            state.idle_count -= 1
            cost += _begin(system, state, state.idle[np.uint64(state.idle_count)], arrival)
    else:
        state.totals[kind, REFUSED] += 1
        cost += system.values[kind]

    held, state.ended = state.in_system * state.gap, 0
    while True:
        worker = earliest(state.ends)
        end = state.serving[np.uint64(worker), END]
        if end > state.clock:
            break
        held -= state.clock - end
        _finish(state, worker)
        if state.first_waiting < state.end_waiting:
            cost += _begin(system, state, worker, end)
        else:
            _rest(state, worker)
    return cost + _pass_deadlines(system, state) + system.holding_cost * max(held, 0.0)


@kernel
def _slot(ring: Floats, count: int) -> np.uint64:
    return np.uint64(count & (len(ring) - 1))


@kernel
def _draw_request(system: System, state: State) -> float:
    """The next request's class and work, whatever the action. Returns the gap until it, before the phases act."""
    gap, work, kind = -1.0, -1.0, -1.0
    if len(system.trace):
        row = system.trace[state.position]
        gap, work, kind = row[0], row[1], row[2]
        state.position = state.position + 1 if state.position + 1 < len(system.trace) else 0
    state.work = work if work >= 0 else sample(system.service, state.streams, TRAFFIC)
    state.kind = int(kind) if kind >= 0 else pick(system.next_class, 0, state.streams, TRAFFIC)
    return gap if gap >= 0 else sample(system.gaps, state.streams, TRAFFIC)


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
def _begin(system: System, state: State, worker: int, now: float) -> float:
    """Give the worker the first waiting request. Returns its value, if its deadline passes in this step."""
    request, job = state.waiting[_slot(state.waiting, state.first_waiting)], state.serving[np.uint64(worker)]
    arrival, kind = request[ARRIVAL], np.uint64(np.int64(request[KIND]))
    duration = request[WORK] * system.mean_durations[kind]
    response, is_charged = (now - arrival) + duration, state.first_waiting < state.first_in_time
    job[WORK], job[FOUND], job[KIND], job[END] = duration, request[FOUND], request[KIND], now + duration
    job[RESPONSE], job[LATE] = response, is_charged | (response > system.deadline)
    set_time(state.ends, worker, now + duration)
    state.first_waiting += 1
    state.first_in_time = max(state.first_in_time, state.first_waiting)
    if response <= system.deadline or is_charged:
        return 0.0
    # The ring can be full only after `change` has put the deadline off.
    if arrival + system.deadline <= state.clock or state.end_doomed - state.first_doomed == len(state.doomed):
        return _charge(system, state, request[KIND])
    entry = state.doomed[_slot(state.doomed, state.end_doomed)]
    entry[0], entry[1] = arrival, request[KIND]
    state.end_doomed += 1
    return 0.0


@kernel
def _finish(state: State, worker: int) -> None:
    job = state.serving[np.uint64(worker)]
    kind, response = np.uint64(np.int64(job[KIND])), job[RESPONSE]
    state.in_system -= 1
    state.present[kind] -= 1
    totals = state.totals[kind]
    totals[SERVED] += 1
    totals[IN_TIME] += 1 - job[LATE]
    totals[RESPONSES] += response
    totals[BUSY] += job[WORK]
    state.response_counts[kind, bin_of(response)] += 1
    report = state.reports[np.uint64(min(state.ended, len(state.reports) - 1))]
    report[AGO], report[TOOK], report[WAS_LATE] = state.clock - job[END], response, job[LATE]
    report[IN_FLIGHT] = job[FOUND] + 1
    state.ended += 1


@kernel
def _rest(state: State, worker: int) -> None:
    state.serving[np.uint64(worker), END] = NEVER
    set_time(state.ends, worker, NEVER)
    state.idle[np.uint64(state.idle_count)] = worker
    state.idle_count += 1


@kernel
def _pass_deadlines(system: System, state: State) -> float:
    """The value of the requests whose deadline has passed in this step. Both rings are in order of arrival."""
    cost = 0.0
    while state.first_doomed < state.end_doomed:
        entry = state.doomed[_slot(state.doomed, state.first_doomed)]
        if entry[0] + system.deadline > state.clock:
            break
        cost += _charge(system, state, entry[1])
        state.first_doomed += 1
    while state.first_in_time < state.end_waiting:
        request = state.waiting[_slot(state.waiting, state.first_in_time)]
        if request[ARRIVAL] + system.deadline > state.clock:
            break
        cost += _charge(system, state, request[KIND])
        state.first_in_time += 1
    return cost


@kernel
def _charge(system: System, state: State, kind: float) -> float:
    state.totals[int(kind), OVERDUE] += 1
    return system.values[int(kind)]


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
    for report in range(min(max(int(more[ENDED]), state.ended), len(state.reports))):
        for entry in range(REPORT_SIZE):
            value = min(state.reports[report, entry], LONGEST_SEEN) if report < state.ended else 0.0
            more[REPORTS + REPORT_SIZE * report + entry] = value
    more[GAP], more[ENDED] = min(state.gap, LONGEST_SEEN), state.ended


@kernel
def class_limits(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = observation[IN_SYSTEM] < theta[np.uint64(np.int64(observation[CLASS]))]


@kernel
def single_limit(system: System, theta: Floats, observation: Array, action: Array) -> None:
    action[0] = observation[IN_SYSTEM] < theta[0]
