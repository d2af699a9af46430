"""A conformance check for authors to run on their own model."""

from typing import Any

import numpy as np

from admission_envs.registry import make_problem, model_class
from admission_envs.views.env import ModelEnv

STEPS = 500


def check_model(env_id: str, /, **settings: Any) -> None:
    """Check that a model keeps the rules, under each policy class and under random actions.

    Observations and the policies' actions must lie in their spaces, costs must be finite, and one seed must give
    the same costs on the Env as on a sample path.

    Args:
        env_id: The id under which the model is registered.
        **settings: The settings to check it with.

    Raises:
        AssertionError: If the model breaks a rule. The message says which.
        ValueError: If the id is unknown, a setting is unknown or not valid, or a kernel does not compile.
    """
    for name in model_class(env_id).policy_names:
        problem = make_problem(env_id, policy=name, **settings)
        env, policy, costs = ModelEnv(problem.engine), problem.policy(problem.start), []
        features = problem.engine.features
        highs = np.array([feature.high for feature in features], np.float32)
        observation, _ = env.reset(seed=0)
        env.action_space.seed(0)
        for step in range(2 * STEPS):
            inside = (observation >= 0) & (observation <= highs)
            feature, value = features[inside.argmin()], observation[inside.argmin()]
            _require(inside.all(), f"{feature.name!r} is {value}, outside [0, {feature.high}]")
            action = policy(observation) if step < STEPS else env.action_space.sample()
            _require(env.action_space.contains(action), f"policy {name!r} chose {action}, outside {env.action_space}")
            observation, reward, *_ = env.step(action)
            _require(np.isfinite(reward), f"step {step} costs {-reward}")
            costs.append(-reward)
        repeats = np.array_equal(costs[:STEPS], problem.simulate(0).costs(problem.start, STEPS))
        _require(repeats, "one seed gives two results; draw only from the state's streams")


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)
