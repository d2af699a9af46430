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

for _name, _model, _solver in [
    ("MMPPAdmission", "mmpp", "mmpp:solver"),
    ("SMMPPAdmission", "smmpp", "smmpp:solver"),
    ("ABRFlowControl", "abr", "abr:solver"),
    ("ABRNetwork", "abr_network", None),
    ("CircuitAdmission", "circuit", "circuit:CircuitSolver"),
    ("FrameAdmission", "frame", None),
    ("EMITAdmission", "emit", "emit:solver"),
    ("TunableQueue", "tunable_queue", "tunable:queue_solver"),
    ("FeedbackQueues", "feedback_queues", "tunable:feedback_solver"),
]:
    register(f"{_name}-v0", f"{__name__}.models.{_model}:{_name}", _solver and f"{__name__}.exact.{_solver}")
