"""Gymnasium environments for admission and flow control, with their exact optima."""

from admission_envs.core.errors import NoExactSolution
from admission_envs.core.preprocess import preprocess
from admission_envs.core.problem import Estimate, Optimum, Problem, SamplePath, Sensitivity
from admission_envs.core.space import ParameterSpace
from admission_envs.registry import env_ids, make_problem, register

__all__ = [
    "Estimate",
    "NoExactSolution",
    "Optimum",
    "ParameterSpace",
    "Problem",
    "SamplePath",
    "Sensitivity",
    "env_ids",
    "make_problem",
    "preprocess",
    "register",
]

register("MMPPAdmission-v0", "admission_envs.models.mmpp:MMPPAdmission", "admission_envs.exact.mmpp:solver")
