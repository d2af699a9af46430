"""A folder of results: one JSON file a run, each written whole or not at all."""

import contextlib
import json
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypeVar

import filelock

from baselines.benchmark.records import FORMAT, Manifest, Record, Stored
from baselines.files import write_atomically

S = TypeVar("S", bound=Stored)


class Damaged(ValueError):
    """A stored file that cannot be read back."""


class Store:
    def __init__(self, directory: str | PathLike[str]) -> None:
        self.directory = Path(directory)
        self.runs, self._manifest = self.directory / "runs", self.directory / "suite.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other benchmarks out of the folder. The system frees the lock if this process dies."""
        self.directory.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.directory / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"another benchmark is running in {self.directory}; wait for it to end, or give another folder"
            ) from None
        with held:
            yield

    def begin(self, manifest: Manifest) -> None:
        self.runs.mkdir(parents=True, exist_ok=True)
        for leftover in self.runs.glob("*.partial"):
            leftover.unlink(missing_ok=True)
        write_atomically(self._manifest, manifest.model_dump_json(indent=1))

    def manifest(self) -> Manifest | None:
        return _read(self._manifest, Manifest)

    def save(self, record: Record) -> None:
        write_atomically(self.runs / record.spec.file_name, record.model_dump_json())

    def record(self, file_name: str) -> Record | None:
        """The stored run, or None if there is none yet."""
        return _read(self.runs / Path(file_name).name, Record)


def _read(path: Path, kind: type[S]) -> S | None:
    try:
        data = json.loads(path.read_bytes())
        if data["format"] <= FORMAT:
            return kind.model_validate(data)
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError):
        raise Damaged(f"{path} is truncated or damaged") from None
    raise ValueError(f"{path} has format {data['format']}, and this release reads up to {FORMAT}; upgrade it")
