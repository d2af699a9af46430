"""The env wrapper of the RL Zoo's hyperparameter file."""

from typing import Any

import gymnasium as gym

from admission_envs import preprocess
from admission_envs.core.errors import whole


def zoo_wrapper(env: gym.Env[Any, Any], episode_steps: int = 4000) -> gym.Env[Any, Any]:
    """Apply `preprocess`, on long episodes that carry on from each other. It is for the RL Zoo's `env_wrapper`.

    The zoo gives a file's `env_kwargs` to its training envs alone. It would pick its best model on short episodes that
    start empty, where admitting everything looks good.

    Args:
        env: An env of this package, from `gym.make`. Its episodes are changed in place.
        episode_steps: The length of an episode.

    Returns:
        The wrapped env.

    Raises:
        ValueError: If `episode_steps` is not a whole number from 1, or `preprocess` refuses the env.
    """
    env.set_wrapper_attr("continuing", True)
    env.set_wrapper_attr("_max_episode_steps", whole("episode_steps", episode_steps))
    return preprocess(env)
