import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import admission_envs
from baselines.cli import main
from baselines.rl import catalog

MMPP = "MMPPAdmission-v0"
ROOT = Path(__file__).parents[2]


@pytest.fixture
def admission(monkeypatch, capsys, tmp_path):
    """Runs a command, and returns its exit status (a message, for an error) and its stdout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        monkeypatch.setattr(sys, "argv", ["admission", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, capsys.readouterr().out

    return run


def test_list(admission):
    assert all(word in admission("list")[1] for word in (MMPP, "erica-opt", "sign-spsa", "ppo", "quick"))
    assert json.loads(admission("list --json")[1])["environments"][MMPP] == ["threshold"]


def test_solve(admission):
    assert "21, 18, 17, 15, 14" in admission(f"solve {MMPP}")[1]
    facts = json.loads(admission(f"solve {MMPP} --set rejection_cost=100,150,200,250,300 --json")[1])
    assert (facts["theta"], facts["cost"]) == ([14, 23, 47, 83, 130], pytest.approx(17.322316))


def test_evaluate(admission):
    facts = json.loads(admission(f"evaluate {MMPP} --theta 16 --set observe_phase=false --steps 2e5 --json")[1])
    assert abs(facts["mean"] - 13.752659) < 2 * facts["half_width"]
    assert 0 < facts["metrics"]["refusal_rate"] < 1
    assert "variation" in admission("evaluate ABRNetwork-v0 --policy erica --set topology=three-node --steps 1e3")[1]
    assert (
        json.loads(admission("evaluate FeedbackQueues-v0 --theta 10,10 --steps 100 --json")[1])["exact_cost"]
        == "Infinity"
    )


def test_optimize(admission, tmp_path):
    facts = json.loads(admission(f"optimize {MMPP} --budget 2e6 --json")[1])
    assert 0 <= facts["gap"] < 0.02
    status, text = admission(f"optimize {MMPP} --method a2c --budget 2e3 --option lanes=8 --save agent.zip")
    assert (status, "1920" in text, (tmp_path / "agent.zip").exists()) == (0, True, True)


def test_bench_and_report(admission, tmp_path):
    (tmp_path / "tiny.toml").write_text(
        f'budget = 1e4\nseeds = 1\ntasks = ["{MMPP}"]\nmethods = [{{ method = "auto", name = "[/x]" }}]'
    )
    status, text = admission("bench tiny.toml --workers 1")
    assert (status, "[/x]" in text) == (0, True)
    assert Path(text.split()[-1]).is_file()
    assert json.loads(admission("report results/tiny --json")[1])["runs"][0]["method"] == "[/x]"


def test_reproduce(admission, tmp_path):
    (row,) = json.loads(admission("reproduce emit --seeds 1 --json")[1])
    assert (row["printed"], row["verdict"], row["exact"]) == (None, "matching", pytest.approx(12.0297, abs=1e-4))
    assert "matching" in (tmp_path / "results/papers/emit.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"solve {MMPP} --set service_rate=-1", "service_rate"),
        (f"solve {MMPP} --set arrival_rates=1,2,nan,4,5", "arrival_rates[2]: should be a finite number"),
        (f"solve {MMPP} --set arrival_rates=1,2 --set generator=[[-1,1],[1,1]]", "sum to zero"),
        (f"solve {MMPP} --set capcity=3", "did you mean 'capacity'"),
        (f"solve {MMPP} --set capacity", "NAME=VALUE"),
        (f"solve {MMPP} --set env_id=3", "unknown setting 'env_id'"),
        ("solve ABRNetwork-v0", "no exact optimum"),
        ("solve CartPole-v1", "unknown environment"),
        (f"evaluate {MMPP} --theta 1,2", "length 5"),
        (f"evaluate {MMPP} --theta 1,2,3,4,5", "out of bounds"),
        (f"evaluate {MMPP} --theta high", "list of 5 numbers"),
        (f"optimize {MMPP} --method discrete-spsa --budget 150", "too small for one iteration"),
        (f"optimize {MMPP} --budget nan", "budget must be"),
        (f"optimize {MMPP} --method ipa", "does not apply"),
        (f"optimize {MMPP} --method missing:f", "failed to import"),
        (f"optimize {MMPP} --method ppo --option gamma=high", "gamma"),
        ("bench missing.toml", "no suite"),
        ("report .", "holds no benchmark"),
        ("reproduce abt", "did you mean 'abr'"),
    ],
)
def test_errors_are_one_line(admission, line, words):
    status, text = admission(line)
    assert status.startswith("error: ")
    assert words in status
    assert "\n" not in status
    assert text == ""


@pytest.mark.parametrize("line", [f"optimize {MMPP} --method ppo", "bench quick"])
def test_rl_without_its_extra(admission, monkeypatch, line):
    monkeypatch.setattr(catalog, "find_spec", lambda name: None)
    assert "install the rl extra" in admission(line)[0]


def python(*arguments, **more):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True, **more)


def test_help_is_light_and_environments_need_no_torch():
    imports = python("-X", "importtime", "-m", "baselines", "--help").stderr
    assert "typer" in imports
    assert "numba" not in imports
    assert "torch" not in imports
    program = (
        f"import admission_envs, optimizers, sys; admission_envs.make_problem({MMPP!r}); print('torch' in sys.modules)"
    )
    assert python("-c", program).stdout == "False\n"


def test_the_example_plug_in_installs_is_listed_and_runs_in_a_benchmark(tmp_path):
    source, site = shutil.copytree(ROOT / "examples" / "plugin", tmp_path / "source"), tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source)
    (tmp_path / "suite.toml").write_text(f'budget = 2e5\nseeds = 1\ntasks = ["{MMPP}"]\nmethods = ["hill-climb"]')
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "hill-climb" in python("-m", "baselines", "list", **there).stdout
    (run,) = json.loads(python("-m", "baselines", "bench", "suite.toml", "--json", **there).stdout)["runs"]
    assert run["share_left"] < 0.9


def test_version(admission):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert admission("--version") == (0, f"admission-envs {declared}\n")
    assert admission_envs.__version__ == declared
