"""The decision process, solved here by other means, gives the bound; and its steps are the Env's."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from admission_envs import NoExactSolution, make_problem
from admission_envs.exact import decisions

MMPP, SERVICE = "MMPPAdmission-v0", "ServiceAdmission-v0"
SYSTEMS = [
    (MMPP, {"capacity": 40, "rejection_cost": [20, 800, 60, 300, 10]}),
    (MMPP, {"capacity": 30, "arrival_rates": [0, 40], "generator": [[-5, 5], [5, -5]], "observe_phase": False}),
    ("SMMPPAdmission-v0", {"capacity": 25}),
    ("CircuitAdmission-v0", {"capacity": 3, "weights": [9, 1, 1, 4, 1]}),
    ("ABRFlowControl-v0", {"target": 5}),
    (SERVICE, {"workers": 3, "capacity": 20, "arrival_rates": [20, 9], "values": [1, 5], "holding_cost": 1}),
    (SERVICE, {"workers": 4, "capacity": 4, "mean_durations": [0.01, 0.02, 0.1], "deadline": 0.2}),
]
each_system = pytest.mark.parametrize(("env_id", "settings"), SYSTEMS)


def lookahead(mdp, values):
    return mdp.costs + np.column_stack([moves @ values for moves in mdp.transitions])


def relative_value_iteration(mdp):
    values = np.zeros(len(mdp.costs))
    for _ in range(100_000):
        gains = lookahead(mdp, values).min(axis=1) - values
        values += gains - gains[0]
        if np.ptp(gains) < 1e-9:
            return gains[0], values
    raise AssertionError("it did not converge")


@each_system
@pytest.mark.parametrize("most_embedded", [decisions.MAX_EMBEDDED, 0])
def test_relative_value_iteration_gives_the_bound(env_id, settings, most_embedded, monkeypatch):
    monkeypatch.setattr(decisions, "MAX_EMBEDDED", most_embedded)
    problem = make_problem(env_id, **settings)
    mdp = problem.mdp()
    assert mdp.uniformized == (most_embedded == 0 and env_id in (MMPP, SERVICE, "CircuitAdmission-v0"))
    for moves in mdp.transitions:
        assert moves.min() >= 0
        assert moves.sum(axis=1) == pytest.approx(1)
    cost, values = relative_value_iteration(mdp)
    assert cost == pytest.approx(problem.lower_bound(), rel=1e-7)
    assert (mdp.average_cost, mdp.relative_values) == (pytest.approx(cost), pytest.approx(values, abs=1e-4, rel=1e-6))
    totals = lookahead(mdp, values)
    assert totals[np.arange(len(totals)), mdp.optimal_actions] == pytest.approx(totals.min(axis=1), abs=1e-4)


@pytest.mark.parametrize(("env_id", "settings"), [SYSTEMS[0], *SYSTEMS[2:4]])
def test_transitions_and_costs_are_those_of_the_env(env_id, settings):
    problem, envs = make_problem(env_id, **settings), gym.make_vec(env_id, 200, max_episode_steps=-1, **settings)
    mdp = problem.mdp()
    index = {tuple(seen): state for state, seen in enumerate(mdp.observations)}
    best = problem.exact_policy_cost(lambda seen: mdp.actions[mdp.optimal_actions[index[tuple(seen)]]])
    assert best == pytest.approx(problem.lower_bound())

    # Under any actions, what a step brings less what the process expects of it has a mean of zero.
    values = mdp.states @ np.arange(1.0, 1 + mdp.states.shape[1])
    expected, surprises = lookahead(mdp, values), []
    envs.action_space.seed(0)
    states = [index[tuple(seen)] for seen in envs.reset(seed=0)[0]]
    for _ in range(300):
        actions = np.maximum(envs.action_space.sample(), envs.action_space.sample())
        observations, rewards, *_ = envs.step(actions)
        states, before = [index[tuple(seen)] for seen in observations], states
        surprises += list(values[states] - rewards - expected[before, actions])
    assert abs(np.mean(surprises)) < 4 * stats.sem(surprises)


@pytest.mark.parametrize(
    ("env_id", "settings", "words"),
    [
        (MMPP, {"feedback_every": 5}, "feedback_every"),
        ("EMITAdmission-v0", {}, "whole past"),
        ("TunableQueue-v0", {}, "no finite decision process"),
        ("SMMPPAdmission-v0", {"capacity": 1400}, "too large"),
    ],
)
def test_where_there_is_none_it_says_why(env_id, settings, words):
    with pytest.raises(NoExactSolution, match=words):
        make_problem(env_id, **settings).mdp()
