"""Optimizers of long-run average cost, run under one metered harness."""

from optimizers.errors import NotApplicable, OptimizerError, SimulatorError
from optimizers.harness import Checkpoint, Result, minimize
from optimizers.meter import MeteredPath, MeteredProblem
from optimizers.registry import names

__all__ = [
    "Checkpoint",
    "MeteredPath",
    "MeteredProblem",
    "NotApplicable",
    "OptimizerError",
    "Result",
    "SimulatorError",
    "minimize",
    "names",
]
