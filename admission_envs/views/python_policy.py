"""A user's function from observation to action, with its answers checked."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from admission_envs.core.actions import Actions
from admission_envs.core.arrays import Array, Floats
from admission_envs.core.errors import brief

_LEAST_REPEATS, _MOST_REPEATS, _SECONDS_TO_REPEAT = 2, 200, 0.25


class PythonPolicy:
    """It answers with actions or, where they are `Discrete`, with a row of floats: the probability of each."""

    def __init__(self, function: Callable[[Any], Any], batched: bool, actions: Actions, seed: int | None = 0) -> None:
        if not callable(function):
            raise ValueError(f"policy must be a function of the observation, not {brief(function)}")
        self.batched, self._function, self._actions = batched, function, actions
        self.is_random = False  # Whether an action has been drawn from probabilities other than 0 and 1.
        self._rng = np.random.default_rng(seed).spawn(1)[0]

    def actions(self, observations: Array) -> Array:
        """A row for each observation, drawn at random if the answers are probabilities."""
        answers, are_chances = self._answers(observations)
        if not are_chances:
            return answers
        self.is_random |= bool((answers.max(axis=1) < 1).any())
        passed = answers.cumsum(axis=1)[:, :-1] <= self._rng.random((len(answers), 1))
        return passed.sum(axis=1, keepdims=True).astype(np.float32)

    def table(self, observations: Array) -> tuple[Floats, bool]:
        """The answers, and whether they are probabilities. A function that gives others when asked again is refused."""
        answers, are_chances = self._answers(observations)
        deadline = time.perf_counter() + _SECONDS_TO_REPEAT
        for repeat in range(_MOST_REPEATS):
            if repeat >= _LEAST_REPEATS and time.perf_counter() > deadline:
                break
            again = self._answers(observations)[0]
            if again.shape != answers.shape or not np.allclose(again, answers, rtol=0, atol=1e-6):
                raise ValueError(
                    "the policy is random: it answered the same observation in two ways. Make it deterministic, as "
                    "predict(..., deterministic=True) does, or return each action's probability, or use evaluate_policy"
                )
        return answers.astype(float), are_chances

    def _answers(self, observations: Array) -> tuple[Array, bool]:
        shown = np.array(observations, np.float32)  # A copy, which the function may keep or change.
        answers = self._function(shown) if self.batched else [self._function(row) for row in shown]
        if self._are_chances(answers, len(shown)):
            return _checked_chances(np.asarray(answers, float)), True
        try:
            return self._actions.check(answers, (len(shown),)), False
        except ValueError:
            if self.batched:
                raise
            return np.concatenate([self._actions.check(answer) for answer in answers]), False

    def _are_chances(self, answers: Any, rows: int) -> bool:
        space = self._actions.space
        try:
            return isinstance(space, spaces.Discrete) and np.shape(answers) == (rows, space.n)
        except ValueError:  # Rows of unequal lengths.
            return False


def _checked_chances(chances: Floats) -> Floats:
    sound = (chances >= 0).all(axis=1) & (abs(chances.sum(axis=1) - 1) < 1e-4)
    if not sound.all():
        raise ValueError(f"action probabilities must be at least 0 and sum to 1, not {brief(chances[sound.argmin()])}")
    return chances / chances.sum(axis=1, keepdims=True)
