"""Tables whose rows are intervals, as dashboards and load tools export them."""

import re

import numpy as np

from admission_envs.core.arrays import Floats
from admission_envs.logs import cells, limits
from admission_envs.logs.doubts import doubt
from admission_envs.logs.fields.meaning import Meaning
from admission_envs.logs.fields.time_columns import kinds_of, place_of
from admission_envs.logs.formats.table import Table

_COUNT_WORDS = {"count", "counts", "requests", "hits", "calls", "arrivals", "invocations", "increase", "sum"}
_RATE_WORDS = {"rate", "irate", "rps", "qps", "throughput"}
_OTHER_THINGS = {
    "token",
    "tokens",
    "byte",
    "bytes",
    "user",
    "retry",
    "item",
    "word",
    "row",
    "failure",
    "failures",
    "error",
}
_LOCUST = "Total Request Count"
HOW = "give counts=True to spread them into arrivals, or counts=False if each row is one request"


def count_columns(table: Table, meaning: Meaning, chosen: bool | str | None) -> list[int]:
    """Those that may hold the number of requests in an interval."""
    if isinstance(chosen, str):
        return [place_of(table, chosen, "counts")]
    if chosen is False or not table.has_header:
        return []
    if (locust := table.find(_LOCUST)) is not None:
        meaning.metric = {at: "Aggregated" for at in [table.find("Name")] if at is not None}
        return [locust]
    numeric = [at for at, kind in enumerate(kinds_of(table)) if kind == "number" and at not in meaning.time]
    named = [at for at in numeric if _names_counts(table.names[at]) and set(table.column(at)) != {"1"}]
    return named or (numeric if chosen else [])


def _names_counts(name: str) -> bool:
    words = cells.words(name)
    return bool(words & (_COUNT_WORDS | _RATE_WORDS) or _is_rate(name)) and not words & _OTHER_THINGS


def _is_rate(name: str) -> bool:
    return bool(cells.words(name) & _RATE_WORDS or re.search(r"(?i)(?:/|per.?)s(?:ec(?:ond)?)?\b", name))


def interval_of(times: Floats) -> float:
    """The step of the grid that the stamps lie on, or 0."""
    gaps = np.diff(np.unique(times.round(3)))
    if not len(gaps) or (step := float(np.median(gaps[gaps < 1.5 * gaps.min()]))) < 0.099:
        return 0.0
    return step if (abs(gaps / step - np.rint(gaps / step)) < 0.1).mean() >= 0.9 else 0.0


def warn_if_regular(times: Floats, table: Table) -> None:
    gaps = np.diff(np.sort(times[:10_000]))
    if len(gaps) >= 4 and gaps[0] >= 1 and np.ptp(gaps) < 1e-3 * gaps[0] and kinds_of(table).count("number"):
        doubt(f"its rows are exactly {gaps[0]:g} s apart, as counts would be; {HOW}")


def spread_counts(times: Floats, values: Floats, name: str) -> tuple[Floats, str]:
    """Arrivals at seeded random times in each interval. Rows with one stamp are added up."""
    stamps, places = np.unique(times.round(3), return_inverse=True)
    if len(stamps) < 2:
        raise ValueError("counts need two intervals or more, to tell their length")
    counts, step = np.bincount(places, np.nan_to_num(values)), interval_of(times) or float(np.median(np.diff(stamps)))
    lengths, words, kind = np.minimum(np.diff(stamps, prepend=-np.inf), step), cells.words(name), "counts"
    if _is_rate(name):
        counts, kind = counts * lengths, "rates a second"
    elif name == _LOCUST or ("total" in words and "increase" not in words and (np.diff(counts) >= 0).mean() > 0.95):
        rises = np.diff(counts, prepend=0 if name == _LOCUST else counts[0])
        counts, kind = np.where(rises < 0, counts, rises), "running totals"  # A counter that falls was restarted.
        lengths = np.diff(stamps, prepend=stamps[0] - step)
    if not 2 <= counts.sum() <= limits.MAX_LINES:
        raise ValueError(f"its counts add up to {counts.sum():,.0f}; give from 2 to {limits.MAX_LINES:,} requests")
    whole = np.diff(np.rint(counts.cumsum()), prepend=0).astype(int)
    arrivals = np.repeat(stamps, whole) - np.repeat(lengths, whole) * np.random.RandomState(0).random_sample(
        whole.sum()
    )
    return arrivals, f"{kind} in {name!r}, spread at random over intervals of {step:g} s, which hides shorter bursts"
