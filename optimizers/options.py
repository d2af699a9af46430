"""Checking the options given to a method against its signature."""

import inspect
from typing import Annotated, Any, get_type_hints

from pydantic import Field, create_model

from admission_envs.core.errors import unknown
from admission_envs.core.settings import Settings
from optimizers.registry import Optimizer

Positive = Annotated[float, Field(gt=0, le=1e12)]
Exponent = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=10**8)]
Whole = Annotated[int, Field(ge=0, le=10**12)]


def checked_options(name: str, optimizer: Optimizer, options: dict[str, Any]) -> dict[str, Any]:
    """The options, refused if unknown. Those of the built-in methods are validated by their annotations too."""
    parameters = list(inspect.signature(optimizer).parameters.values())[2:]
    if not options or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return options
    known = [parameter.name for parameter in parameters]
    for option in options:
        if option not in known:
            raise ValueError(f"method {name!r}: {unknown('option', option, known)}")
    function = getattr(optimizer, "func", optimizer)
    if not getattr(function, "__module__", "").startswith(f"{__package__}."):
        return options
    return validated(name, function, options)


def validated(name: str, function: Any, options: dict[str, Any]) -> dict[str, Any]:
    """By the annotations of the function's parameters."""
    hints = get_type_hints(function, include_extras=True)
    fields: dict[str, Any] = {option: (hints[option], ...) for option in options}
    try:
        return dict(create_model("Options", __base__=Settings, **fields).checked(options))
    except ValueError as error:
        raise ValueError(f"method {name!r}: option {error}") from None
