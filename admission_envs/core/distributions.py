"""The shapes that service times, gaps and call lengths can take. A model's rates set their means."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from admission_envs.core.alias import alias_table, pick
from admission_envs.core.arrays import Floats, Ints, Streams
from admission_envs.core.kernels import kernel
from admission_envs.core.settings import MAX_EVENTS, NonNegative, Settings, at_most, plain
from admission_envs.core.streams import exponential, uniform

EXPONENTIAL, DETERMINISTIC, ERLANG, LOGNORMAL, EMPIRICAL = range(5)
_KINDS = {"exponential": None, "deterministic": None, "erlang": "stages", "lognormal": "cv", "empirical": "values"}


class Sampler(NamedTuple):
    kind: int
    shape: float
    values: Floats
    table: Ints


class Distribution(Settings):
    """A name, a list of observed values, or a dict such as `{"kind": "erlang", "stages": 3}`."""

    kind: Literal["exponential", "deterministic", "erlang", "lognormal", "empirical"] = "exponential"
    stages: Annotated[int, Field(ge=1, le=1000)] | None = None
    cv: Annotated[float, Field(gt=0, le=100)] | None = None
    values: tuple[NonNegative, ...] | None = None
    weights: tuple[NonNegative, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        if isinstance(given, str):
            return {"kind": given}
        return {"kind": "empirical", "values": plain(given)} if isinstance(given, list | tuple) else given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for kind, name in _KINDS.items():
            if name and (getattr(self, name) is None) == (kind == self.kind):
                raise ValueError(f"{name!r} goes with kind {kind!r}, as in {{'kind': {kind!r}, {name!r}: ...}}")
        if self.weights is not None and (len(self.weights) != len(self.values or ()) or not any(self.weights)):
            raise ValueError("weights must have one entry for each of the values, not all of them zero")
        if self.values is not None:
            at_most("the number of values", len(self.values), 10**6)
            if not self.values or self.empirical_mean < 1e-12:
                raise ValueError("values must have a positive mean")
            at_most("the variance of values over their squared mean", self.squared_cv, MAX_EVENTS)
        return self

    @property
    def memoryless(self) -> bool:
        return self.kind == "exponential"

    @property
    def empirical_mean(self) -> float:
        return float(np.average(self.values or (1.0,), weights=self.weights))

    @property
    def squared_cv(self) -> float:
        """The variance over the squared mean."""
        if self.values:
            return float(np.average(np.square(self.values), weights=self.weights)) / self.empirical_mean**2 - 1
        return self.cv**2 if self.cv else 0 if self.kind == "deterministic" else 1 / (self.stages or 1)

    def sampler(self) -> Sampler:
        """The constants for `sample`."""
        values = np.array(self.values or (1.0,)) / self.empirical_mean
        shape = math.sqrt(math.log1p(self.cv**2)) if self.cv else float(self.stages or 1)
        return Sampler(list(_KINDS).index(self.kind), shape, values, alias_table(self.weights or np.ones(len(values))))


@kernel
def is_exponential(sampler: Sampler) -> bool:
    """Whether the times have no memory, which often allows a quicker step."""
    return sampler.kind == EXPONENTIAL


@kernel
def sample(sampler: Sampler, streams: Streams, stream: int) -> float:
    """A draw with mean 1."""
    if is_exponential(sampler):
        return exponential(streams, stream)
    if sampler.kind == EMPIRICAL:
        return sampler.values[pick(sampler.table, 0, streams, stream)]
    if sampler.kind == ERLANG:
        total = 0.0
        for _ in range(int(sampler.shape)):
            total += exponential(streams, stream)
        return total / sampler.shape
    if sampler.kind == LOGNORMAL:
        normal = math.sqrt(2 * exponential(streams, stream)) * math.cos(2 * math.pi * uniform(streams, stream))
        return math.exp(sampler.shape * (normal - sampler.shape / 2))
    return 1.0
