import gymnasium as gym
import pytest

import admission_envs


def test_an_id_that_gymnasium_refuses_is_not_listed():
    with pytest.raises(gym.error.Error):
        admission_envs.register("no spaces-v0", model="admission_envs.models.mmpp:MMPPAdmission")
    assert "no spaces-v0" not in admission_envs.env_ids()
