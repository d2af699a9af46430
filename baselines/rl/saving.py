"""The file of a torch-free agent: numpy's zip of arrays, with a label in JSON and no pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from baselines.rl.differential_q import QTable
from baselines.rl.lspi.policy import Tables

FORMAT = 1
MAX_BYTES = 2**30
_LABEL = "admission_envs_agent"
_MODELS: dict[str, Any] = {"lspi": Tables, "differential-q": QTable}


def is_arrays(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is no zip file: it was not written by Agent.save, or is truncated")
    with zipfile.ZipFile(path) as archive:
        return f"{_LABEL}.npy" in archive.namelist()


def write(path: Path, label: dict[str, Any], model: Tables | QTable) -> None:
    text = json.dumps({"format": FORMAT} | label).encode()
    arrays: dict[str, Any] = model._asdict() | {_LABEL: np.frombuffer(text, np.uint8)}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read(path: Path) -> dict[str, Any]:
    """The label, and the `model`."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > MAX_BYTES:
                raise ValueError(f"it is past the limit of {MAX_BYTES >> 20} MiB")
            label = json.loads(arrays[_LABEL].tobytes())
            if label["format"] > FORMAT:
                raise ValueError(f"it has format {label['format']}, and this release reads up to {FORMAT}; upgrade it")
            kind = _MODELS[label["method"]]
            model = kind(*(arrays[name] for name in kind._fields)).checked()
            return {name: label[name] for name in ("method", "env_id", "settings", "steps", "paid")} | {"model": model}
    except Exception as error:  # A damaged archive raises many kinds.
        raise ValueError(f"{path} cannot be read as a saved agent: {error}") from None
