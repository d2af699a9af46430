"""Policy classes of whole-number limits on a queue."""

from collections.abc import Callable

from admission_envs.modelling import ParameterSpace, PolicyClass


def threshold_class(act: Callable[..., None], names: list[str], low: int, high: int, start: int) -> PolicyClass:
    """The scale is logarithmic, since the cost is steep for small limits and flat for large ones."""
    space = ParameterSpace([low] * len(names), [high] * len(names), integer=True, names=names, scale="log")
    return PolicyClass(act, space, space.project([start] * len(names)))
