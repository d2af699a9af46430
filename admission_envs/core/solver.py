"""What an exact solver is."""

from collections.abc import Callable

from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import NoExactSolution
from admission_envs.core.mdp import MDP


class Solver:
    """Exact answers for one problem. A subclass overrides those that it has.

    Each method that is not overridden raises `NoExactSolution`.

    Args:
        reason: Why an answer is missing, for that error's message.
    """

    def __init__(self, reason: str = "this model has no exact solver for it") -> None:
        self.reason = reason

    def cost(self, theta: Floats) -> float:
        """Work out J(θ), the long-run mean cost a step.

        Args:
            theta: The policy's parameters, already checked.

        Returns:
            The cost.

        Raises:
            NoExactSolution: If the solver cannot work it out.
        """
        raise NoExactSolution(f"no exact cost: {self.reason}")

    def optimum(self) -> Floats:
        """Find the best policy in the policy class.

        Returns:
            Its θ.

        Raises:
            NoExactSolution: If the solver cannot find it.
        """
        raise NoExactSolution(f"no exact optimum: {self.reason}")

    def lower_bound(self) -> float:
        """Work out how well any policy at all could do.

        Returns:
            The least long-run mean cost a step.

        Raises:
            NoExactSolution: If the solver cannot work it out.
        """
        raise NoExactSolution(f"no bound over all policies: {self.reason}")

    def mdp(self) -> MDP:
        """Write the model as a finite Markov decision process.

        Returns:
            The process that `lower_bound` solves, with its solution.

        Raises:
            NoExactSolution: If the solver has no such process.
        """
        raise NoExactSolution(f"no finite decision process: {self.reason}")

    def policy_cost(self, policy: Callable[[Array], Array]) -> float:
        """Work out the cost of any deterministic policy.

        Args:
            policy: Maps rows of observations to rows of checked actions.

        Returns:
            Its long-run mean cost a step.

        Raises:
            NoExactSolution: If the solver cannot work it out.
        """
        raise NoExactSolution(f"no exact cost for an arbitrary policy: {self.reason}")

    def random_policy_cost(self, policy: Callable[[Array], Floats]) -> float:
        """Work out the cost of a policy that chooses at random.

        Args:
            policy: Maps rows of observations to rows of the probability of each action.

        Returns:
            Its long-run mean cost a step.

        Raises:
            NoExactSolution: If the solver cannot work it out.
        """
        raise NoExactSolution(f"no exact cost for a random policy: {self.reason}")
