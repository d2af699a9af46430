"""Validated settings: the types that they use, and errors of one line."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import brief, unknown

T = TypeVar("T")

MAX_QUEUE = 10**7
"""The longest queue that a model should allow. Whole numbers up to here are exact in a float32 observation."""
MAX_EVENTS = 10**5
"""The most events that a step should take, on average. More would make a step look like a hang."""


def no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {value}")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(no_bool)]
"""A setting that is any finite number. Like the other types of number, it refuses True and False."""
Positive = Annotated[float, Field(ge=1e-9, le=1e12, allow_inf_nan=False), BeforeValidator(no_bool)]
"""A setting that is a number from 1e-9 to 1e12."""
NonNegative = Annotated[float, Field(ge=0, le=1e12, allow_inf_nan=False), BeforeValidator(no_bool)]
"""A setting that is a number from 0 to 1e12."""
Share = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False), BeforeValidator(no_bool)]
"""A setting that is a number from 0 to 1."""
Whole = Annotated[int, Field(ge=0, le=MAX_QUEUE), BeforeValidator(no_bool)]
"""A setting that is a whole number from 0 to `MAX_QUEUE`."""
Count = Annotated[int, Field(ge=1, le=MAX_QUEUE), BeforeValidator(no_bool)]
"""A setting that is a whole number from 1 to `MAX_QUEUE`."""
Each = Annotated[tuple[T, ...], Field(min_length=1), BeforeValidator(_listed)]
"""A setting that is a list of at least one value, as in `Each[Positive]`. A single value may stand for the list."""


class Settings(BaseModel):
    """Immutable settings that accept numpy values and refuse unknown names."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True, defer_build=True)
    noun: ClassVar[str] = "setting"  # What an error calls a field.

    @model_validator(mode="before")
    @classmethod
    def _plain_and_known(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for name in given:
                if name not in cls.model_fields:
                    raise ValueError(unknown(cls.noun, name, cls.model_fields))
        return plain(given)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A setting that is newer than the pickle takes its default, and one that is now unknown is refused."""
        cls, stored = type(self), state["__dict__"]
        cached = {name: value for name, value in stored.items() if name not in cls.model_fields and hasattr(cls, name)}
        given = {name: value for name, value in stored.items() if name not in cached}
        if given.keys() != cls.model_fields.keys():
            try:
                settings = vars(cls.checked(given))
            except ValueError as error:
                raise ValueError(f"the stored settings no longer fit {cls.__name__}: {error}") from None
            state = state | {"__dict__": settings | cached}
        super().__setstate__(state)

    @classmethod
    def checked(cls, given: dict[str, Any]) -> Self:
        """Validate settings.

        Args:
            given: The values by name. Those that are left out take their defaults.

        Returns:
            An instance with those settings.

        Raises:
            ValueError: If a setting is unknown, missing or not valid. The message is one line, and names the setting.
        """
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise ValueError(_one_line(error)) from None


def plain(value: Any) -> Any:
    """`value` with numpy arrays and scalars turned into lists and Python numbers. Times become seconds."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":  # `tolist` would give nanoseconds.
        times: Any = value
        since = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
        return (since / np.timedelta64(1, "s")).tolist()
    return value.tolist() if hasattr(value, "tolist") else value


def _one_line(error: ValidationError) -> str:
    first = error.errors()[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
    if first["type"] == "value_error":
        reason = str(first["ctx"]["error"])
        return f"{place}: {reason}" if place else reason
    if first["type"] == "missing":
        return f"{place} is required"
    reason = first["msg"].replace("Input should", "should").replace("Tuple", "list").replace("tuple", "list")
    return f"{place}: {reason}, got {brief(first['input'])}"


def spread(name: str, values: Sequence[float], count: int, of: str) -> Floats:
    """Give one value to each of several things, from that many values or a single one.

    Args:
        name: The setting's name, for the error.
        values: The setting's values.
        count: How many things there are.
        of: What they are called, such as "phases", for the error.

    Returns:
        An array of `count` floats.

    Raises:
        ValueError: If there is neither one value nor `count` of them.
    """
    if len(values) not in (1, count):
        raise ValueError(f"{name} has {len(values)} values; give one, or one for each of the {count} {of}")
    return np.resize(np.array(values, float), count)


def at_most(what: str, size: float, limit: float) -> None:
    """Refuse a size past its stated limit.

    Args:
        what: What the size measures, such as "the number of states", for the error.
        size: The size.
        limit: The largest that is allowed.

    Raises:
        ValueError: If the size is above the limit, or is NaN.
    """
    if not size <= limit:
        raise ValueError(f"{what} is {size:,.0f}, past the limit of {limit:,.0f}")
