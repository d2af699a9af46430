"""From a method's name to its function: built in, installed as a plug-in, or named by its module."""

from collections.abc import Callable, Iterator
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from admission_envs.core.errors import unknown
from optimizers.errors import OptimizerError

Optimizer = Callable[..., Iterator[Any]]

ENTRY_POINT_GROUP = "admission_envs.optimizers"
BUILT_IN = {
    "auto": "optimizers.auto:auto",
    "discrete-spsa": "optimizers.discrete_spsa:discrete_spsa",
    "two-timescale-spsa": "optimizers.two_timescale:two_timescale_spsa",
    "two-timescale-fd": "optimizers.two_timescale:two_timescale_fd",
    "cyclic-fd": "optimizers.two_timescale:cyclic_fd",
    "fd": "optimizers.robust:fd",
    "smoothed-functional": "optimizers.robust:smoothed_functional",
    "correlation": "optimizers.robust:correlation",
    "sign-fd": "optimizers.robust:sign_fd",
    "sign-smoothed-functional": "optimizers.robust:sign_smoothed_functional",
    "sign-correlation": "optimizers.robust:sign_correlation",
    "sign-spsa": "optimizers.robust:sign_spsa",
    "surrogate": "optimizers.surrogate:surrogate",
    "ipa": "optimizers.ipa:ipa",
    "random-search": "optimizers.adapters.peers:random_search",
    "cma": "optimizers.adapters.peers:cma",
    "optuna": "optimizers.adapters.peers:optuna",
    "nevergrad": "optimizers.adapters.peers:nevergrad",
    "nelder-mead": "optimizers.adapters.peers:nelder_mead",
    "cobyqa": "optimizers.adapters.peers:cobyqa",
}
LIBRARIES = ("cma", "optuna", "nevergrad")  # The methods that run the library of their name.


def _targets() -> dict[str, str]:
    """A plug-in cannot take the name of a built-in method."""
    plug_ins = {point.name: f"{point.module}:{point.attr or ''}" for point in entry_points(group=ENTRY_POINT_GROUP)}
    return BUILT_IN | {name: plug_ins[name] for name in sorted(plug_ins) if name not in BUILT_IN}


def names() -> list[str]:
    """List the methods that `minimize` knows by name. None of them is imported.

    Returns:
        The names of the built-in methods, and then those of the installed plug-ins.
    """
    return list(_targets())


def target_of(name: str) -> str:
    """A method's name in the form "package.module:function", which it may have already."""
    target = name if ":" in name else BUILT_IN.get(name) or _targets().get(name)
    if target is None:
        raise ValueError(unknown("method", name, names()))
    return target


def load(name: str) -> Optimizer:
    """The function behind a method's name."""
    target = target_of(name)
    try:
        function = resolve_name(target)
    except (Exception, SystemExit) as error:
        raise OptimizerError(f"method {name!r} failed to import: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise OptimizerError(f"method {name!r} is a {type(function).__name__}, not a function")
    return function
