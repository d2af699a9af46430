"""Reading `policy.json`, for the gate and for the exports.

Format 1 has one limit, none, or one for each band of the rate. Format 2 has one for each class: a reader of format 1
would take its first for everybody's.
"""

import itertools
import json
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from admission_envs.core.errors import brief, whole

PolicySource = str | PathLike[str] | Mapping[str, Any] | int
ALL, SINGLE, BANDS, CLASSES = "admit everything", "single threshold", "rate bands", "class limits"
CLASS_SOURCES = ("header", "method", "path", "route")
LARGEST_FILE = 2**20


class Policy(NamedTuple):
    thresholds: list[int]
    band_edges: list[float]
    rate_window: float | None
    classes: list[str | None]  # None stands for all the others.
    class_by: str
    workers: int | None

    def limit_of(self, group: str | None) -> float:
        name = group if group in self.classes else None
        return (
            self.thresholds[self.classes.index(name)]
            if name in self.classes
            else min(self.thresholds, default=math.inf)
        )


def load_policy(source: PolicySource) -> Policy:
    if not isinstance(source, str | PathLike):
        return _checked(source if isinstance(source, Mapping) else {"format": 1, "thresholds": [source]})
    try:
        with Path(source).open("rb") as file:
            return _checked(json.loads(file.read(LARGEST_FILE)))
    except UnicodeDecodeError:
        raise ValueError(f"{source} is not text in UTF-8; save it so, as `admission tune` does") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is not a policy that `admission tune` wrote: {error}") from None


def _checked(content: Any) -> Policy:
    if not isinstance(content, Mapping) or "format" not in content or "thresholds" not in content:
        raise ValueError("a policy needs a format and thresholds")
    if whole("its format", content["format"]) > 2:
        raise ValueError(
            f"its format is {brief(content['format'])}, and this release reads 1 and 2; upgrade admission-envs"
        )
    limits, edges, classes = (_list(content, name) for name in ("thresholds", "band_edges", "classes"))
    limits = [whole("each limit", each, least=0) for each in limits]
    if not all(isinstance(name, str | None) for name in classes) or len(set(classes)) < len(classes):
        raise ValueError("classes must be names, each given once")
    if edges and (classes or not all(map(_is_positive, [*edges, content.get("rate_window")]))):
        raise ValueError("band_edges and rate_window must be positive numbers, in a policy without classes")
    if any(low >= high for low, high in itertools.pairwise(edges)):
        raise ValueError("band_edges must rise")
    needed = len(classes) or len(edges) + 1
    if len(limits) != needed and (limits or classes or edges or content.get("rule") != ALL):
        raise ValueError(f"it has {len(limits)} thresholds, and its bands or classes need {needed}")
    if (class_by := content.get("class_by") or "header") not in CLASS_SOURCES:
        raise ValueError(f"class_by must be one of {', '.join(CLASS_SOURCES)}, not {brief(class_by)}")
    workers = None if content.get("workers") is None else whole("workers", content["workers"])
    return Policy(limits, edges, content.get("rate_window"), classes, class_by, workers)


def _list(content: Mapping[str, Any], name: str) -> list[Any]:
    if not isinstance(values := content.get(name, []), list | tuple):
        raise ValueError(f"{name} must be a list, not {brief(values)}")
    return list(values)


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf
