"""The stored format: what a run was asked to do, and what came of it."""

import hashlib
import json
import operator
import re
from itertools import accumulate
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

FORMAT = 1

# Runs of these kinds give each task the costs that methods are measured against.
REFERENCES = ("start", "optimum", "bound")
Kind = Literal["optimizer", "agent", "fixed", "start", "optimum", "bound"]
Status = Literal["ok", "not applicable", "failed", "timed out"]


class Stored(BaseModel):
    # An unstable policy costs infinity, which JSON can hold only as a string.
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")


class Spec(Stored):
    """Everything that decides a run's scores."""

    task: str
    env: str
    policy: str
    settings: dict[str, Any]
    scoring_steps: int  # 0 leaves the length of a simulated score to its paths.
    scoring_precision: float | None = None
    name: str
    kind: Kind
    method: str = ""
    options: dict[str, Any] = {}
    source: str = ""  # What release 0.1.0 had in the place of `code`.
    code: dict[str, str] = {}  # A hash or a version for all that the run depends on; see sources.py.
    budget: int = 0
    replicate: int = 0
    seed: int = 0
    family: str = ""
    checkpoints: int = 7
    traffic_seed: int | None = None  # Only on the live track, where all methods meet the same traffic.
    changes: list[tuple[int, dict[str, Any]]] = []  # After so many steps, these settings.

    @property
    def is_live(self) -> bool:
        return self.traffic_seed is not None

    @property
    def stretches(self) -> list[dict[str, Any]]:
        """The settings at the start, and after each change. Scores are under the last."""
        return list(accumulate((settings for _, settings in self.changes), operator.or_, initial=self.settings))

    @property
    def file_name(self) -> str:
        """Readable, and different for any other settings."""
        digest = hashlib.sha256(json.dumps(self.model_dump(), sort_keys=True).encode()).hexdigest()[:16]
        words = (re.sub(r"[^A-Za-z0-9]+", "-", word).strip("-")[:40] for word in (self.task, self.name))
        return "{}_{}_{}_{}.json".format(*words, self.replicate, digest)


class Score(Stored):
    """The cost of what was recommended after `steps` steps. `half_width` is None if the cost is exact."""

    steps: int = 0
    seconds: float = 0
    cost: float
    half_width: float | None = None
    theta: list[int] | list[float] | None = None
    converged: bool | None = None  # Of a simulated cost. None if it was not checked.
    by_path: list[float] = []  # Each scoring path's mean, kept for a run's last score, so that gaps can be paired.


class Portrait(Stored):
    """A policy's mean action, from 0 (least) to 1 (most), in the states that it visits. None is never visited."""

    x_label: str
    x: list[int]
    rows: dict[str, list[float | None]]


class Record(Stored):
    format: int = FORMAT
    spec: Spec
    status: Status
    message: str = ""
    steps: int = 0
    seconds: float = 0
    scores: list[Score] = []
    paid: float | None = None  # The mean cost of a live run,
    ledger: list[float] = []  # and that of each of its equal windows.
    portrait: Portrait | None = None
    versions: dict[str, str] = {}


class Manifest(Stored):
    """The runs of the suite that was last run in a folder. Other files there are kept, and not reported."""

    format: int = FORMAT
    suite: str
    runs: list[str]
