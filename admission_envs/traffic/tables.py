"""Finding the table in a log, and reading chosen columns of it as text."""

import csv
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd

from admission_envs.core.errors import brief
from admission_envs.traffic.cells import column_kinds, kind_of, names_gaps, names_times
from admission_envs.traffic.text import TextFile

CHUNK = 200_000
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "\0": "", " ": "spaces"}
_PADDING = " \t\xa0\ufeff\x1a"


class JsonLines:
    """`names` are the keys at the top level, and `sample` holds their values in the first lines."""

    delimiter, has_header = "", True

    def __init__(self, file: TextFile) -> None:
        self.file, self.notes, self.skipped = file, ["JSON Lines"], Counter[str]()
        records = [record for _, record in itertools.islice(self._records(), 500)]
        self.names = list(dict.fromkeys(itertools.chain(*records)))
        self.sample = [[_text(record.get(name)) for name in self.names] for record in records]

    def chunks(self, columns: Sequence[int]) -> Iterator[pd.DataFrame]:
        """Frames of text, indexed by line number."""
        keys = [self.names[column] for column in columns]
        rows = ((number, *(_text(record.get(key)) for key in keys)) for number, record in self._records())
        while chunk := list(itertools.islice(rows, CHUNK)):
            yield pd.DataFrame(chunk, dtype=object).set_index(0)

    def _records(self) -> Iterator[tuple[int, dict[str, object]]]:
        decode = json.JSONDecoder(parse_float=str, parse_int=str).decode  # As text, nanoseconds keep every digit.
        with self.file.open() as lines:
            for number, line in enumerate(lines, 1):
                if line := line.strip(_PADDING + "\n"):
                    try:
                        yield number, {key.lower(): value for key, value in decode(line).items()}
                    except (ValueError, AttributeError, RecursionError):
                        raise ValueError(f"line {number} is not a JSON object: {brief(line)}") from None


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


class Delimited:
    """The same view of a file of separated values. Without a header, the names are the columns' numbers."""

    def __init__(self, file: TextFile, column: object, decimal: str | None) -> None:
        self.file, self.skipped = file, Counter[str]()
        lines = [(at, line) for at, line in enumerate(file.head) if line.strip(_PADDING + ',;|"')][:300]
        self.delimiter = _delimiter([line for _, line in lines], column, decimal)
        rows = [_split(line, self.delimiter) for _, line in lines]
        header, first = _find_header(rows, column)
        self.has_header, self.sample = header is not None, rows[first:]
        self._width = max(map(len, rows), default=1) + 1
        self._first_line = lines[first][0] if self.sample else len(file.head)
        numbers = [str(at) for at in range(max(map(len, self.sample), default=0))]
        self.names = numbers if header is None else [cell.lstrip("# ") for cell in rows[header]]
        self.notes = [f"separated by {_DELIMITERS[self.delimiter]}" if len(self.names) > 1 else "one value a line"]
        self.skipped["title lines"] = first - self.has_header

    def chunks(self, columns: Sequence[int]) -> Iterator[pd.DataFrame]:
        with self.file.open() as text:
            for _ in range(self._first_line):
                text.readline()
            separator = {" ": r"\s+", "\0": "\x1f"}.get(self.delimiter, self.delimiter)
            as_text = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
            try:
                for frame in pd.read_csv(text, sep=separator, names=range(self._width), chunksize=CHUNK, **as_text):
                    frame.index += self._first_line + 1
                    yield self._requests(frame, list(columns))
            except pd.errors.ParserError as error:
                cause = re.sub(r"(?<=line )\d+", lambda found: str(int(found[0]) + self._first_line), str(error))
                raise ValueError(f"a row has too many cells, or an open quote: {' '.join(cause.split())}") from None

    def _requests(self, frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
        """The chosen cells, without blank rows, comments and repeats of the header."""
        if self.has_header and self.delimiter == ",":
            longer = (frame.iloc[:, len(self.names) :].to_numpy() != "").any(axis=1)
            for line in frame.index[longer]:
                if "".join(frame.loc[line].iloc[len(self.names) :]).strip() and not frame.at[line, 0].startswith("#"):
                    raise ValueError(f"line {line} has more cells than the header; quote the cells that hold commas")
        chosen = frame[columns].map(lambda cell: cell.strip(_PADDING))
        keep = pd.Series(True, frame.index)
        leading = chosen[columns[0]].to_numpy().astype("U1"), frame[0].to_numpy().astype("U1")
        for line in frame.index[((leading[0] < "0") | (leading[0] > "9")) | (leading[1] == "#")]:
            cells = [cell.strip(_PADDING).lower() for cell in frame.loc[line]]
            is_header = self.has_header and cells[: len(self.names)] == [name.lower() for name in self.names]
            if not any(cells) or is_header or (cells[0].startswith("#") and not any(map(kind_of, cells))):
                keep[line] = False
                self.skipped["repeated headers" if is_header else "comment lines"] += any(cells)
        return chosen[keep]


def open_table(file: TextFile, column: object, decimal: str | None) -> JsonLines | Delimited:
    first = next((line.strip(_PADDING) for line in file.head if line.strip(_PADDING)), "")
    if re.match(r"\[\s*(\{|$)", first):
        raise ValueError("it is a JSON array; write one object a line instead")
    return JsonLines(file) if first.startswith("{") else Delimited(file, column, decimal)


def _split(line: str, delimiter: str) -> list[str]:
    text = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter.replace("\0", "\x1f"), skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip(_PADDING) for cell in cells]


def _delimiter(lines: list[str], column: object, decimal: str | None) -> str:
    """The first that leaves a number or a time in the most lines."""

    def score(delimiter: str) -> int:
        is_used = delimiter == "\0" or any(delimiter in line.strip() for line in lines)
        return is_used * sum(any(map(kind_of, _split(line, delimiter))) for line in lines)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = next(
        delimiter
        for delimiter, found in scores.items()
        if found >= 0.8 * max(scores.values()) - (delimiter != " ") and (found or delimiter == "\0")
    )
    whole = [line.strip() for line in lines if kind_of(line)]
    tails = [line.rpartition(",")[2] for line in whole if "," in line]
    if best != "," or len(whole) < 0.8 * scores[","] or not tails:
        return best
    # Each line reads as one value with a decimal comma, and as two cells too.
    above = [line for line in lines[: lines.index(next(filter(kind_of, lines)))] if not line.startswith("#")]
    if decimal or above:
        return "," if decimal == "." or (not decimal and len(_split(above[-1], ",")) > 1) else "\0"
    if any(re.match(r"0\d|\d+[eE]", tail) for tail in tails):
        return "\0"
    if column is not None or (kind_of(whole[0]) != "number" and len(set(map(len, tails))) > 1):
        return ","
    raise ValueError(f"{whole[0]!r} may be two columns or have a decimal comma; give column, or decimal=','")


def _find_header(rows: list[list[str]], column: object) -> tuple[int | None, int]:
    """The header's place, if there is one, and the place of the first row of data."""
    kinds = column_kinds(rows[len(rows) // 2 :])

    def has_values(row: list[str]) -> bool:
        return any(map(kind_of, row))

    def is_data(row: list[str]) -> bool:
        return any(kind and kind == kind_of(cell) for kind, cell in zip(kinds, row, strict=False))

    def is_named(row: list[str]) -> bool:
        wanted = any(names_times(cell) or names_gaps(cell) or cell.lower() == str(column).lower() for cell in row)
        return wanted and not has_values(row) and sum(map(bool, row)) >= min(sum(map(bool, kinds)), 2)

    # A title may hold a date or a number, so a row that names the times settles it.
    named = [at for at, row in enumerate(rows[:20]) if is_named(row)]
    first = next((at for at, row in enumerate(rows) if is_data(row)), len(rows))
    if named and (
        named[0] < first or not all(len(row) == len(rows[-1]) and kind_of(row[0]) for row in rows[first : named[0]])
    ):
        header = max(at for at in named if not any(map(has_values, rows[named[0] : at])))
        return header, header + 1
    is_header = first > 0 and sum(map(bool, rows[first - 1])) >= min(sum(map(bool, kinds)), 2)
    return first - 1 if is_header else None, first
