"""Reading the published tables.

A table's `columns` name the cells of its rows. "set.x" is a setting and "option.x" an option of the method;
"policy", "method", "budget" and "theta" are what they say, and "same.x.y" gives the settings x and y one value.
Any other column is a printed figure: "cost" or a metric, such as "throughput.0". The first of those is judged.
"""

import tomllib
from importlib.resources import files
from typing import Any, NamedTuple

from admission_envs.core.errors import unknown
from admission_envs.core.settings import Settings
from baselines.papers import PAPERS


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


class PublishedTable(Settings):
    title: str
    env: str
    policy: str | None = None
    settings: dict[str, Any] = {}  # noqa: RUF012
    method: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012
    budget: int = 0
    tolerance: float  # Relative, and in addition to our own sampling error.
    comparable: bool = True
    reason: str  # Why a figure does not match.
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
            elif kind not in ("theta", "budget"):
                printed[column] = value
        policy, method, budget = (cells.get(name, getattr(self, name)) for name in ("policy", "method", "budget"))
        label = ", ".join(labels) or (f"θ = {cells['theta']}" if "theta" in cells else "defaults")
        return Row(label, self.env, policy, settings, method, options, budget, cells.get("theta"), printed)


class Paper(Settings):
    citation: str
    tables: list[PublishedTable]


def load_paper(name: str) -> Paper:
    if name not in PAPERS:
        raise ValueError(unknown("paper", name, PAPERS))
    return Paper.checked(tomllib.loads(files(__package__).joinpath("data", f"{name}.toml").read_text(encoding="utf-8")))
