"""A newcomer's mistakes in a model of their own each get one line."""

import sys
from pathlib import Path

import gymnasium as gym
import pytest

from admission_envs import registry
from admission_envs.modelling import check_model
from tests.cases import each_env

EXAMPLE = (Path(__file__).parents[2] / "examples" / "token_bucket.py").read_text(encoding="utf-8")


@each_env
def test_the_built_in_models_conform(env_id):
    check_model(env_id)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("@kernel\ndef reset", "def reset", "reset needs the @kernel decorator"),
        ("staticmethod(reset)", "reset", "wrap reset in staticmethod"),
        ("    state.tokens = system.size", "    state.tokens = np.zeros(3).sum()", "it allocates"),
        (
            "    state.tokens = system.size",
            "    state.tokens = state.token",
            r"Unknown attribute 'token' \(.*mistaken.py, line",
        ),
        ("    return cost", "", "step must return the cost"),
        ("System(self.refill,", "System([self.refill],", "refill is a list"),
        ("high=self.size", "high=1", r"'tokens' is 10.0, outside \[0, 1\]"),
        (
            "action[0] = observation[1] > 0 or observation[0] >= 1 + theta[0]",
            "action[0] = 3",
            "policy 'reserve' chose 3",
        ),
        ("uniform(state.streams, 0)", "np.random.random()", "one seed gives two results"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, old, new, words):
    (tmp_path / "mistaken.py").write_text(EXAMPLE.replace(old, new), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_entries", {})
    try:
        with pytest.raises((ValueError, AssertionError), match=words) as caught:
            check_model("mistaken:TokenBucket-v0")
    finally:
        del sys.modules["mistaken"], gym.registry["TokenBucket-v0"]
    assert "\n" not in str(caught.value)
