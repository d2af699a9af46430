import csv
import math
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from baselines import load_results, run_benchmark, write_report
from baselines.benchmark import statistics
from baselines.benchmark.records import Manifest, Record, Score, Spec
from baselines.benchmark.store import Store

FORMAT_1 = Path(__file__).parent / "format-1"


def stored(folder, costs, task="task"):
    """A folder in which the start costs 11, the optimum 1, and each method what `costs` says. None is a failure."""
    base = {"task": task, "env": "MMPPAdmission-v0", "policy": "threshold", "settings": {}, "scoring_steps": 1}
    records = [
        Record(spec=Spec(**base, name=kind, kind=kind), status="ok", scores=[Score(cost=cost)])
        for kind, cost in (("start", 11), ("optimum", 1))
    ]
    for name, each in costs.items():
        for seed, cost in enumerate(each):
            spec = Spec(**base, name=name, kind="optimizer", budget=1000, replicate=seed)
            scores = [] if cost is None else [Score(steps=100, cost=11), Score(steps=1000, seconds=1, cost=cost)]
            records.append(
                Record(spec=spec, status="ok" if scores else "failed", message="@no" * (not scores), scores=scores)
            )
    store = Store(folder)
    store.begin(Manifest(suite="<i>suite", runs=[record.spec.file_name for record in records]))
    for record in records:
        store.save(record)
    return load_results(folder)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_page_needs_no_other_file(tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", "+x", "$\\bad$", "_hidden", "[/red]|"]
    stored(tmp_path, {name: [2, math.inf, None] for name in names}, task="-2+3")
    page = Page(write_report(tmp_path))
    assert not page.tags & {"script", "i", "link"}
    assert all(name in page.text for name in names)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows[::3]] == [names[0], "'=1+1", "'+x", *names[3:]]
    assert (rows[0]["task"], rows[1]["cost"], rows[2]["message"]) == ("'-2+3", "inf", "'@no")
    assert "<script>" not in (tmp_path / "tables.md").read_text(encoding="utf-8")


def test_a_report_of_nothing_but_failures(tmp_path):
    stored(tmp_path, {"broken": [None]})
    assert "1 failed: @no" in Page(write_report(tmp_path)).text


def test_the_summaries(tmp_path):
    results = stored(tmp_path, {"steady": [2, 3, 4, 90], "flaky": [1, 1, None, None]})
    board = statistics.leaderboard(results)
    assert list(board.method) == ["steady", "flaky"]
    assert list(board.share_left) == pytest.approx([0.25, 0.5])
    assert statistics.improvement(results, ["steady", "flaky"])[0, 1] == 8 / 16  # Any score beats a failure.
    assert statistics.task_table(results, "task").set_index("method").worst_gap["steady"] == 89
    budgets, solved = statistics.solvability(results, "flaky", 0.1)
    assert (solved[budgets == 0.1], solved[-1]) == (0, 0.5)


def test_the_interquartile_mean_and_its_interval():
    rng = np.random.default_rng(0)
    sample = rng.lognormal(size=23)
    assert statistics.interquartile_mean(sample) == pytest.approx(stats.trim_mean(sample, 0.25))
    intervals = [statistics.bootstrap_interval([rng.normal(mean, 1, 25) for mean in (-1, 1)]) for _ in range(200)]
    assert stats.binomtest(sum(low < 0 < high for low, high in intervals), 200, 0.95).pvalue > 1e-3


def test_results_of_format_1_still_open(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "old")
    results = load_results(tmp_path / "old")
    assert results.missing == 0
    assert results.references["MMPPAdmission-v0"][:3] == pytest.approx([30.103, 13.681, 13.681], abs=1e-3)
    assert dict(zip(results.runs.method, results.runs.status, strict=True)) == {
        "auto": "ok",
        "ppo": "ok",
        "ipa": "not applicable",
    }
    assert len(results.curves) == 14
    assert "The mean action" in Page(write_report(tmp_path / "old")).text


@pytest.mark.parametrize(
    "task",
    [
        {"env": "EMITAdmission-v0", "settings": {"arrival_rate": 3}},
        {"env": "MMPPAdmission-v0", "settings": {"rejection_cost": 0, "min_threshold": 0}},
    ],
)
def test_a_task_without_gaps_is_reported(tmp_path, task):
    run_benchmark({"budget": 2000, "seeds": 1, "tasks": [task], "methods": ["auto"]}, tmp_path, workers=1)
    assert "auto" in Page(write_report(tmp_path)).text
