"""Bringing a pickled state back. Kernels trust a row blindly, so stored bytes never reach one as they are."""

import numpy as np

from admission_envs.compiler.state import Layout
from admission_envs.core.arrays import Array
from admission_envs.core.model import Model

Stored = dict[str, Array] | Array


def restore(model: Model, layout: Layout, stored: Stored) -> Array:
    """New rows, filled from the stored fields by name. A field that is new keeps its value in `model.state()`."""
    values = model.migrate(dict(stored) if isinstance(stored, dict) else _named(model, stored))
    rows = layout.blank(len(values["streams"]))
    for name, value in values.items():
        if name not in layout.names:
            raise _misfit(model, f"it has no field {name!r} now", "migrate()")
        place, value = layout.field(rows, name), np.asarray(value)
        if value.shape != place.shape or not np.can_cast(value.dtype, place.dtype):
            was, now = (f"{each.dtype} of shape {each.shape[1:]}" for each in (value, place))
            raise _misfit(model, f"{name!r} was {was}, and is now {now}", "migrate()")
        place[:] = value
    return rows


def _named(model: Model, rows: Array) -> dict[str, Array]:
    """Release 0.1.0 stored bare bytes."""
    layout, rows = Layout(model.unnamed_state()), np.array(rows, order="C", ndmin=2)
    if not layout.fits(rows):
        raise _misfit(model, "its fields differ, and were stored without their names", "unnamed_state()")
    return layout.by_name(rows)


def _misfit(model: Model, why: str, hook: str) -> ValueError:
    name = type(model).__name__
    return ValueError(f"the stored state no longer fits {name}: {why}; give the model a method {hook} to convert it")
