"""Telling from its look what a cell, or a column's name, holds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Literal

Kind = Literal["number", "moment", "date", "clock"]

UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # How many make a second.
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/ ]{MONTH}[-/ ,]+\d{{2,4}}|{MONTH} +\d\d?,? \d{{4}})"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]m)?\s?(?:z|utc|gmt|[a-z]{3,4})?\s?(?:[-+]\d\d(?::?\d\d)?)?"
_PATTERNS: dict[Kind, str] = {
    "moment": rf"\[?{_DATE}(?:[t:]|,?\s+){_CLOCK}\]?|(?:19|20)\d{{6}}t?\d{{6}}(?:(?<=t\d{{6}})\S*)?",
    "number": r"[-+]?(?:\d+|\d{1,3}(?:[.,'’\s]\d{3})+|(?=[.,]\d))(?:[.,]\d*)?(?:e[-+]?\d+)?",
    "date": _DATE,
    "clock": _CLOCK,
}
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us µs μs usec micros microsecond microseconds",
    "ns": "ns nsec nanos nanosecond nanoseconds",
}
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "datetime", "date", "epoch", "unix"}
_TIME_WORDS |= {"arrival", "arrivals", "arrived", "at", "when"}
_GAP_WORDS = {"gap", "gaps", "interarrival", "interarrivals", "inter", "iat", "delta", "interval", "dt"}
_FILLERS = {"request", "event", "in", "utc", *" ".join(_UNIT_WORDS.values()).split()}


def kind_of(cell: str) -> Kind | None:
    text = cell.strip().lstrip("'").lower()
    if len(text) > 60:
        return None
    return next((kind for kind, pattern in _PATTERNS.items() if re.fullmatch(pattern, text)), None)


def column_kinds(rows: Sequence[Sequence[str]]) -> list[Kind | None]:
    """What most of each column's filled cells hold. Ties go against plain text, which may be a header."""
    kinds: list[Kind | None] = []
    for column in zip_longest(*rows, fillvalue=""):
        counts = Counter(kind_of(cell) for cell in column if cell.strip())
        kinds.append(max(counts, key=lambda kind: counts[kind] + 0.5 * bool(kind), default=None))
    return kinds


def words(name: str) -> set[str]:
    """Of "arrivalTime (ms)": arrival, time and ms."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_gaps(name: str) -> bool:
    return bool(words(name) & _GAP_WORDS) and words(name) <= _GAP_WORDS | _TIME_WORDS | _FILLERS


def names_times(name: str) -> bool:
    """Whether it says when a request came. "response_time" does not."""
    return bool(words(name) & _TIME_WORDS) and words(name) <= _TIME_WORDS | _FILLERS


def named_unit(name: str) -> str | None:
    return next((unit for unit, spellings in _UNIT_WORDS.items() if words(name) & set(spellings.split())), None)


def epoch_unit(values: Iterable[float]) -> str | None:
    """The unit in which these are close together, and fall between 1979 and 2128."""
    ordered = sorted(values)
    low, high = ordered[len(ordered) // 10], ordered[-1 - len(ordered) // 10]
    return next(
        (unit for unit, count in UNITS.items() if 3e8 * count < low <= high < min(5e9 * count, 1.5 * low)), None
    )
