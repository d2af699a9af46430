"""Reading chosen columns of a log as text."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd

from admission_envs.core.errors import brief
from admission_envs.logs.cells import kind_of
from admission_envs.logs.layout import DELIMITERS, PADDING, find_delimiter, find_header, split
from admission_envs.logs.text import TextFile

CHUNK = 200_000
MAX_TITLE_LINES = 20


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
                if line := line.strip(PADDING + "\n"):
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
        lines = [(at, line) for at, line in enumerate(file.head) if line.strip(PADDING + ',;|"')][:300]
        self.delimiter = find_delimiter([line for _, line in lines], column, decimal)
        rows = [split(line, self.delimiter) for _, line in lines]
        header, first = find_header(rows, column)
        if first > MAX_TITLE_LINES:
            raise ValueError(
                f"its first {first} lines hold no times; leave at most {MAX_TITLE_LINES} above the first request"
            )
        self.has_header, self.sample = header is not None, rows[first:]
        self._width = max(map(len, rows), default=1) + 1
        self._first_line = lines[first][0] if self.sample else len(file.head)
        numbers = [str(at) for at in range(max(map(len, self.sample), default=0))]
        self.names = numbers if header is None else [cell.lstrip("# ") for cell in rows[header]]
        self.notes = [f"separated by {DELIMITERS[self.delimiter]}" if len(self.names) > 1 else "one value a line"]
        self.skipped["title lines"] = first - self.has_header

    def chunks(self, columns: Sequence[int]) -> Iterator[pd.DataFrame]:
        with self.file.open() as text:
            for _ in range(self._first_line):
                text.readline()
            separator = r"\s+" if self.delimiter == " " else self.delimiter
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
        chosen = frame[columns].map(lambda cell: cell.strip(PADDING))
        keep = pd.Series(True, frame.index)
        leading = chosen[columns[0]].to_numpy().astype("U1"), frame[0].to_numpy().astype("U1")
        for line in frame.index[((leading[0] < "0") | (leading[0] > "9")) | (leading[1] == "#")]:
            cells = [cell.strip(PADDING).lower() for cell in frame.loc[line]]
            is_header = self.has_header and cells[: len(self.names)] == [name.lower() for name in self.names]
            if not any(cells) or is_header or (cells[0].startswith("#") and not any(map(kind_of, cells))):
                keep[line] = False
                self.skipped["repeated headers" if is_header else "comment lines"] += any(cells)
        return chosen[keep]


def open_table(file: TextFile, column: object, decimal: str | None) -> JsonLines | Delimited:
    first = next((line.strip(PADDING) for line in file.head if line.strip(PADDING)), "")
    if re.match(r"\[\s*(\{|$)", first):
        raise ValueError("it is a JSON array; write one object a line instead")
    return JsonLines(file) if first.startswith("{") else Delimited(file, column, decimal)
