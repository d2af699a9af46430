"""The model protocol: what a system must say about itself to get every view."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import unknown
from admission_envs.core.kernels import kernel
from admission_envs.core.settings import Settings
from admission_envs.core.space import ParameterSpace


class Feature(NamedTuple):
    """One entry of the observation, which lies in [0, high].

    A learner is shown a category one-hot, and anything else as asinh((x − centre) / unit).
    """

    name: str
    high: float
    unit: float = 1.0
    centre: float = 0.0
    category: bool = False


class Probe(NamedTuple):
    """Estimates the slopes of J along one path.

    `memory(state, theta, steps)` builds the estimator's arrays; `state()` is where the block starts. The kernel
    `watch(system, state, theta, memory)` runs after each step, and returns whether the path has regenerated.
    `slopes(memory, steps)` gives the slopes to the left and to the right of θ.
    """

    memory: Callable[[Callable[[], Any], Floats, int], Any]
    watch: Callable[..., bool]
    slopes: Callable[[Any, int], tuple[Floats, Floats]]
    regenerates: bool = False


class Sight(NamedTuple):
    """An observation that tells a policy class more than the model's own does, such as each request that has ended.

    The kernel `observe(system, state, observation)` finds the array as it last left it, or else full of zeros.
    """

    features: list[Feature]
    observe: Callable[..., None]


class PolicyClass(NamedTuple):
    """Policies indexed by θ. The kernel `act(system, theta, observation, action)` fills in the action.

    A class with `memory`, a dataclass of ints, floats and arrays as it is at the start, has the kernel
    `act(system, theta, observation, action, memory)`, which may change it. Each path and each policy has its own.
    """

    act: Callable[..., None]
    space: ParameterSpace
    start: ArrayLike
    probe: Probe | None = None
    memory: Any = None
    sight: Sight | None = None


class Model(Settings):
    """A controlled system. Its fields are its settings, and its docstring is its manual.

    The dynamics are three kernels, given as static methods:

    - `reset(system, state)` draws whatever is random at the start;
    - `step(system, state, action)` makes one decision and returns its cost;
    - `observe(system, state, observation)` fills in what the controller can know.
    """

    policy_names: ClassVar[tuple[str, ...]]  # The first is the default.
    reset: ClassVar[Callable[..., None]]
    step: ClassVar[Callable[..., float]]
    observe: ClassVar[Callable[..., None]]

    @abstractmethod
    def system(self) -> Any:
        """The constants that the kernels read: a NamedTuple of numbers and arrays."""

    @abstractmethod
    def state(self) -> Any:
        """The state before `reset`: a dataclass of ints, floats and arrays, one of which is `streams`."""

    @abstractmethod
    def features(self) -> list[Feature]:
        """The entries of the observation."""

    @abstractmethod
    def action_space(self) -> spaces.Space[Any]:
        """`Discrete`, `MultiDiscrete` or `unit_box`. Kernels get an action as a float32 array."""

    @abstractmethod
    def policy_class(self, name: str) -> PolicyClass:
        """The class of one of the `policy_names`."""

    def metrics(self, gained: Any, steps: int) -> dict[str, Any]:
        """Figures other than the cost. `gained` is a state whose fields hold their growth over `steps` steps."""
        return {}

    def mask_actions(self, observations: Array, masks: Array) -> None:
        """Clear `masks[row, action]` where that row of the observations shows that a discrete action cannot work."""

    def gauges(self, state: Any) -> dict[str, float]:
        """What a rendering shows of the state."""
        return {}

    def structure(self) -> object:
        """What a state depends on, beyond its own shape and the spaces. It cannot change on a running path."""
        return None

    def least_restraint(self) -> tuple[str, ArrayLike]:
        """The policy class and the θ that admit everything, or come nearest to it."""
        return self.policy_names[0], self.policy_class(self.policy_names[0]).space.high

    def events_a_step(self) -> float:
        """Roughly how many arrivals, services and the like a step simulates. It limits how long an estimate may run."""
        return 1

    def dearest_event(self) -> float:
        """The most that one rare event, such as a refusal, costs. An estimate allows for those that it has not seen."""
        return 0

    def rarest_visit(self) -> float:
        """The mean steps between visits to the rarest phase of the traffic. An estimate waits for many of them."""
        return 0

    def cycle(self) -> int:
        """The steps after which the traffic repeats, if every path begins at the same place in it."""
        return 0

    def migrate(self, stored: dict[str, Array]) -> dict[str, Array]:
        """A pickled state's fields, each with a row for every lane, as today's state names and shapes them.

        Only a state that does not fit comes here: a field was renamed, removed or reshaped, or `structure` changed.
        """
        return stored

    def unnamed_state(self) -> Any:
        """The `state` as it was under release 0.1.0, whose pickles do not name the fields."""
        return self.state()

    def observation_space(self) -> spaces.Box:
        return space_of(self.features())

    def policy_name(self, name: str | None) -> str:
        """`name` once checked, or the default."""
        if name is not None and name not in self.policy_names:
            raise ValueError(unknown("policy class", name, self.policy_names))
        return name or self.policy_names[0]

    def changed(self, settings: dict[str, Any]) -> Self:
        return self.checked(self.model_dump(exclude_unset=True) | settings)


def space_of(features: list[Feature]) -> spaces.Box:
    # Gymnasium warns of an entry whose bounds are equal, as with a single phase. A half still rounds down to 0.
    high = np.array([feature.high or 0.5 for feature in features], np.float32)
    return spaces.Box(np.zeros_like(high), high)


def unit_box(size: int) -> spaces.Box:
    """Continuous actions, which kernels convert with `to_action` and `from_action`."""
    return spaces.Box(-1, 1, (size,), np.float32)


@kernel
def to_action(value: float, low: float, high: float) -> float:
    """The action in [−1, 1] that stands for a value between `low` and `high`."""
    return min(max((value - low) * (2 / (high - low)) - 1, -1.0), 1.0)


@kernel
def from_action(action: float, low: float, high: float) -> float:
    """The value between `low` and `high` that an action in [−1, 1] stands for."""
    return low + (action + 1.0) * (0.5 * (high - low))
