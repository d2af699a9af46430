"""The env wrapper of the RL Zoo's hyperparameter file."""

from typing import Any

import gymnasium as gym

from admission_envs import preprocess
from admission_envs.core.errors import whole


def zoo_wrapper(env: gym.Env[Any, Any], episode_steps: int = 4000) -> gym.Env[Any, Any]:
    """`preprocess`, on long episodes that carry on from each other.

    The zoo gives a file's `env_kwargs` to its training envs alone. It would pick its best model on short episodes that
    start empty, where admitting everything looks good.
    """
    env.set_wrapper_attr("continuing", True)
    env.set_wrapper_attr("_max_episode_steps", whole("episode_steps", episode_steps))
    return preprocess(env)
