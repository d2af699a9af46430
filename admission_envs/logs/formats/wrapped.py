"""A log inside another."""

from collections.abc import Iterator

import polars as pl

from admission_envs.logs.formats.table import Table
from admission_envs.logs.source.text import Lines

TEXT_KEYS = ("log", "MESSAGE", "textPayload", "message", "@message", "msg")
TIME_KEYS = ("time", "timestamp", "@timestamp", "asctime", "ts", "__REALTIME_TIMESTAMP", "date")


class UnwrappedRecords:
    """The lines that a container runtime or a collector keeps in JSON records, each after its record's time."""

    def __init__(self, lines: Lines, text_key: str, time_key: str) -> None:
        record = pl.col("text")
        time, text = (record.str.json_path_match(f"$['{key}']") for key in (time_key, text_key))
        self.lines, self.inner = lines, pl.coalesce(time + " " + text.str.strip_chars_end(), record).alias("text")
        self.head = pl.DataFrame({"text": lines.head}).select(self.inner).to_series().to_list()

    def frames(self) -> Iterator[pl.DataFrame]:
        return (frame.with_columns(self.inner) for frame in self.lines.frames())


class UnwrappedRows:
    """The lines in a column of a table, each after its row's time."""

    def __init__(self, table: Table, text: int, time: int) -> None:
        self.table, self.columns = table, [time, text]
        self.head = [f"{row[time]} {row[text]}" for row in table.sample if len(row) > max(self.columns)]

    def frames(self) -> Iterator[pl.DataFrame]:
        text = pl.concat_str(map(str, self.columns), separator=" ", ignore_nulls=True)
        return (frame.select("line", text=text) for frame in self.table.chunks(self.columns))
