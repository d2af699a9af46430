"""What each release stored opens whole, and carries on as it did then. Never edit a release's folder."""

import json
import lzma
import pickle
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from gymnasium.envs.registration import EnvSpec

from admission_envs import make_problem
from baselines import load_agent
from baselines.cli import app
from tests.release import exercises

FOLDER = Path(__file__).parent / "0b1f15a"
EXPECTED = json.loads(lzma.decompress((FOLDER / "expected.json.xz").read_bytes()))
PICKLES = pickle.loads(lzma.decompress((FOLDER / "pickles.xz").read_bytes()))


def assert_same(numbers, expected):
    """Only the last bits of a logarithm may differ between machines."""
    is_single = np.array([isinstance(number, np.float32) for number in numbers])
    for which, tolerance in ((is_single, 2 * np.finfo(np.float32).eps), (~is_single, 1e-11)):
        np.testing.assert_allclose(np.array(numbers, float)[which], np.array(expected)[which], rtol=tolerance, atol=0)


@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickle_carries_on(name):
    assert_same(exercises.carried_on(pickle.loads(PICKLES[name])), EXPECTED["pickles"][name])


@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickle_can_be_stored_again(name):
    again = pickle.loads(pickle.dumps(pickle.loads(PICKLES[name])))
    assert_same(exercises.carried_on(again), EXPECTED["pickles"][name])


def test_pickled_results_open():
    stored = pickle.loads(PICKLES["results"])
    problem = stored["problem"]
    assert stored["optimum"].cost == pytest.approx(problem.optimum().cost)
    assert stored["estimate"].mean == problem.evaluate(problem.start, 320, warmup=0).mean
    assert problem.space.contains(stored["result"].history[-1].theta)


@pytest.mark.parametrize("name", ["MMPPAdmission-v0 path", "preprocessed vector env", "problem from an env"])
def test_a_pickle_opens_in_a_process_that_has_imported_nothing(name):
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    run = subprocess.run([sys.executable, "-W", "error", "-c", program], input=PICKLES[name], capture_output=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("name", EXPECTED["specs"])
def test_a_spec_makes_the_same_env(name):
    stored = EXPECTED["specs"][name]
    assert_same(exercises.from_seed(gym.make(EnvSpec.from_json(stored["json"]))), stored["numbers"])


@pytest.mark.parametrize("env_id", EXPECTED["trajectories"])
def test_an_id_gives_the_same_path_for_the_same_seed(env_id):
    expected = dict(EXPECTED["trajectories"][env_id])
    assert_same(exercises.from_seed(gym.make(env_id, max_episode_steps=16)), expected.pop("env"))
    for policy, numbers in expected.items():
        problem = make_problem(env_id, policy=policy)
        path = problem.simulate(7)
        assert_same([*path.costs(problem.start, exercises.STEPS), path.run(problem.start, 20_000)], numbers)


@pytest.mark.filterwarnings("error:Could not deserialize")
@pytest.mark.parametrize("method", EXPECTED["agents"])
def test_a_saved_agent_acts_as_it_did(method):
    agent, expected = load_agent(FOLDER / f"{method}.zip"), EXPECTED["agents"][method]
    assert agent.method == method
    assert agent.model.policy.parameters_to_vector().tolist() == expected["weights"]
    assert agent.model.lr_schedule(0.5) == agent.model.lr_schedule(1) / 2
    np.testing.assert_allclose(agent.policy(np.array(expected["observations"])), expected["actions"], atol=1e-6)


def test_tuning_writes_the_same_kind_of_policy_file(tmp_path, monkeypatch, capsys):
    """The release tuned on a part of the log, so its threshold need only be as good."""
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(exercises.bursty_log())
    typer.main.get_command(app).main(exercises.TUNE.split(), standalone_mode=False)
    ours, released = (json.loads((folder / "policy.json").read_text()) for folder in (Path(), FOLDER))
    assert ours | {"thresholds": released["thresholds"]} == released
    lowest, highest = map(int, re.search(r"Limits from (\d+) to (\d+) are as good", capsys.readouterr().out).groups())
    assert all(lowest <= policy["thresholds"][0] <= highest for policy in (ours, released))
