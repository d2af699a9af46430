"""A log in a few lines, so that a user can check how it was read."""

from collections import Counter
from typing import Any

import numpy as np

from admission_envs import Requests
from baselines.report.tables import Table

FIRST, MOST_CLASSES = 5, 8


def spoken(seconds: float) -> str:
    """Such as 250 ms, 1.5 s, 20 min or 3.2 days."""
    for least, unit, name in ((172_800, 86_400, "days"), (7200, 3600, "h"), (180, 60, "min"), (1, 1, "s")):
        if seconds >= least:
            return f"{seconds / unit:,.{3 if seconds < 1000 * unit else 9}g} {name}"
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else "1 s"


def facts_of(requests: Requests) -> dict[str, Any]:
    """As JSON values."""
    span = float(requests.times[-1])
    facts = {"format": requests.format, "fields": requests.fields, "requests": len(requests)}
    facts |= {"start": requests.start and requests.start.isoformat(" ", "milliseconds"), "span": span}
    facts |= {"rate": (len(requests) - 1) / span if span else None, "tick": requests.tick}
    for name in ("durations", "service_times"):
        if (values := getattr(requests, name)) is not None and len(known := values[np.isfinite(values)]):
            median, p99 = np.quantile(known, [0.5, 0.99]).tolist()
            facts[name] = {
                "mean": float(known.mean()),
                "median": median,
                "p99": p99,
                "unknown": len(values) - len(known),
            }
    if requests.groups is not None:
        facts["classes"] = dict(Counter(requests.groups.tolist()).most_common())
    return facts | {"skipped": requests.skipped, "notes": requests.notes, "warnings": requests.warnings}


def summary(requests: Requests) -> dict[str, str | None]:
    from admission_envs.logs.formats.declared import FORMATS

    facts, title = facts_of(requests), getattr(FORMATS.get(requests.format), "title", "")
    lines = {
        "format": requests.format + f" ({title})" * bool(title),
        "fields": "; ".join(f"{role}: {name}" for role, name in requests.fields.items()),
        "requests": f"{len(requests):,}",
        "start": facts["start"],
        "span": spoken(facts["span"]),
        "rate": facts["rate"] and f"{facts['rate']:,.4g} a second",
        "clock": f"ticks every {spoken(requests.tick)}" if requests.tick else None,
    }
    for name in filter(facts.__contains__, ("durations", "service_times")):
        lines[name] = ", ".join(f"{each} {spoken(facts[name][each])}" for each in ("mean", "median", "p99"))
    if classes := list(facts.get("classes", {}).items()):
        shown = ", ".join(f"{name!r} {count / len(requests):.1%}" for name, count in classes[:MOST_CLASSES])
        lines["classes"] = shown + f", and {len(classes) - MOST_CLASSES:,} more" * (len(classes) > MOST_CLASSES)
    skipped = "; ".join(f"{what}: {count:,}" for what, count in requests.skipped.items())
    return lines | {"skipped": skipped or "nothing", "notes": "; ".join(requests.notes)}


def first_requests(requests: Requests) -> list[dict[str, Any]]:
    columns = {"time": requests.times, "duration": requests.durations, "service_time": requests.service_times}
    columns |= {"class": requests.groups, "status": requests.statuses}
    shown = {name: values[:FIRST].tolist() for name, values in columns.items() if values is not None}
    return [dict(zip(shown, row, strict=True)) for row in zip(*shown.values(), strict=True)]


def first_table(requests: Requests) -> Table:
    first = first_requests(requests)
    rows = [[f"{cell:.6g}" if isinstance(cell, float) else repr(cell) for cell in row.values()] for row in first]
    header = [name.replace("_", " ").capitalize() for name in first[0]]
    return Table("The first requests", "In seconds, and from the first arrival.", header, rows)
