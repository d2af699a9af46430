"""A model of one's own. With this file importable, its id is "token_bucket:TokenBucket-v0"."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from pydantic import Field

from admission_envs import ParameterSpace, register
from admission_envs.modelling import Feature, Model, PolicyClass, exponential, kernel, streams, uniform


class System(NamedTuple):  # Constants
    refill: float
    size: float
    urgent_share: float


@dataclass
class State:  # Variables
    streams: np.ndarray
    tokens: float = 0
    urgent: int = 0


@kernel
def reset(system: System, state: State) -> None:
    state.tokens = system.size


@kernel
def step(system: System, state: State, action: np.ndarray) -> float:
    served = action[0] > 0 and state.tokens >= 1
    cost = 0.0 if served else 10.0 if state.urgent else 1.0
    # The same draws whatever the action, so that paths with one seed meet the same traffic.
    state.tokens = min(state.tokens - served + system.refill * exponential(state.streams, 0), system.size)
    state.urgent = uniform(state.streams, 0) < system.urgent_share
    return cost


@kernel
def observe(system: System, state: State, observation: np.ndarray) -> None:
    observation[0], observation[1] = state.tokens, state.urgent


@kernel
def reserve(system: System, theta: np.ndarray, observation: np.ndarray, action: np.ndarray) -> None:
    action[0] = observation[1] > 0 or observation[0] >= 1 + theta[0]


class TokenBucket(Model):
    """Each request takes a token or is refused. Refusing an urgent one costs 10, and any other 1."""

    refill: float = Field(0.6, gt=0, le=100, description="Tokens that come in a mean gap between requests.")
    size: float = Field(10, ge=1, le=1e6, description="The most tokens.")
    urgent_share: float = Field(0.4, ge=0, le=1, description="The share of requests that are urgent.")

    policy_names = ("reserve",)
    reset, step, observe = staticmethod(reset), staticmethod(step), staticmethod(observe)

    def system(self) -> System:
        return System(self.refill, self.size, self.urgent_share)

    def state(self) -> State:
        return State(streams(1))

    def features(self) -> list[Feature]:
        return [Feature("tokens", high=self.size), Feature("urgent", high=1, category=True)]

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(2)

    def policy_class(self, name: str) -> PolicyClass:
        return PolicyClass(reserve, ParameterSpace([0], [self.size], names=["tokens kept back"]), start=[0])

    def gauges(self, state: State) -> dict[str, float]:
        return {"tokens": state.tokens}


register("TokenBucket-v0", TokenBucket)
