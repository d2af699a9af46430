"""What a model of your own is written with. docs/adding-a-model.md walks through one."""

from admission_envs.core.distributions import Distribution, sample
from admission_envs.core.kernels import kernel
from admission_envs.core.model import Feature, Model, PolicyClass, from_action, to_action, unit_box
from admission_envs.core.solver import Solver
from admission_envs.core.streams import exponential, streams, uniform
from admission_envs.testing import check_model

__all__ = [
    "Distribution",
    "Feature",
    "Model",
    "PolicyClass",
    "Solver",
    "check_model",
    "exponential",
    "from_action",
    "kernel",
    "sample",
    "streams",
    "to_action",
    "uniform",
    "unit_box",
]
