"""A model as a finite Markov decision process."""

from dataclasses import dataclass
from typing import Any

from admission_envs.core.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class MDP:
    """The process whose least mean cost a step is `problem.lower_bound()`.

    Each state has a row of `states`, whose columns `state_names` names, and the row of `observations` that the Env
    shows in it. Where a phase is hidden, several states share an observation. Under `actions[a]`, which is as the Env
    takes it, state s costs `costs[s, a]` on average, and leads to state t with probability `transitions[a][s, t]`,
    a sparse matrix.

    `optimal_actions[s]` is an index into `actions`, and attains `average_cost`. `relative_values` is 0 in the first
    state, and solves h + average_cost = min over a of (costs[:, a] + transitions[a] @ h).

    A transition is a step of the Env, unless the process is `uniformized`. It is then one tick of a fast clock, which
    keeps a large matrix sparse. Every policy has the same mean cost either way.
    """

    states: Array
    state_names: tuple[str, ...]
    observations: Array
    actions: Array
    transitions: tuple[Any, ...]
    costs: Floats
    optimal_actions: Array
    relative_values: Floats
    average_cost: float
    uniformized: bool = False

    def __repr__(self) -> str:
        return f"<MDP of {len(self.states):,} states and {len(self.actions)} actions, best {self.average_cost:.6g}>"
