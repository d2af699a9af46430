import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import run_benchmark
from baselines.benchmark.plan import plan
from baselines.benchmark.suite import BUILT_IN, load_suite

GOOD = 'budget = 2e4\n[[tasks]]\nenv = "MMPPAdmission-v0"\nname = "é"\n[[methods]]\nmethod = "sign-spsa"\n'


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_suites_are_valid_and_give_every_run_its_own_file_and_seed(name):
    suite = load_suite(name)
    tasks = [task.model_copy(update={"count": 1}) for task in suite.tasks]  # Instances take seconds to find.
    specs = plan(suite.model_copy(update={"tasks": tasks}))
    assert len({spec.file_name for spec in specs}) == len(specs)
    learners = [spec for spec in specs if spec.kind in ("optimizer", "agent")]
    assert len({spec.seed for spec in learners}) == len(learners)
    assert {"auto", "discrete-spsa", "best-constant", "admit-all"} <= {spec.method for spec in specs}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("budget = 2e4", "bugdet = 2e4", "unknown key 'bugdet'; did you mean 'budget'"),
        ("budget = 2e4", "budget = -5", "budget: should be greater"),
        ("budget = 2e4", "budget = ", "line 1"),
        ("budget = 2e4", "seeds = 'many'", "seeds:"),
        ('env = "MMPPAdmission-v0"', "", "tasks[0]: give either env, or family"),
        ('env = "MMPPAdmission-v0"', "family = 'servise'", "did you mean 'service'"),
        ('env = "MMPPAdmission-v0"', "family = 'service'\nsettings = {}", "settings does not go with family"),
        ('name = "é"', "count = 3", "count does not go with env"),
        ('name = "é"', "changes = [{ at = 0.5, settings = {} }]", 'needs track = "live"'),
        ("budget = 2e4", "budget = 2e4\nbudgets = [100]", "either budget or budgets"),
        ("budget = 2e4", "budgets = [100, 100]", "is there twice"),
        ("budget = 2e4", "track = 'alive'", "track:"),
        ('"sign-spsa"', '"lspi"\noptions = { jiter = 0 }', "did you mean 'jitter'"),
        ('"sign-spsa"', '"differential-q"\noptions = { alpha = 2 }', "option alpha"),
        ('"sign-spsa"', '"auto"\nmost_budget = 10', "methods[0].most_budget"),
        ('"sign-spsa"', '"cma"\ncandidates = [{}, { sigm = 1 }]', "methods[0].candidates[1]: method 'cma'"),
        ('"sign-spsa"', '"admit-all"\noptions = { theta = [1] }', "takes no options"),
        ("MMPPAdmission-v0", "MMPPAdmision-v0", "tasks[0].env: unknown environment"),
        ('name = "é"', "policy = 'erica'", "tasks[0].policy"),
        ('name = "é"', "settings = { servicerate = 3 }", "tasks[0].settings: unknown setting 'servicerate'"),
        ('name = "é"', "settings = { service_rate = nan }", "tasks[0].settings: service_rate"),
        ('"sign-spsa"', '"sign-spas"', "methods[0].method: unknown method 'sign-spas'"),
        (
            '"sign-spsa"',
            '"sign-spsa"\noptions = { blok = 1 }',
            "methods[0].options: method 'sign-spsa': unknown option 'blok'",
        ),
        ('"sign-spsa"', '"sign-spsa"\noptions = { block = 0 }', "option block"),
        ('"sign-spsa"', '"ppo"\noptions = { gama = 1 }', "did you mean 'gamma'"),
        ('"sign-spsa"', '"fixed"\noptions = { theta = [1] }', "methods[0].options: theta must have length 5"),
        ('"sign-spsa"', '"auto"\ntasks = ["other"]', "methods[0].tasks: unknown task"),
        ('"sign-spsa"', '"auto"\npolicy = "erica"', "methods[0].policy"),
        ('"sign-spsa"', '"auto"\n[[methods]]\nmethod = "auto"', "methods[1].name"),
        ('method = "sign-spsa"', 'name = "x"', "give either method"),
        ('[[methods]]\nmethod = "sign-spsa"', "", "methods is required"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, old, new, words):
    (tmp_path / "suite.toml").write_text(GOOD.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=re.escape(words)):
        run_benchmark(tmp_path / "suite.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "suite.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    assert load_suite(tmp_path / "suite.toml").tasks[0].name == "é"


values = st.recursive(
    st.sampled_from(["MMPPAdmission-v0", "auto", "fixed", "a:b", ":", ""])
    | st.integers(-1, 5)
    | st.floats()
    | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["env", "name", "method", "agent", "policy", "settings", "options", "tasks"]),
            inner,
            max_size=3,
        )
    ),
)


@given(values, values)
def test_any_content_gives_runs_or_one_line(task, method):
    for suite in ({"tasks": [task], "methods": ["auto"]}, {"tasks": ["MMPPAdmission-v0"], "methods": [method]}):
        try:
            outcome = len(plan(load_suite(suite))) >= 3
        except ValueError as error:
            outcome = "\n" not in str(error)
        assert outcome
