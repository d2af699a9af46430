"""A model bound to its compiled loops. Every view runs on one of these."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from admission_envs.compiler import loops
from admission_envs.compiler.jit import compiled
from admission_envs.compiler.recall import new_recall
from admission_envs.compiler.restore import Stored, for_storing, restore
from admission_envs.compiler.state import Layout
from admission_envs.core.actions import Actions
from admission_envs.core.arrays import Array
from admission_envs.core.kernels import Kernel, kernel
from admission_envs.core.model import Model, space_of
from admission_envs.core.pace import Pace

NO_COSTS = np.empty(0)


@dataclass
class _NoMemory:
    unused: int = 0


class Engine:
    """Holds no state: states live in `rows`, which the views own. Loops compile at first use."""

    def __init__(self, model: Model, policy: str | None = None) -> None:
        self.model, self.policy_name = model, model.policy_name(policy)
        self.system = model.system()
        for name, value in self.system._asdict().items():
            if not isinstance(value, int | float | np.generic | np.ndarray | tuple):
                raise ValueError(
                    f"the system's {name} is a {type(value).__name__}; kernels take numbers and numpy arrays"
                )
        self.layout = Layout(model.state())
        self.policy_class = model.policy_class(self.policy_name)
        sight, memory = self.policy_class.sight, self.policy_class.memory
        self.features, self._observe = sight or (model.features(), model.observe)
        self.observation_space = space_of(self.features) if sight else model.observation_space()
        self.has_memory, self.memory_layout = memory is not None, Layout(_NoMemory() if memory is None else memory)
        self.actions = Actions(model.action_space())
        self.pace = Pace()
        self._kind = self.layout.numba_type
        self._iterators: dict[object, Kernel] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.model, self.policy_name)

    def __deepcopy__(self, memo: Any) -> "Engine":
        return self

    def changed(self, settings: dict[str, Any]) -> "Engine":
        """An engine with other settings that can carry on from this one's states."""
        other = Engine(self.model.changed(settings), self.policy_name)
        if other._structure() != self._structure():
            raise ValueError(
                f"cannot change {', '.join(settings)} on a running path, because the system's size or spaces "
                "would change; rates and costs can, in lists of the same lengths"
            )
        return other

    def _structure(self) -> tuple[Any, ...]:
        spaces = self.observation_space, self.actions.space, self.policy_class.space.names
        return self.layout.dtype, self.memory_layout.dtype, spaces, self.model.structure()

    def observations(self, lanes: int) -> Array:
        return np.zeros((lanes, *self.observation_space.shape), np.float32)

    def start(self, generators: Sequence[np.random.Generator]) -> tuple[Array, Array]:
        """Fresh rows, one seeded from each generator, and their observations."""
        rows, observations = self.layout.blank(len(generators)), self.observations(len(generators))
        streams = self.layout.field(rows, "streams")
        streams[:] = [generator.bit_generator.random_raw(streams.shape[1]) for generator in generators]
        self._start(self.system, rows, observations)
        return rows, observations

    def look(self, rows: Array) -> Array:
        """The observations of these rows."""
        observations = self.observations(len(rows))
        self._look(self.system, rows, observations)
        return observations

    def for_storing(self, rows: Array) -> Stored:
        return for_storing(self.model, self.layout, rows)

    def restore(self, stored: Stored) -> Array:
        """Rows from what `for_storing` gave, perhaps in an earlier version of the model."""
        return restore(self.model, self.layout, stored)

    def metrics(self, before: Array, after: Array, steps: int) -> dict[str, Any]:
        """The model's metrics over all lanes, each of which took `steps` steps from one row to the other."""
        metrics = self.model.metrics(self.layout.growth(before, after), steps * len(after))
        return {name: np.asarray(value).tolist() for name, value in metrics.items()}

    def masks(self, observations: Array) -> Array:
        """For each observation, which actions are worth choosing. Those of a `MultiDiscrete` stand end to end."""
        masks = np.ones((len(observations), int((self.actions.bounds[1] + 1).sum())), bool)
        self.model.mask_actions(observations, masks)
        return masks

    @cached_property
    def _start(self) -> Kernel:
        loop = loops.starting(self._kind, self.model.reset, self._observe)
        return compiled(loop, self.system, self.layout.blank(1), self.observations(1))

    @cached_property
    def _look(self) -> Kernel:
        loop = loops.looking(self._kind, self._observe)
        return compiled(loop, self.system, self.layout.blank(1), self.observations(1))

    @cached_property
    def advance(self) -> Kernel:
        loop, table = loops.stepping(self._kind, self.model.step, self._observe), self.observations(1)
        return compiled(loop, self.system, self.layout.blank(1), table, table, table, NO_COSTS)

    @cached_property
    def decide(self) -> Kernel:
        loop, table = loops.acting(self.memory_layout.numba_type, self._act), self.observations(1)
        return compiled(loop, self.system, NO_COSTS, table, table, self.memory_layout.blank(1))

    @cached_property
    def roll(self) -> Kernel:
        return compiled(loops.rolling(*self._policy_kernels()), *self._path_examples(), NO_COSTS, 0.0)

    @cached_property
    def probe(self) -> Kernel:
        probe = self.policy_class.probe
        assert probe is not None
        memory = probe.memory(self.model.state, np.array(self.policy_class.start, float), 1)
        loop = loops.probing(*self._policy_kernels(), probe.watch)
        return compiled(loop, *self._path_examples(), memory, True, 0.0)

    @cached_property
    def follow(self) -> Kernel:
        loop, table = loops.recalling(self._kind, self.model.step, self._observe), self.observations(1)
        recall = new_recall(table, self.actions.size)
        return compiled(loop, self.system, self.layout.blank(1), table, table, recall, 0, recall.counts, NO_COSTS)

    def iterator(self, update: Kernel, *arguments: Any) -> Kernel:
        """The loop that alternates paths with `update`, for arguments like these."""
        if update not in self._iterators:
            roll = kernel(loops.rolling(*self._policy_kernels()))
            self._iterators[update] = compiled(loops.iterating(roll, update), self.system, *arguments)
        return self._iterators[update]

    def gatherer(self, choose: Kernel, learn: Kernel, *arguments: Any) -> Kernel:
        """The loop in which an agent's kernels act and learn, for arguments like these."""
        if (choose, learn) not in self._iterators:
            loop = loops.experiencing(self._kind, self.model.step, self._observe, choose, learn)
            self._iterators[choose, learn] = compiled(loop, self.system, *arguments)
        return self._iterators[choose, learn]

    @cached_property
    def _act(self) -> Kernel:
        return self.policy_class.act if self.has_memory else loops.forgetful(self.policy_class.act)

    def _policy_kernels(self) -> tuple[Any, Any, Kernel, Kernel, Kernel]:
        return self._kind, self.memory_layout.numba_type, self.model.step, self._observe, self._act

    def _path_examples(self) -> tuple[Any, ...]:
        vector = self.observations(1)[0]
        return self.system, self.layout.blank(1)[0], self.memory_layout.blank(1)[0], vector, vector, NO_COSTS, 1
