"""Gymnasium environments for admission and flow control, with their exact optima."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from admission_envs import moved
from admission_envs.core.errors import NoExactSolution, ShortRunWarning
from admission_envs.core.mdp import MDP
from admission_envs.core.path import SamplePath, Sensitivity
from admission_envs.core.space import ParameterSpace
from admission_envs.logs.requests import Requests
from admission_envs.registry import env_ids, make_problem, register
from admission_envs.views.estimate import Estimate
from admission_envs.views.preprocess import preprocess
from admission_envs.views.problem import Optimum, Problem

if TYPE_CHECKING:
    from admission_envs.logs.reader import read_requests, read_trace
    from admission_envs.traffic.fit import MMPPFit, fit_mmpp

__all__ = [
    "MDP",
    "Estimate",
    "MMPPFit",
    "NoExactSolution",
    "Optimum",
    "ParameterSpace",
    "Problem",
    "Requests",
    "SamplePath",
    "Sensitivity",
    "ShortRunWarning",
    "env_ids",
    "fit_mmpp",
    "make_problem",
    "preprocess",
    "read_requests",
    "read_trace",
    "register",
]


def __getattr__(name: str) -> Any:
    """These need Polars, numba or the package's metadata, which take long to load."""
    if name == "__version__":
        return import_module("importlib.metadata").version("admission-envs")
    home = {
        "MMPPFit": "traffic.fit",
        "fit_mmpp": "traffic.fit",
        "read_requests": "logs.reader",
        "read_trace": "logs.reader",
    }.get(name)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{home}"), name)


moved.install()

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
    ("TraceAdmission", "trace", None),
    ("ServiceAdmission", "service", "service:solver"),
]:
    register(
        f"{_name}-v0",
        model=f"{__name__}.models.{_model}:{_name}",
        solver=f"{__name__}.exact.{_solver}" if _solver else None,
    )
