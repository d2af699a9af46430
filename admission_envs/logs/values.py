"""From a column of text to numbers or moments. Nothing that cannot be read is dropped."""

import re
import warnings

import numpy as np
import pandas as pd

from admission_envs.core.arrays import Array
from admission_envs.core.errors import brief
from admission_envs.logs.cells import MONTH, kind_of

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?"
_ZONE = r":\d\d(?:[.,]\d+)?\s?(?:[AaPp][Mm]\s?)?(?:[Zz]|[-+]\d\d(?::?\d\d)?|[A-Za-z]{3,4})\]?$"


def refuse_first(cells: pd.Series, bad: Array, what: str) -> None:
    if bad.any():
        line, cell = cells.index[bad][0], cells[bad].iloc[0].strip()
        problem = f"{brief(cell)} is not {what}" if cell else "the time is missing"
        raise ValueError(f"line {line}: {problem}; correct or remove that line")


def numbers(cells: pd.Series, decimal: str | None, delimiter: str) -> Array:
    """Integers stay integers, since a float cannot hold epoch nanoseconds."""
    text = cells.to_numpy()
    try:
        values = _converted(text if decimal != "," else _plain(cells, decimal, delimiter))
    except ValueError:
        text = _plain(cells, decimal, delimiter)
        refuse_first(cells, pd.to_numeric(pd.Series(text), errors="coerce").isna().to_numpy(), "a number")
        values = _converted(text)
    refuse_first(cells, ~np.isfinite(values), "a finite number")
    return values


def _converted(text: Array) -> Array:
    try:
        return text.astype(np.int64)
    except (ValueError, OverflowError):
        return text.astype(float)


def _plain(cells: pd.Series, decimal: str | None, delimiter: str) -> Array:
    """The numbers with a decimal point, and with no marks between thousands."""
    cells = cells.str.replace(r"^'|(?<=\d)['’\s](?=\d{3})", "", regex=True)
    with_comma = cells[cells.str.contains(",", regex=False)]
    if decimal is None and len(with_comma) and with_comma.str.fullmatch(_GROUPED.format(",", r"\.")).all():
        if with_comma.str.contains(r",.*[.,]").any():
            decimal = "."
        elif delimiter != ";":
            raise ValueError(
                f"line {with_comma.index[0]}: the comma in {with_comma.iloc[0]!r} "
                "may mark decimals or thousands; give decimal=',' or '.'"
            )
    if decimal == ".":
        return cells.where(~cells.str.fullmatch(_GROUPED.format(",", r"\.")), cells.str.replace(",", "")).to_numpy(
            object
        )
    grouped = cells.str.fullmatch(_GROUPED.format(r"\.", ",")) & (
        bool(decimal or len(with_comma)) | (cells.str.count(r"\.") > 1)
    )
    return cells.where(~grouped, cells.str.replace(".", "")).str.replace(",", ".").to_numpy(object)


class Moments:
    """Collects dates with times. Until the whole column is seen, 01/02/2024 is read both ways."""

    def __init__(self, day_first: bool | None) -> None:
        self._readings: dict[bool, list[Array]] = {
            order: [] for order in ([True, False] if day_first is None else [day_first])
        }
        self._example, self._zoned = "", dict[bool, int]()  # The first line with a zone, and the first without.

    def add(self, cells: pd.Series) -> None:
        zoned = cells.str.contains(_ZONE).to_numpy(bool)
        self._zoned = {bool(each): cells.index[zoned == each][0] for each in np.unique(zoned)} | self._zoned
        first = cells.to_numpy().astype("U5")
        is_iso = np.char.isdigit(first.astype("U4")) & np.char.endswith(first, "-")
        moments = _nanoseconds(cells.where(is_iso, ""), "ISO8601")
        odd = np.isnat(moments)
        others = _tidied(cells[odd])
        if not self._example and len(others) and re.match(_DAY_AND_MONTH, others.iloc[0]):
            self._example = others.iloc[0]
        readings = {order: moments.copy() for order in self._readings}
        for order, reading in readings.items():
            reading[odd] = _loosely(others, order)
        refuse_first(cells, min(map(np.isnat, readings.values()), key=np.sum), "a date with a time")
        self._readings = {
            order: [*self._readings[order], reading]
            for order, reading in readings.items()
            if not np.isnat(reading).any()
        }

    def result(self) -> tuple[Array, str]:
        """Nanoseconds, and a note on how they were read."""
        if len(self._zoned) > 1:
            raise ValueError(
                f"line {self._zoned[True]} has a time zone and line {self._zoned[False]} none; give all of them one"
            )
        readings = {order: np.concatenate(chunks).view(np.int64) for order, chunks in self._readings.items()}
        if len(readings) > 1 and not re.match(r"\d+\.", self._example) and np.ptp(readings[True] - readings[False]):
            raise ValueError(f"in {self._example!r} the day or the month may come first; give day_first=True or False")
        day_first = next(iter(readings))  # Dotted dates put the day first, and one day's log reads the same either way.
        order = f", {'day' if day_first else 'month'} first" * bool(self._example)
        return readings[
            day_first
        ], f"dates and times{order}, {'with zones' if True in self._zoned else 'without a zone'}"


def _nanoseconds(cells: pd.Series, layout: str) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(cells, format=layout, utc=True, errors="coerce").dt.tz_localize(None)
    return moments.where(moments.between("1700-01-01", "2260-01-01")).to_numpy("datetime64[ns]", copy=True)


def _tidied(cells: pd.Series) -> pd.Series:
    cells = cells.str.strip("'[] ").str.upper().str.replace(r"(?<=:\d\d),", ".", regex=True)
    cells = cells.str.replace(r"\s?(?:UTC|GMT)$", "Z", regex=True).str.replace(r"\s+", " ", regex=True)
    return cells.str.replace(r"^(\d{8})(\d{6})$", r"\1T\2", regex=True).str.replace(r"(?<=/\d{4}):", " ", regex=True)


def _loosely(cells: pd.Series, day_first: bool) -> Array:
    """What is not ISO 8601 as it stands: rewritten into it if the date is in figures, else left to pandas."""
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    cells = cells.str.replace(r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", r"\g<1>20\2", regex=True)
    cells = cells.str.replace(_DAY_AND_MONTH, order, regex=True)
    moments = _nanoseconds(cells.where(cells.str.match(r"\d{4}[-/.\d]{4}"), ""), "ISO8601")
    worded = np.isnat(moments) & cells.str.contains(f"(?i){MONTH}|[AP]M").to_numpy(bool)
    worded[worded] = [kind_of(cell) == "moment" for cell in cells[worded]]
    moments[worded] = _nanoseconds(cells[worded], "mixed")
    return moments
