"""One running system, which cannot be reset, replayed or forked."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, Self

from numpy.typing import ArrayLike

from admission_envs.core.arrays import Floats
from admission_envs.core.errors import whole
from admission_envs.core.path import SamplePath, Sensitivity

Change = tuple[int, dict[str, Any]]  # After so many steps, these settings.


class LivePath(SamplePath):
    """Another path, with changes that come at set steps, and a ledger of the total cost after every `period` steps."""

    def __init__(self, inner: SamplePath, changes: Sequence[Change] = (), period: int | None = None) -> None:
        super().__init__(inner.space)
        self.inner, self.total, self.ledger = inner, 0.0, [(0, 0.0)]
        self._changes, self._period = sorted(changes, key=lambda change: change[0]), period
        self._turn = threading.RLock()

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a live path cannot be pickled, since that would fork the one running system")

    def stretches(self, steps: int) -> Iterator[int]:
        """Sizes that add up to `steps`, and end at each change and each entry of the ledger. `book` each one."""
        while steps:
            ends = [self.inner.steps + steps, *(after for after, _ in self._changes[:1])]
            if self._period:
                ends.append(self.ledger[-1][0] + self._period)
            size = min(ends) - self.inner.steps
            yield size
            steps -= size

    def book(self, cost: float) -> None:
        """Note the total cost of the steps that the inner path has just taken."""
        self.total += cost
        if self._period and self.inner.steps >= self.ledger[-1][0] + self._period:
            self.ledger.append((self.inner.steps, self.total))
        while self._changes and self.inner.steps >= self._changes[0][0]:
            self.change(**self._changes.pop(0)[1])

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        total, done = 0.0, 0
        with self._turn:
            for size in self.stretches(steps):
                if costs is None:
                    cost = size * self.inner.run(theta, size)
                else:
                    costs[done : done + size] = self.inner.costs(theta, size)
                    cost = costs[done : done + size].sum()
                self.book(cost)
                total, done = total + cost, done + size
        return total

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        with self._turn:
            # A probe's block cannot be split, so it ends early at a change.
            room = [after - self.inner.steps for after, _ in self._changes[:1]]
            result = self.inner.sensitivity(theta, min([whole("steps", steps), *room]), cycle=cycle)
            self.book(result.cost * result.steps)
            self.steps += result.steps
        return result

    def change(self, **settings: Any) -> None:
        self.inner.change(**settings)
        self.space = self.inner.space
