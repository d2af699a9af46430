"""Opening a log as text, however it was compressed or encoded."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import IO

MAX_LINES, MAX_BYTES = 20_000_000, 2**32
_HEAD = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROLS = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BINARY = "it is not a text file; export it as CSV, TSV or JSON Lines, plain or gzipped"


class TextFile:
    """A file that is known to be text, within the limits. `head` holds its first whole lines."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file")
        self.path = path
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is past the limit of {MAX_BYTES >> 30} GiB; split it")
        with path.open("rb") as file:
            self.zipped = file.read(2) == b"\x1f\x8b"
        try:
            with self._bytes() as file:
                self.encoding = _encoding(file.read(_HEAD))
            self.head = self._scan()
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError("its gzip compression is damaged or cut short") from None

    def open(self) -> IO[str]:
        # Times are ASCII, so a wrong guess at a code page can spoil only the other columns.
        return io.TextIOWrapper(self._bytes(), self.encoding, errors="replace")

    def _bytes(self) -> IO[bytes]:
        return gzip.open(self.path) if self.zipped else self.path.open("rb")  # type: ignore[return-value]

    def _scan(self) -> list[str]:
        """One quick pass, so that a file that will be refused is refused before it is parsed."""
        with self.open() as file:
            head = block = file.read(_HEAD)
            if len(_CONTROLS.findall(head)) > len(head) / 100:
                raise ValueError(_BINARY)
            lines = size = 0
            while block:
                if "\0" in block:
                    raise ValueError(_BINARY)
                if len(block) >= _HEAD and "\n" not in block:
                    raise ValueError(f"a line is longer than {_HEAD:,} characters; give one request a line")
                lines, size = lines + block.count("\n"), size + len(block)
                if lines > MAX_LINES or size > MAX_BYTES:
                    raise ValueError(f"it is past the limit of {MAX_LINES:,} lines or {MAX_BYTES >> 30} GiB; split it")
                block = file.read(16 * _HEAD)
        if not head.strip() and size == len(head):
            raise ValueError("it is empty")
        return head.split("\n")[: -1 if size > len(head) else None][:2000]


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and head.count(0) < 1.1 * high_bytes.count(0):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
