"""The set of parameters θ that a policy class allows."""

from collections.abc import Sequence
from functools import cached_property
from operator import le
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import brief, unknown

_SLACK = 1e-9  # Rounding error allowed in the linear constraints.


class ParameterSpace:
    """The points with `low <= θ <= high` and `matrix @ θ <= limits`, and whole numbers where `integer` says.

    Its `len` is the number of parameters. The arguments are kept as attributes, and the arrays are read-only.

    Args:
        low: The least value of each parameter.
        high: The greatest value of each parameter.
        integer: Whether a parameter must be a whole number: one flag for all parameters, or one for each.
        names: A name for each parameter. By default they are "theta_0", "theta_1" and so on.
        matrix: A row for each linear constraint, with a column for each parameter.
        limits: The upper limit of each constraint.
        scale: Tells optimizers how distance is felt. On a "log" scale, 10 is as far from 20 as 100 from 200.

    Attributes:
        integers: For each parameter, whether it is whole.
        integer: Whether all are whole.

    Raises:
        ValueError: If the sizes do not agree, a number is not finite, `low` exceeds `high`, or an integer parameter has
            a bound that is not whole. Also if the scale is unknown, or is "log" with a `low` that is negative, or 0 for
            a real parameter.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        *,
        integer: bool | Sequence[bool] = False,
        names: Sequence[str] | None = None,
        matrix: ArrayLike | None = None,
        limits: ArrayLike | None = None,
        scale: Literal["linear", "log"] = "linear",
    ) -> None:
        self.low, self.high = _frozen("low", low, 1), _frozen("high", high, 1)
        size = len(self.low)
        self.integers, self.scale = _flags(integer, size), scale
        self.integer = bool(np.all(integer))
        self.names = tuple(f"theta_{index}" for index in range(size)) if names is None else tuple(names)
        self.matrix = _frozen("matrix", np.empty((0, size)) if matrix is None else matrix, 2)
        self.limits = _frozen("limits", [] if limits is None else limits, 1)
        if not size == len(self.high) == len(self.names):
            raise ValueError("low, high and names must have one entry for each parameter")
        if self.matrix.shape != (len(self.limits), size):
            raise ValueError(f"matrix must have a row for each of the limits, and {size} columns")
        if (self.low > self.high).any():
            raise ValueError("low must not exceed high")
        if (self.low % 1 + self.high % 1)[self.integers].any():
            raise ValueError("low and high must be whole numbers for an integer parameter")
        if scale not in ("linear", "log"):
            raise ValueError(unknown("scale", scale, ["linear", "log"]))
        if scale == "log" and (self.low + self.integers <= 0).any():
            raise ValueError("a log scale needs low > 0, or low >= 0 for an integer parameter")
        self._bounds = self.low.tolist(), self.high.tolist()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Spaces were once all integer or all real."""
        vars(self).update({"integers": _flags(stored["integer"], len(stored["low"]))} | stored)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        kind = "integer" if self.integer else "mixed" if self.mixed else "real"
        constraints = f", {len(self.limits)} linear constraints" if self.constrained else ""
        return f"ParameterSpace({kind}, low={brief(self.low)}, high={brief(self.high)}{constraints})"

    @property
    def constrained(self) -> bool:
        """Whether there are linear constraints as well as bounds."""
        return len(self.limits) > 0

    @cached_property
    def mixed(self) -> bool:
        """Whether some parameters are whole and others real."""
        return bool(self.integers.any()) and not self.integer

    @cached_property
    def relaxed(self) -> "ParameterSpace":
        """The same set without the demand for whole numbers. Its scale is always linear."""
        return ParameterSpace(self.low, self.high, names=self.names, matrix=self.matrix, limits=self.limits)

    def contains(self, theta: ArrayLike) -> bool:
        """Tell whether a point is in the space.

        Args:
            theta: The point.

        Returns:
            Whether `check` accepts it.
        """
        try:
            self.check(theta)
        except ValueError:
            return False
        return True

    def check(self, theta: ArrayLike) -> Floats:
        """Make sure that a point is in the space.

        Args:
            theta: The point.

        Returns:
            A float copy of it.

        Raises:
            ValueError: If it is not in the space. The message says why.
        """
        point = self._vector(theta)
        # Lists beat numpy on a few parameters, and optimizers come here for every block that they run.
        values, (low, high) = point.tolist(), self._bounds
        if not (all(map(le, low, values)) and all(map(le, values, high))):
            at = int(np.argmin((self.low <= point) & (point <= self.high)))
            raise ValueError(
                f"theta[{at}] ({self.names[at]}) is {values[at]:.12g}, out of bounds [{low[at]:g}, {high[at]:g}]"
            )
        if self.integer and not all(map(float.is_integer, values)):
            raise ValueError(f"theta must hold whole numbers, not {brief(point)}")
        if self.mixed and (broken := point % 1 * self.integers).any():
            at = int(np.argmax(broken))
            raise ValueError(f"theta[{at}] ({self.names[at]}) must be a whole number, not {values[at]:.12g}")
        if self.constrained and not self._fits(point):
            row = int(np.argmax(self.matrix @ point - self.limits))
            raise ValueError(
                f"theta breaks the constraint {brief(self.matrix[row])} @ theta <= {self.limits[row]:g}; "
                "space.project(theta) gives the nearest feasible point"
            )
        return point

    def project(self, x: ArrayLike) -> Array:
        """Find the point of the space that is nearest to any other.

        Args:
            x: A number for each parameter.

        Returns:
            The nearest point. It is an integer array if the space is integer.

        Raises:
            ValueError: If `x` has the wrong length or is not finite, or no point meets the constraints.
        """
        point = self._vector(x)
        if not np.isfinite(point).all():
            raise ValueError(f"cannot project {brief(point)}: it is not finite")
        nearest = np.minimum(np.maximum(self.rounded(point), self.low), self.high)
        if self.constrained and not self._fits(nearest):
            from admission_envs.core import programs  # scipy takes long to import.

            if self.integer:
                nearest = programs.nearest_integer(self, point, self.relaxed.project(point))
            elif self.mixed:
                nearest = self._nearest_with(programs.nearest_mixed(self, point, self.relaxed.project(point)), point)
            else:
                nearest = programs.nearest(self, point, self.contains)
        return nearest.astype(np.int64) if self.integer else nearest

    def rounded(self, x: Floats) -> Floats:
        """Round the integer parameters, without regard to bounds or constraints.

        Args:
            x: A point, or a table with a row for each point.

        Returns:
            The same, as floats, with its integer parameters rounded.
        """
        return np.rint(x) if self.integer else np.where(self.integers, np.rint(x), x) if self.mixed else x

    def to_unit(self, theta: ArrayLike) -> Floats:
        """Map the bounds to the unit cube, following the space's scale.

        Args:
            theta: A point within the bounds, or a table with a row for each point.

        Returns:
            Coordinates in [0, 1], where 0 is `low` and 1 is `high`.
        """
        low, high = self._warp(self.low), self._warp(self.high)
        return (self._warp(np.asarray(theta, float)) - low) / np.where(high > low, high - low, 1)

    def from_unit(self, unit: ArrayLike) -> Floats:
        """Map the unit cube to the bounds. This is the inverse of `to_unit`.

        Args:
            unit: Coordinates, rows of them, or one number for all. They are clipped to [0, 1].

        Returns:
            A point within the bounds, or rows of them. `project` makes a point feasible.
        """
        low, high = self._warp(self.low), self._warp(self.high)
        warped = low + np.clip(unit, 0, 1) * (high - low)
        return np.clip(np.exp(warped) - self.integers if self.scale == "log" else warped, self.low, self.high)

    def _nearest_with(self, fixed: Floats, x: Floats) -> Floats:
        """The point nearest to `x` among those that have the integer parameters of `fixed`."""
        real = ~self.integers
        limits = self.limits - self.matrix[:, ~real] @ fixed[~real]
        rest = ParameterSpace(self.low[real], self.high[real], matrix=self.matrix[:, real], limits=limits)
        point = fixed.copy()
        point[real] = rest.project(x[real])
        return point

    def _warp(self, values: Floats) -> Floats:
        return np.log(values + self.integers) if self.scale == "log" else values

    def _fits(self, point: Floats) -> bool:
        return bool((self.matrix @ point <= self._lenient_limits).all())

    @cached_property
    def _lenient_limits(self) -> Floats:
        """With room for rounding error, which is less in a row whose terms are all tiny."""
        sizes = abs(self.matrix) @ np.maximum(abs(self.low), abs(self.high))
        return self.limits + _SLACK * (np.where(sizes > 0, np.minimum(sizes, 1), 1) + abs(self.limits))

    def _vector(self, theta: ArrayLike) -> Floats:
        try:
            point = np.array(theta, dtype=float, ndmin=1)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"theta must be a list of {len(self)} numbers, not {brief(theta)}") from None
        if point.shape != self.low.shape:
            found = len(point) if point.ndim == 1 else f"shape {point.shape}"
            raise ValueError(f"theta must have length {len(self)}, not {found}")
        return point


def _flags(integer: Any, size: int) -> Array:
    flags = np.asarray(integer)
    if flags.shape not in ((), (size,)) or not set(flags.flat) <= {True, False, None}:
        raise ValueError(f"integer must be True, False or a list of {size} of them, not {brief(integer)}")
    return np.broadcast_to(flags.astype(bool), size)


def _frozen(name: str, values: ArrayLike, dimensions: int) -> Floats:
    array = np.array(values, dtype=float, ndmin=dimensions)
    if array.ndim != dimensions or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a {'list' if dimensions == 1 else 'table'} of finite numbers")
    array.flags.writeable = False
    return array
