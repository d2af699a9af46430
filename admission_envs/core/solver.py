"""What an exact solver is."""

from collections.abc import Callable

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP


class Solver:
    """Exact answers for one problem. A subclass overrides those that it has."""

    def __init__(self, reason: str = "this model has no exact solver for it") -> None:
        self.reason = reason

    def cost(self, theta: Floats) -> float:
        raise NoExactSolution(f"no exact cost: {self.reason}")

    def optimum(self) -> Floats:
        raise NoExactSolution(f"no exact optimum: {self.reason}")

    def lower_bound(self) -> float:
        raise NoExactSolution(f"no bound over all policies: {self.reason}")

    def mdp(self) -> MDP:
        raise NoExactSolution(f"no finite decision process: {self.reason}")

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        """`policy` maps rows of observations to rows of checked actions."""
        raise NoExactSolution(f"no exact cost for an arbitrary policy: {self.reason}")

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        """`policy` maps rows of observations to rows of the probability of each action."""
        raise NoExactSolution(f"no exact cost for a random policy: {self.reason}")
