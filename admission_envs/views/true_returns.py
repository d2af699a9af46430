"""Letting the tools that judge a policy see true costs, through a wrapper that centres rewards for learning.

Centred rewards sum to about zero under any policy, so a tool that adds them up ranks policies by noise, or worse.
Those tools stand outside the wrapper, and offer no way to be told, so the wrapper has to recognise them.
"""

import inspect
from typing import Any

_EVALUATORS = ("stable_baselines3.common.evaluation", "sb3_contrib.common.maskable.evaluation")
_DEPTH = 24  # Calls, through a vector env and its wrappers.


def is_being_evaluated() -> bool:
    """Whether this step was asked for by Stable-Baselines3's `evaluate_policy`, which `EvalCallback` calls too."""
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__") in _EVALUATORS:
            return True
        frame = frame.f_back
    return False


class LastInfo(dict[str, Any]):
    """The info of an episode's last step. The return that a monitor writes into it is replaced by the true one.

    `Monitor`, `VecMonitor` and `RecordEpisodeStatistics` all write `info["episode"] = {"r": ...}`, which logs read.
    """

    def __init__(self, info: dict[str, Any], true_return: Any) -> None:
        super().__init__(info)
        self.true_return = true_return

    def __setitem__(self, key: str, value: Any) -> None:
        is_summary = key == "episode" and isinstance(value, dict) and "r" in value
        super().__setitem__(key, value | {"r": self.true_return} if is_summary else value)

    def copy(self) -> "LastInfo":
        return LastInfo(self, self.true_return)

    def __reduce__(self) -> tuple[Any, ...]:
        return LastInfo, (dict(self), self.true_return)
