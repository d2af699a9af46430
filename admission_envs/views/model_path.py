"""A model's sample paths, run by its compiled loops."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from admission_envs.compiler.engine import NO_COSTS, Engine
from admission_envs.compiler.restore import restore_memory
from admission_envs.core.arrays import Array, Floats, Ints
from admission_envs.core.errors import whole
from admission_envs.core.kernels import Kernel
from admission_envs.core.path import SamplePath, Sensitivity


def _apart(vector: Array) -> Array:
    """A copy that shares no cache line with other data, which a path in another thread might be writing."""
    margin = 128 // vector.itemsize
    copy = np.empty(len(vector) + 2 * margin, vector.dtype)[margin:-margin]
    copy[:] = vector
    return copy


class Actor(NamedTuple):
    """The kernels `choose(mind, observation)`, which returns an action, and `learn(mind, action, cost, next)`."""

    choose: Kernel
    learn: Kernel
    mind: Any  # A NamedTuple of numbers and arrays, of the same types at every call.


class Experience(NamedTuple):
    observations: Array  # One more than there are steps.
    actions: Ints
    costs: Floats

    @classmethod
    def joined(cls, parts: list["Experience"]) -> "Experience":
        if len(parts) == 1:
            return parts[0]
        observations, actions, costs = zip(*parts, strict=True)
        seen = [*(each[:-1] for each in observations), observations[-1][-1:]]
        return cls(np.concatenate(seen), np.concatenate(actions), np.concatenate(costs))


class ModelPath(SamplePath):
    """A sample path of a registered model. It can be copied and pickled, and a copy goes on from the same state."""

    def __init__(self, engine: Engine, generator: np.random.Generator) -> None:
        super().__init__(engine.policy_class.space)
        self.engine = engine
        rows, observations = engine.start([generator])
        self._hold(rows[0], observations[0], engine.memory_layout.blank(1)[0])

    def _hold(self, row: Array, observation: Array, memory_row: Array) -> None:
        self.row, self.observation, self.memory_row = _apart(row), _apart(observation), _apart(memory_row)
        self.as_lane = self.row[None], self.observation[None]  # For the loops that take many.
        action = _apart(np.zeros(self.engine.actions.size, np.float32))
        self._arrays = self.row, self.memory_row, self.observation, action

    def __copy__(self) -> Self:
        """A path that goes on from the same state, on its own."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._hold(self.row, self.observation, self.memory_row)
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        stored = {name: value for name, value in vars(self).items() if name not in ("as_lane", "_arrays", "memory_row")}
        if self.engine.has_memory:
            stored["memory_row"] = self.engine.memory_layout.by_name(self.memory_row[None])
        return stored | {"row": self.engine.for_storing(self.row[None])}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        engine = self.engine
        self.space = engine.policy_class.space
        rows = engine.restore(stored["row"])
        same_features = stored["observation"].shape == engine.observation_space.shape
        memory = engine.memory_layout
        memory_rows = restore_memory(memory, stored["memory_row"]) if "memory_row" in stored else memory.blank(1)
        self._hold(rows[0], stored["observation"] if same_features else engine.look(rows)[0], memory_rows[0])

    def state(self) -> Any:
        return self.engine.layout.unpack(self.row)

    def memory(self) -> Any:
        """Look at what the policy remembers.

        Returns:
            A copy of the policy class's memory as it is now, or None if it has none.
        """
        return self.engine.memory_layout.unpack(self.memory_row) if self.engine.has_memory else None

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        engine, total = self.engine, 0.0
        if costs is None:
            costs = NO_COSTS
        if steps <= engine.pace.steps:
            return engine.roll(engine.system, *self._arrays, theta, steps, costs, total)
        for piece in engine.pace.pieces(steps):
            total = engine.roll(engine.system, *self._arrays, theta, piece, costs, total)
            costs = costs[piece:]
        return total

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        engine, probe = self.engine, self.engine.policy_class.probe
        if probe is None:
            return super().sensitivity(theta, steps)
        if cycle and not probe.regenerates:
            raise ValueError("this problem has no regeneration cycles; leave out cycle=True")
        point, steps = self.space.check(theta), whole("steps", steps, most=10**9)
        memory = probe.memory(self.state, point, steps)
        total, done, cycle = 0.0, 0, bool(cycle)
        for piece in engine.pace.pieces(steps):
            total, taken, stopped = engine.probe(engine.system, *self._arrays, point, piece, memory, cycle, total)
            done += taken
            if stopped:
                break
        self.steps += done
        return Sensitivity(total / done, *probe.slopes(memory, done), done)

    def take(self, action: Any) -> float:
        """The cost of one step under an action of the Env."""
        engine, (states, observations), reward = self.engine, self.as_lane, np.zeros(1)
        row = engine.actions.convert(action)
        if not engine.advance(engine.system, states, row, engine.actions.bounds, observations, reward):
            raise engine.actions.refusal(action)
        self.steps += 1
        return -reward.item()

    def experience(self, actor: Actor, steps: int) -> Experience:
        """The next steps, under an agent that acts in compiled code. The actions must be `Discrete`."""
        engine = self.engine
        if not isinstance(engine.actions.space, spaces.Discrete):
            raise ValueError("an agent's kernels can choose only among Discrete actions")
        seen, choices, costs = engine.observations(steps + 1), np.empty(steps, np.int64), np.empty(steps)
        fixed, done = (self.row, np.zeros(1, np.float32), actor.mind, int(engine.actions.space.n) - 1), 0
        gather = engine.gatherer(actor.choose, actor.learn, *fixed, seen, choices, costs)
        for piece in engine.pace.pieces(steps):
            gather(engine.system, *fixed, seen[done:], choices[done:], costs[done : done + piece])
            done += piece
        self.observation[:], self.steps = seen[-1], self.steps + steps
        return Experience(seen, choices, costs)

    def change(self, **settings: Any) -> None:
        self.engine = self.engine.changed(settings)
        self.space = self.engine.policy_class.space

    def start_metrics(self) -> Callable[[], dict[str, Any]]:
        before, first = self.row[None].copy(), self.steps
        return lambda: self.engine.metrics(before, self.row[None], self.steps - first)


class ChangingPath(ModelPath):
    """Passes from one engine to another after a set number of steps."""

    def __init__(self, first: Engine, later: Engine, after: int, generator: np.random.Generator) -> None:
        super().__init__(first, generator)
        self._later, self._left = later, after

    def _advance(self, theta: Floats, steps: int, costs: Floats | None) -> float:
        early = min(steps, self._left)
        total = super()._advance(theta, early, costs)
        self._count_down(early)
        return total + super()._advance(theta, steps - early, None if costs is None else costs[early:])

    def sensitivity(self, theta: ArrayLike, steps: int, *, cycle: bool = False) -> Sensitivity:
        result = super().sensitivity(theta, steps, cycle=cycle)  # A probe's block is not split.
        self._count_down(min(result.steps, self._left))
        return result

    def _count_down(self, steps: int) -> None:
        self._left -= steps
        if steps and not self._left:
            self.engine = self._later
