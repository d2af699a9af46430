"""The built-in agents and their tuned settings. Reading them does not import torch."""

import inspect
import tomllib
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

from admission_envs.core.errors import unknown
from optimizers.options import validated

ACTION_SPACES = {
    "ppo": ("Discrete", "MultiDiscrete", "Box"),
    "a2c": ("Discrete", "MultiDiscrete", "Box"),
    "dqn": ("Discrete",),
    "sac": ("Box",),
}
TORCH_FREE = {"lspi": "baselines.rl.lspi:lspi", "differential-q": "baselines.rl.differential_q:differential_q"}
AGENTS = (*ACTION_SPACES, *TORCH_FREE)


def require_rl(agent: str) -> None:
    if agent not in TORCH_FREE and find_spec("stable_baselines3") is None:
        raise ImportError(f"{agent!r} needs Stable-Baselines3; install the rl extra: pip install '.[rl]'")


def checked_options(agent: str, env_id: str, options: dict[str, Any]) -> dict[str, Any]:
    """All that a run of the agent is given."""
    if agent in TORCH_FREE:
        function = resolve_name(TORCH_FREE[agent])
        known = list(inspect.signature(function).parameters)[1:]
        if strangers := set(options) - set(known):
            raise ValueError(f"method {agent!r}: {unknown('option', min(strangers), known)}")
        return validated(agent, function, options)
    if options:
        resolve_name("baselines.rl.sb3:check_options")(agent, options)
    return tuned(agent, env_id) | options


def tuned(agent: str, env_id: str) -> dict[str, Any]:
    """The agent's general settings, overridden by those tuned for the environment."""
    table = _tables()[agent]
    return table["default"] | table.get(env_id, {})


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("tuned.toml").read_text(encoding="utf-8"))
