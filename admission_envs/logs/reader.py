"""From a request log to arrival times."""

import logging
import re
from collections.abc import Iterable, Sequence
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import brief, unknown
from admission_envs.logs import cells
from admission_envs.logs.cells import UNITS, Kind
from admission_envs.logs.tables import Delimited, JsonLines, open_table
from admission_envs.logs.text import TextFile
from admission_envs.logs.values import Moments, numbers, refuse_first

log = logging.getLogger(__name__)

Column = str | int | Sequence[str | int]
_NOT_TIMES = {"id", "bytes", "size", "length", "tokens", "count", "ip", "hash", "user", "seq", "offset"}


def read_trace(
    path: str | PathLike[str],
    *,
    column: Column | None = None,
    unit: Literal["s", "ms", "us", "ns"] | None = None,
    gaps: bool | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Floats:
    """A log's arrival times, sorted, in seconds from the first. n gaps give n + 1 arrivals.

    The file is CSV, TSV, JSON Lines or one value a line, gzipped or not. The options settle what cannot be told:
    `column` is a name, a number from 0, or a pair for a date and a time; `unit` is that of numbers; `gaps` says
    that they are times between requests. What was inferred is logged, at level INFO.
    """
    choices = {"unit": (unit, [*UNITS]), "decimal": (decimal, [".", ","])}
    for name, (given, known) in choices.items():
        if given is not None and given not in known:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, not {given!r}")
    if gaps not in (None, True, False) or day_first not in (None, True, False):
        raise ValueError("gaps and day_first must each be True, False or None")
    try:
        file = TextFile(Path(path))
        table = open_table(file, column, decimal)
        times, notes = _read(table, column, unit, gaps, day_first, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    skipped = [f"{what} skipped: {count}" for what, count in table.skipped.items() if count]
    facts = [*["gzipped"] * file.zipped, file.encoding, *table.notes, *notes, *skipped]
    log.info("%s: %s arrivals in %.6g s (%s)", path, f"{len(times):,}", times[-1], "; ".join(facts))
    return times


def _read(
    table: Delimited | JsonLines,
    column: Column | None,
    unit: str | None,
    gaps: bool | None,
    day_first: bool | None,
    decimal: str | None,
) -> tuple[Floats, list[str]]:
    if len(table.sample) < 2:
        raise ValueError("it has fewer than two rows of times; a trace needs at least two")
    kinds = [*cells.column_kinds(table.sample), *[None] * len(table.names)][: len(table.names)]
    chosen = _with_partner(_inferred(table, kinds) if column is None else _named(table, column), kinds)
    is_dated = len(chosen) > 1
    chosen += _suffixes(table, chosen[-1]) if kinds[chosen[-1]] in ("moment", "clock") else []
    name, kind = " and ".join(table.names[at] for at in chosen), kinds[chosen[0]]
    notes = [f"column {name}"] * (len(table.names) > 1)
    texts = (reduce(lambda a, b: a + " " + b, (frame[at] for at in frame)) for frame in table.chunks(chosen))
    if kind in ("number", None) and len(chosen) == 1:
        name = name * table.has_header
        parts = [_numbers(text, table, decimal, gaps or (gaps is None and cells.names_gaps(name))) for text in texts]
        values = _several(np.concatenate(parts))
        epoch = cells.epoch_unit(values[:: len(values) // 1000 + 1].tolist())
        gaps = _are_gaps(values, name, epoch) if gaps is None else gaps
        unit = unit or cells.named_unit(name) or (None if gaps else epoch)
        notes.append(f"{'gaps' if gaps else 'times'} in {unit or 's, assumed'}")
        per_second = UNITS[unit or "s"]
    else:
        if gaps or unit:
            raise ValueError(f"column {name} holds dates and times, and gaps and unit are for numbers")
        values, note = _moments(texts, kind == "clock" and not is_dated, day_first)
        notes, per_second = [*notes, note], 1e9

    if gaps:
        times = np.append(0, np.cumsum(values, dtype=float))
    else:
        notes += ["rows sorted by time"] * bool((values[1:] < values[:-1]).any())
        times = np.sort(values - values.min() if values.min() >= 0 else values.astype(float) - values.min())
    if not np.isfinite(times[-1]):
        raise ValueError("its times are too large to add up")
    return times / per_second, notes


def _several(values: Array) -> Array:
    if len(values) < 2:
        raise ValueError("it has fewer than two rows of times; a trace needs at least two")
    return values


def _numbers(text: pd.Series, table: Delimited | JsonLines, decimal: str | None, gaps: bool) -> Array:
    values = numbers(text, decimal, table.delimiter)
    refuse_first(text, (values < 0) & gaps, "a gap, since it is negative")
    return values


def _moments(texts: Iterable[pd.Series], clock_only: bool, day_first: bool | None) -> tuple[Array, str]:
    moments = Moments(day_first)
    for text in texts:
        moments.add(text.where(text == "", "2000-01-01 " + text) if clock_only else text)
    values, note = moments.result()
    if clock_only and (np.diff(values) < -12 * 3600 * 10**9).any():
        raise ValueError("its times of day may run past midnight; add a column with the date")
    return _several(values), "times of day" if clock_only else note


def _named(table: Delimited | JsonLines, column: Column) -> list[int]:
    names = [name.lower() for name in table.names]
    if isinstance(column, str) and column.strip().lower() not in names:
        column = re.split("[,+]", column)
    wanted = list(column) if isinstance(column, list | tuple) else [column]
    if len(wanted) not in (1, 2):
        raise ValueError("column must be one column, or two for a date and a time")
    places = []
    for each in (str(each).strip().lower() for each in wanted):
        if names.count(each) > 1:
            raise ValueError(f"two columns are called {each!r}; give column as a number, counted from 0")
        if each not in names and not (each.isdecimal() and int(each) < len(names)):
            raise ValueError(unknown("column", each, names))
        places.append(names.index(each) if each in names else int(each))
    return places


def _inferred(table: Delimited | JsonLines, kinds: list[Kind | None]) -> list[int]:
    """The column that is most plainly one of times. Two that are equally so are refused."""

    def is_epoch(at: int) -> bool:
        found = [re.match(r"\d+", re.sub(r"['’\s]", "", row[at])) for row in table.sample if at < len(row)]
        values = [float(each[0]) for each in found if each]
        return bool(values and cells.epoch_unit(values)) and not cells.words(table.names[at]) & _NOT_TIMES

    def places(*wanted: Kind) -> list[int]:
        return [at for at, kind in enumerate(kinds) if kind in wanted]

    dated_clocks = places("clock") if places("date") else []
    for candidates in (
        [*places("moment"), *dated_clocks, *filter(is_epoch, places("number"))],
        [at for at in places("number", "clock") if cells.names_times(table.names[at])],
        [at for at in places("number") if cells.names_gaps(table.names[at])],
        places("clock"),
        places("number") if len(table.names) == 1 or not table.has_header else [],
    ):
        if len(candidates) > 1:
            listed = " and ".join(repr(table.names[at]) for at in sorted(candidates))
            raise ValueError(f"the columns {listed} could each hold the arrival times; choose one with column")
        if candidates:
            return candidates
    raise ValueError(f"no column plainly holds times; choose one with column, from {brief(table.names, 200)}")


def _with_partner(chosen: list[int], kinds: list[Kind | None]) -> list[int]:
    """A date and a time of day belong together, the date first."""
    partner = {"date": "clock", "clock": "date"}.get(kinds[chosen[0]] or "")
    partners = [at for at, kind in enumerate(kinds) if partner and kind == partner]
    if len(chosen) == 1 and len(partners) > 1:
        raise ValueError(f"several columns hold a {partner}; give column as a pair, such as 'date,time'")
    return sorted(chosen if len(chosen) > 1 else chosen + partners, key=lambda at: kinds[at] == "clock")


def _suffixes(table: Delimited | JsonLines, last: int) -> list[int]:
    """The next columns, if they hold the time's AM or PM or its zone, as where spaces separate the cells."""
    found: list[int] = []
    for pattern in (r"(?i)[ap]m", r"[-+]\d\d:?\d\d\]?"):
        at = last + len(found) + 1
        matches = [at < min(len(row), len(table.names)) and re.fullmatch(pattern, row[at]) for row in table.sample]
        found += [at] * (sum(map(bool, matches)) > len(matches) / 2)
    return found


def _are_gaps(values: Array, name: str, epoch: str | None) -> bool:
    if cells.names_gaps(name) or cells.names_times(name) or epoch or values.min() < 0:
        return cells.names_gaps(name)
    steps, spread = np.diff(values.astype(float)), np.ptp(values)
    # Times run one way, give or take a little. Gaps go up and down, and are skewed as times in any order are not.
    if (
        spread
        and abs(steps).mean() < 0.05 * values.std() + spread / len(steps) * 1.000001
        and abs(steps.sum()) > spread / 2
    ):
        return False
    if len(values) >= 30 and (values.std() > 0.8 * values.mean() or values.mean() - values.min() < 0.3 * spread):
        return True
    raise ValueError("its numbers may be gaps, or times out of order; give gaps=True or False")
