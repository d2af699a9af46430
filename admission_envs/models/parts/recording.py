"""Recorded requests, as a setting."""

import dataclasses
from os import PathLike
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, model_validator

from admission_envs.logs.options import Options
from admission_envs.logs.requests import Requests, work_of
from admission_envs.modelling import Floats, at_most, unknown

MAX_REQUESTS = 2 * 10**7
MAX_CLASSES = 200
LONGEST = 1e7  # Seconds that a request may take.
_COLUMNS = ("times", "durations", "classes")


def _checked_options(given: dict[str, Any]) -> dict[str, Any]:
    known = [each.name for each in dataclasses.fields(Options)]
    if strangers := [name for name in given if name not in known]:
        raise ValueError(unknown("option", strangers[0], known))
    Options(**given)
    return given


ReaderOptions = Annotated[dict[str, Any], AfterValidator(_checked_options)]


def read_if_a_path(given: Any, options: dict[str, Any]) -> Any:
    paths = given if isinstance(given, list) else [given]
    if not paths or not all(isinstance(each, str | PathLike) for each in paths):
        return given
    from admission_envs.logs.reader import read_requests  # Polars takes long to import.

    try:
        return read_requests(paths, **options)
    except FileNotFoundError as error:  # As any other bad setting.
        raise ValueError(str(error)) from None


class Recording(BaseModel):
    """Arrival times in seconds, in order, and for each request its duration and its class, where those are known."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    times: list[float]
    durations: list[float] | None = None
    classes: list[int] | None = None

    @model_validator(mode="before")
    @classmethod
    def _checked(cls, given: Any) -> dict[str, Any]:
        columns = _columns(given)
        times = _numbers("times", columns["times"])
        if len(times) < 2 or not 1e-9 <= np.ptp(times) <= 1e12:
            raise ValueError("times must be at least two, not all equal, and span at most 1e12 seconds")
        at_most("the number of times", len(times), MAX_REQUESTS)
        arrays = {"times": times}
        if columns.get("durations") is not None:
            arrays["durations"] = durations = _numbers("durations", columns["durations"])
            if not ((durations >= 0) & (durations <= LONGEST)).all():
                raise ValueError(f"durations must be from 0 to {LONGEST:g} seconds")
        if columns.get("classes") is not None:
            arrays["classes"] = _numbered(columns["classes"])
        for name, values in arrays.items():
            if len(values) != len(times):
                raise ValueError(f"{name} has {len(values)} entries; give one for each of the {len(times)} times")
        order = np.argsort(times, kind="stable")
        return {name: values[order].tolist() for name, values in arrays.items()}

    @property
    def class_count(self) -> int:
        return max(self.classes or [0]) + 1

    def rows(self) -> Floats:
        """For each request: the gap after it, its duration and its class, or −1 for what was not recorded."""
        gaps, missing = np.diff(self.times), np.full(len(self.times), -1.0)
        return np.column_stack([np.append(gaps, gaps.mean()), self.durations or missing, self.classes or missing])


def _columns(given: Any) -> dict[str, Any]:
    if isinstance(given, list | tuple):
        return {"times": given}
    if isinstance(given, Requests):
        requests = given.spread()
        work = work_of(requests)
        return {"times": requests.times, "durations": work and work[0], "classes": requests.groups}
    if hasattr(given, "times"):
        given = {name: getattr(given, name) for name in (*_COLUMNS, "groups") if hasattr(given, name)}
    if not isinstance(given, dict) or "times" not in given:
        raise ValueError(
            "give the path of a log, a list of arrival times, or {'times': ..., 'durations': ..., 'classes': ...}"
        )
    columns = {"classes" if name == "groups" else name: values for name, values in given.items()}
    if strangers := [name for name in columns if name not in _COLUMNS]:
        raise ValueError(unknown("column", strangers[0], _COLUMNS))
    return columns


def _numbers(name: str, given: Any) -> Floats:
    values = _flat(name, given)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite numbers of seconds")
    return values.astype(float)


def _numbered(given: Any) -> Any:
    """Numbers stay as they are. Names are numbered in alphabetical order."""
    labels = _flat("classes", given)
    if all(isinstance(label, str) for label in given):
        names, labels = np.unique(labels.astype(str), return_inverse=True)
        if isinstance(given, np.ndarray) and all(name.isdecimal() and int(name) < MAX_CLASSES for name in names):
            labels = names.astype(int)[labels]  # A log's numbers come as text.
    if labels.dtype.kind not in "biuf" or not np.isin(labels, np.arange(MAX_CLASSES)).all():
        raise ValueError(f"classes must be whole numbers from 0 to {MAX_CLASSES - 1}, or up to {MAX_CLASSES} names")
    return labels.astype(np.int64)


def _flat(name: str, given: Any) -> Any:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(())
    if values.ndim != 1:
        raise ValueError(f"{name} must be a flat list")
    return values
