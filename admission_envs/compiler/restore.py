"""Bringing a pickled state back. Kernels trust a row blindly, so what was stored is checked first."""

from typing import Any

import numpy as np

from admission_envs.compiler.state import Layout
from admission_envs.core.arrays import Array
from admission_envs.core.model import Model
from admission_envs.core.settings import plain

Stored = dict[str, Any] | Array


def for_storing(model: Model, layout: Layout, rows: Array) -> Stored:
    return {"fields": layout.by_name(rows), "structure": plain(model.structure())}


def restore(model: Model, layout: Layout, stored: Stored) -> Array:
    """New rows, filled from the stored fields by name. A field that is new keeps its value in `model.state()`."""
    if isinstance(stored, dict):
        values, same_structure = dict(stored["fields"]), stored["structure"] == plain(model.structure())
    else:
        values, same_structure = _named(model, stored), True
    if not same_structure and type(model).migrate is Model.migrate:
        raise _misfit(model, "its structure() has changed", "migrate()")
    if not same_structure or _obstacle(layout, values):
        values = model.migrate(values)
    if obstacle := _obstacle(layout, values):
        raise _misfit(model, obstacle, "migrate()")
    return _filled(layout, values)


def restore_memory(layout: Layout, values: dict[str, Array]) -> Array:
    """As `restore`, for what a policy remembers."""
    if obstacle := _obstacle(layout, values):
        raise ValueError(f"the stored memory no longer fits its policy class: {obstacle}")
    return _filled(layout, values)


def _filled(layout: Layout, values: dict[str, Array]) -> Array:
    rows = layout.blank(len(next(iter(values.values()))))
    for name, value in values.items():
        layout.field(rows, name)[:] = value
    return rows


def _obstacle(layout: Layout, values: dict[str, Array]) -> str | None:
    """Why the values cannot be put into rows whole, if they cannot."""
    for name, value in values.items():
        if name not in layout.names:
            return f"it has no field {name!r} now"
        was, now = np.asarray(value), layout.dtype[name]
        if was.shape[1:] != now.shape or not np.can_cast(was.dtype, now.base):
            return f"{name!r} was {was.dtype} of shape {was.shape[1:]}, and is now {now.base} of shape {now.shape}"
    return None


def _named(model: Model, rows: Array) -> dict[str, Array]:
    """Release 0.1.0 stored bare bytes."""
    layout, rows = Layout(model.unnamed_state()), np.array(rows, order="C", ndmin=2)
    if not layout.fits(rows):
        raise _misfit(model, "its fields differ, and were stored without their names", "unnamed_state()")
    return layout.by_name(rows)


def _misfit(model: Model, why: str, hook: str) -> ValueError:
    name = type(model).__name__
    return ValueError(f"the stored state no longer fits {name}: {why}; give the model a method {hook} to convert it")
