"""Reading the published tables.

A table's `columns` name the cells of its rows. "set.x" is a setting and "option.x" an option of the method;
"policy", "method", "budget", "theta", "steps" and "warmup" are what they say, and "same.x.y" gives the settings x and
y one value. Any other column is a printed figure: "cost" or a metric, such as "throughput.0". The first is judged.

A paper's `checks` test explanations of a mismatch: each reruns some tables under several conventions.
"""

import tomllib
from importlib.resources import files
from typing import Any, NamedTuple

from admission_envs.core.errors import unknown
from admission_envs.core.settings import Settings
from baselines.papers import PAPERS

_OVERRIDES = ("policy", "method", "budget", "steps", "warmup")


class Row(NamedTuple):
    """One experiment. Without a method, the printed θ is evaluated."""

    label: str
    env: str
    policy: str | None
    settings: dict[str, Any]
    method: str | None
    options: dict[str, Any]
    budget: int
    theta: list[float] | None
    printed: dict[str, float]
    steps: int = 0
    warmup: int = 0
    averaging: str | None = None


class PublishedTable(Settings):
    title: str
    env: str
    policy: str | None = None
    settings: dict[str, Any] = {}  # noqa: RUF012
    method: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012
    budget: int = 0
    steps: int = 0  # The length of the paper's own measurement, so that ours is as noisy. 0 takes the exact cost.
    warmup: int = 0
    decimals: int = 2  # Of the judged figure in print. A float forgets its trailing zeros.
    tolerance: float = 0.05  # Where no figure is printed: the share of the starting gap that may be left.
    comparable: bool = True  # If the paper may measure something else, a lower figure is not a better one.
    reason: str  # What is known about the figures that do not match.
    plot: bool = False
    columns: list[str]
    rows: list[list[Any]]

    def experiments(self) -> list[Row]:
        return [self._experiment(dict(zip(self.columns, cells, strict=True))) for cells in self.rows]

    def _experiment(self, cells: dict[str, Any]) -> Row:
        settings, options, printed, labels = dict(self.settings), dict(self.options), {}, []
        for column, value in cells.items():
            kind, *names = column.split(".")
            if kind in ("set", "same", "option"):
                (options if kind == "option" else settings).update(dict.fromkeys(names, value))
                labels.append(f"{' = '.join(names)} = {value}")
            elif kind in ("policy", "method"):
                labels.append(value)
            elif kind not in ("theta", *_OVERRIDES):
                printed[column] = value
        policy, method, budget, steps, warmup = (cells.get(name, getattr(self, name)) for name in _OVERRIDES)
        label = ", ".join(labels) or (f"θ = {cells['theta']}" if "theta" in cells else "defaults")
        theta = cells.get("theta")
        return Row(label, self.env, policy, settings, method, options, budget, theta, printed, steps, warmup)


class Convention(Settings):
    """One reading of a paper. What it leaves out stays as the table has it."""

    name: str
    settings: dict[str, Any] = {}  # noqa: RUF012
    method: str | None = None
    budget: int = 0
    steps: int = 0
    averaging: str | None = None

    def applied(self, row: Row) -> Row:
        return row._replace(
            settings=row.settings | self.settings,
            method=self.method or row.method,
            budget=self.budget or row.budget,
            steps=self.steps or row.steps,
            averaging=self.averaging,
        )


class Check(Settings):
    title: str
    question: str
    tables: list[str]
    at_printed_theta: bool = False  # No method runs, so its luck cannot hide the convention's effect.
    total: str | None = None  # Judge the sum of this metric's columns, and not the first figure.
    conventions: list[Convention]

    def experiments(self, paper: "Paper") -> list[tuple[PublishedTable, Row]]:
        by_title, chosen = {table.title: table for table in paper.tables}, []
        for table in (by_title[title] for title in self.tables):
            for row in table.experiments():
                if self.at_printed_theta and not row.theta:
                    continue
                label = f"{table.title}: {row.label}" if len(self.tables) > 1 else row.label
                chosen.append((table, row._replace(label=label, method=None if self.at_printed_theta else row.method)))
        return chosen


class Paper(Settings):
    citation: str
    tables: list[PublishedTable]
    checks: list[Check] = []  # noqa: RUF012


def load_paper(name: str) -> Paper:
    if name not in PAPERS:
        raise ValueError(unknown("paper", name, PAPERS))
    return Paper.checked(tomllib.loads(files(__package__).joinpath("data", f"{name}.toml").read_text(encoding="utf-8")))
