import pytest

from admission_envs import make_problem
from baselines.papers import PAPERS
from baselines.papers.published import load_paper
from baselines.papers.reproduce import rerun


@pytest.mark.parametrize("paper", PAPERS)
def test_every_row_describes_a_valid_experiment(paper):
    for table in load_paper(paper).tables:
        for row in table.experiments():
            problem = make_problem(row.env, policy=row.policy, **row.settings)
            assert not row.theta or problem.space.contains(row.theta)
            assert row.budget > 0 or row.method is None


@pytest.mark.parametrize(
    ("paper", "title", "index", "verdict", "exact"),
    [
        ("circuit", "Table I, the end point", 0, "matching", 0.006529),
        ("circuit", "Table IV, uncontrolled", 6, "differing", 0.6426),
        ("abr", "Table I", 0, "better", 1.7462),
        ("discrete-spsa", "Table 4", 1, "differing", 21.4128),
    ],
)
def test_verdicts(paper, title, index, verdict, exact):
    (table,) = [table for table in load_paper(paper).tables if table.title == title]
    outcome = rerun(table, table.experiments()[index])
    assert (outcome.verdict, outcome.exact) == (verdict, pytest.approx(exact, abs=1e-4))
    assert bool(outcome.reason) == (verdict != "matching")
