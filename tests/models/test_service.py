import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from admission_envs import NoExactSolution, make_problem
from admission_envs.models.parts.histogram import BINS, bin_of, quantiles
from admission_envs.models.parts.tournament import NEVER, earliest, new_tournament, set_time
from tests.cases import ERLANG, LOGNORMAL, assert_agrees
from tests.models import simpy_service

SERVICE = "ServiceAdmission-v0"


def steady(**settings):
    return make_problem(SERVICE, **{"loads": [1], "deadline": None, "mean_durations": 1} | settings)


TRUNK = {"workers": 10, "capacity": 10, "arrival_rates": [6, 6], "values": [1, 4]}
LINK = TRUNK | {"arrival_rates": [1.8, 1.6, 1.4], "mean_durations": [1 / 0.6, 2, 2.5], "values": [1, 2, 4]}
DEADLINE = {"workers": 4, "arrival_rates": [30, 20], "values": [1, 5], "mean_durations": 0.1, "deadline": 0.5}


@pytest.mark.parametrize(
    ("settings", "theta", "cost", "is_best"),
    [
        (TRUNK, [7, 10], 0.520979, True),
        (LINK, [8, 10, 10], 0.397864, True),
        (LINK, [10, 10, 10], 0.443210, False),
        ({"workers": 10, "arrival_rates": 9, "values": 5, "holding_cost": 1}, [17], 1.355163, True),
        ({"workers": 2, "capacity": 5, "arrival_rates": 3, "mean_durations": 0.5}, [5], 0.085114, True),
        (DEADLINE, [8, 19], 0.296068, True),
        (DEADLINE | {"policy": "single-limit"}, [11], 0.638771, True),
    ],
)
def test_reference_values(settings, theta, cost, is_best):
    problem = steady(**settings)
    assert problem.exact_cost(theta) == pytest.approx(cost, abs=1e-6)
    assert (problem.optimum().theta.tolist() == theta) == is_best
    assert_agrees(problem.evaluate(theta), cost)


def test_the_best_policy_on_a_link_looks_at_the_mix_of_calls():
    assert steady(**LINK).lower_bound() == pytest.approx(0.397854, abs=1e-6)


def test_sutton_and_bartos_access_control_task():
    settings = {"arrival_rates": 0.25, "values": [1, 2, 4, 8], "mean_durations": -1 / math.log(0.94)}
    problem = steady(workers=10, capacity=10, interarrival_times="deterministic", **settings)
    assert_agrees(problem.evaluate([0, 7, 10, 10], precision=0.002), 1.002358)


def test_the_default_is_solved_exactly_and_needs_its_classes():
    best, single = (make_problem(SERVICE, policy=name).optimum().cost for name in ("class-limits", "single-limit"))
    assert make_problem(SERVICE).lower_bound() < best < single / 1.2


def random_settings(seed):
    rng = np.random.default_rng(seed)
    classes, workers, waits = rng.integers(1, 4), int(rng.integers(1, 7)), seed % 3 > 0
    phases = rng.integers(1, 4)
    switching = rng.uniform(0.1, 2, (phases, phases))
    return {
        "workers": workers,
        "capacity": workers + waits * int(rng.integers(0, 7)),
        "arrival_rates": rng.uniform(0.3, 2, classes) * workers / classes,
        "mean_durations": rng.uniform(0.5, 2, 1 if waits else classes),
        "values": rng.uniform(1, 3, classes) ** 3,
        "loads": rng.uniform(0, 2, phases) + (phases == 1),
        "generator": switching - np.diag(switching.sum(axis=1)),
        "deadline": rng.choice([None, rng.uniform(1, 5)]),
        "holding_cost": rng.choice([0, rng.uniform(0, 2)]),
    }


@pytest.mark.parametrize("seed", range(18))
def test_on_random_settings_the_simulation_the_solver_and_a_full_search_agree(seed):
    problem = make_problem(SERVICE, **random_settings(seed))
    space, rng = problem.space, np.random.default_rng(seed)
    theta = rng.integers(1, space.high + 1)
    exact = problem.exact_cost(theta)
    assert_agrees(problem.evaluate(theta), exact)
    assert problem.exact_policy_cost(problem.policy(theta), batched=True) == pytest.approx(exact)
    if space.high.prod() < 500:
        every = itertools.product(range(int(space.high[0]) + 1), repeat=len(space))
        assert problem.optimum().cost == pytest.approx(min(map(problem.exact_cost, every)), rel=1e-9)
    assert problem.mdp().average_cost == pytest.approx(problem.lower_bound())
    assert problem.lower_bound() <= problem.optimum().cost


def test_a_policy_of_the_mix_of_classes_and_a_random_one():
    def by_mix(seen):
        return (seen[:, 2] + 2 * seen[:, 4] < 9).astype(int)

    def hesitant(seen):
        return np.column_stack([seen[:, 0] / 10, 1 - seen[:, 0] / 10])

    problem = steady(**LINK)
    for policy in (by_mix, hesitant):
        assert_agrees(problem.evaluate_policy(policy, batched=True), problem.exact_policy_cost(policy, batched=True))


def test_simpy_agrees_with_general_times():
    durations, theta, sigma = (0.05, 0.1, 0.25), [22, 30, 45], math.sqrt(math.log(1 + 1.5**2))
    shapes = {
        "gap": lambda rng: rng.gammavariate(3, 1 / 3),
        "work": lambda rng: rng.lognormvariate(-(sigma**2) / 2, sigma),
    }
    figures = []
    for seed in range(12):
        cost, ended = simpy_service.simulate(theta, 20_000, seed, durations=durations, holding_cost=2, **shapes)
        kinds, times = np.transpose(ended)
        figures.append([cost, 1 - len(times) / 20_000, times.mean(), np.quantile(times, 0.9), times[kinds == 2].mean()])
    settings = {
        "mean_durations": durations,
        "holding_cost": 2,
        "service_times": LOGNORMAL,
        "interarrival_times": ERLANG,
    }
    estimate = make_problem(SERVICE, **settings).evaluate(theta, precision=0.003)
    names = "refusal_rate", "mean_response", "p90_response"
    ours = [estimate.mean, *map(estimate.metrics.get, names), estimate.metrics["class_mean_response"][2]]
    assert (abs(np.mean(figures, axis=0) - ours) < 4.5 * stats.sem(figures) + [0, 0, 0, 0.016 * ours[3], 0]).all()


def test_metrics_meet_the_formulas_of_a_single_server():
    metrics = steady(workers=1, arrival_rates=[0.1, 0.4], deadline=4).evaluate([200, 200], precision=0.003).metrics
    late = math.exp(-0.5 * 4)  # The response time is exponential, with the rate 1 − 0.5.
    expected = {"late_rate": late, "goodput": 0.5 * (1 - late), "utilization": 0.5, "mean_response": 2}
    expected |= {"class_utilization": [0.1, 0.4], "class_late_rate": [late] * 2, "refusal_rate": 0}
    for name, value in expected.items():
        assert metrics[name] == pytest.approx(value, rel=0.01)
    for percentile in (50, 90, 95, 99):
        assert metrics[f"p{percentile}_response"] == pytest.approx(-2 * math.log(1 - percentile / 100), rel=0.025)


REPLAY = {
    "trace": {"times": [0, 1, 1, 2, 5, 20], "durations": [6, 1, 2, 1, 1, 1], "classes": [0, 1, 1, 0, 1, 0]},
    "workers": 1,
    "capacity": 3,
    "values": [1, 10],
    "deadline": 3.5,
}


def test_a_replay_worked_out_by_hand():
    """The first request holds the worker until 6, and is late at 3.5. The two behind it are late at 4.5, and end at 7
    and 9. Those that come at 2 and 5 find the system full."""
    env = gym.make(SERVICE, metrics="episode", **REPLAY)
    seen, costs = [env.reset(seed=0)[0].tolist()], []
    for _ in range(5):
        observation, reward, *_, info = env.step(1)
        seen.append(observation.tolist())
        costs.append(-reward)
    assert seen == [[0, 0], [1, 1], [2, 1], [3, 0], [3, 1], [0, 0]]
    assert costs == [0, 0, 0, 1 + (1 + 10 + 10), 10]  # Nothing is charged before an operator could know it.
    assert (info["refusal_rate"], info["late_rate"], info["goodput"]) == (2 / 5, 3 / 5, 0)
    assert (info["utilization"], info["class_mean_response"].tolist()) == (9 / 20, [6, 7])

    held = make_problem(SERVICE, **REPLAY | {"deadline": None, "values": 0, "holding_cost": 1}).simulate(0)
    assert held.costs([3, 3], 5).tolist() == [1, 0, 3, 9, 1 + 2 + 4]


def replayed(times, durations, limit, workers, deadline):
    """The number of requests lost, by the textbook's recursion."""
    free, ends, lost = [0.0] * workers, [], 0
    for time, duration in zip(times, durations, strict=True):
        if sum(end > time for end in ends) >= limit:
            lost += 1
            continue
        ends.append(max(time, free.pop(free.index(min(free)))) + duration)
        free.append(ends[-1])
        lost += ends[-1] - time > deadline
    return lost


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9)), min_size=1, max_size=40),
    st.integers(1, 5),
    st.integers(1, 9),
    st.integers(1, 12),
)
def test_any_replay_with_ties_and_instant_requests(requests, workers, capacity, deadline):
    gaps, durations = np.transpose(requests)
    trace = {"times": [*gaps.cumsum(), 1000], "durations": [*durations, 0]}
    problem = make_problem(SERVICE, trace=trace, workers=workers, capacity=capacity, deadline=deadline)
    lost = problem.simulate(0).costs([capacity], len(gaps)).sum()
    assert lost == replayed(gaps.cumsum(), durations, capacity, workers, deadline)


def test_forms_of_a_trace():
    named = {"times": np.array([20, 5, 2, 1, 1, 0]), "durations": [1, 1, 1, 1, 2, 6], "groups": list("abab" + "ba")}
    problem = make_problem(SERVICE, **REPLAY | {"trace": named})
    assert problem.settings["trace"] == REPLAY["trace"]
    faster = make_problem(SERVICE, trace=[0, 1, 2, 3], loads=2, service_times="deterministic")
    assert faster.evaluate([9], 1600).metrics["goodput"] == 2


def test_a_slowdown_and_a_new_deadline_on_a_running_path():
    path, theta = make_problem(SERVICE).simulate(0), [26, 69, 90]
    path.run(theta, 10_000)
    path.change(mean_durations=0.15, deadline=0.8)
    means = [path.run(theta, 50_000) for _ in range(17)][1:]
    later = make_problem(SERVICE, mean_durations=0.15, deadline=0.8).exact_cost(theta)
    assert abs(np.mean(means) - later) < 5 * stats.sem(means)
    with pytest.raises(ValueError, match="cannot change workers"):
        path.change(workers=15)


@given(st.integers(1, 40), st.lists(st.tuples(st.integers(0, 39), st.integers(0, 50) | st.just(NEVER))))
def test_the_tournament_knows_the_earliest(size, changes):
    tree, times = new_tournament(size), [NEVER] * size
    for entry, time in changes:
        times[entry % size] = time
        set_time(tree, entry % size, time)
        assert times[earliest(tree)] == min(times)


@given(st.floats(1e-7, 1e7))
def test_a_percentile_is_within_its_stated_error(time):
    counts = np.bincount([int(bin_of(time))], minlength=BINS)
    assert quantiles(counts, [0.5])[0] == pytest.approx(time, rel=0.016)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"workers": 0}, "workers"),
        ({"workers": 10**6}, "workers is 1,000,000, past the limit"),
        ({"values": [1, 2]}, "values has 2 values; give one, or one for each of the 3 classes"),
        ({"mean_durations": 0}, "mean_durations"),
        ({"arrival_rates": [0, 0]}, "positive entry"),
        ({"loads": [1, 2, 3]}, "generator must be 3 × 3"),
        ({"deadline": -1}, "deadline"),
        ({"policy": "vegas", "capacity": 10**5}, "capacity, under a controller,"),
        ({"trace": "access.log"}, "trace: access.log is not a file"),
        ({"trace": 5}, "trace: give the path of a log"),
        ({"trace": [1, 1]}, "not all equal"),
        ({"trace": [0, math.nan]}, "times must be finite"),
        ({"trace": {"times": [0, 1], "duration": [1, 1]}}, "did you mean 'durations'"),
        ({"trace": {"times": [0, 1], "durations": [1]}}, "durations has 1 entries"),
        ({"trace": {"times": [0, 1], "durations": [1, -1]}}, "durations must be from 0"),
        ({"trace": {"times": [0, 1], "classes": [0, 1.5]}}, "classes must be whole numbers"),
        ({"trace": {"times": [0, 1], "classes": [0, 2]}, "values": [1, 2]}, "values has 2 values"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words) as caught:
        make_problem(SERVICE, **settings)
    assert "\n" not in str(caught.value)


def test_waiting_behind_unequal_durations_has_no_exact_cost():
    problem = make_problem(SERVICE, workers=4, mean_durations=[0.01, 0.02, 0.05])
    assert_agrees(problem.evaluate([2, 3, 4]), problem.exact_cost([2, 3, 4]))
    with pytest.raises(NoExactSolution, match="must remember their order"):
        problem.exact_cost([2, 3, 5])


def test_a_surge_at_the_end_of_a_long_trace_is_not_missed():
    rng = np.random.default_rng(0)
    times = np.append(rng.exponential(1 / 100, 60_000), rng.exponential(1 / 400, 5000)).cumsum()
    problem = make_problem(SERVICE, trace=times)
    estimate = problem.evaluate([40], precision=0.2)
    assert_agrees(estimate, problem.simulate(0).run([40], 20 * len(times)))
    assert "whole trace" in problem.evaluate([40], steps=50_000).doubt


def test_numpy_times_are_seconds_and_odd_classes_are_refused():
    trace = {"times": np.array([0, 2 * 10**9], "datetime64[ns]"), "durations": np.array([1, 2], "timedelta64[ms]")}
    problem = make_problem(SERVICE, trace=trace)
    assert problem.settings["trace"] == {"times": [0, 2], "durations": [0.001, 0.002], "classes": None}
    with pytest.raises(ValueError, match="cannot change mean_durations"):
        problem.simulate(0).change(mean_durations=4)
    with pytest.raises(ValueError, match="classes must be"):
        make_problem(SERVICE, trace={"times": [0, 1], "classes": ["a", math.nan]})
