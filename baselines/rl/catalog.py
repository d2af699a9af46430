"""The built-in agents and their tuned settings. Reading them does not import torch."""

import tomllib
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

ACTION_SPACES = {
    "ppo": ("Discrete", "MultiDiscrete", "Box"),
    "a2c": ("Discrete", "MultiDiscrete", "Box"),
    "dqn": ("Discrete",),
    "sac": ("Box",),
}
AGENTS = tuple(ACTION_SPACES)


def require_rl(agent: str) -> None:
    if find_spec("stable_baselines3") is None:
        raise ImportError(f"{agent!r} needs Stable-Baselines3; install the rl extra: pip install '.[rl]'")


def tuned(agent: str, env_id: str) -> dict[str, Any]:
    """The agent's general settings, overridden by those tuned for the environment."""
    table = _tables()[agent]
    return table["default"] | table.get(env_id, {})


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("tuned.toml").read_text(encoding="utf-8"))
