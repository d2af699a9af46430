"""The public interface is a promise. Names may be added here, and never removed."""

import importlib

import pytest

import admission_envs
import optimizers

PUBLIC = {
    "admission_envs": "Estimate MMPPFit NoExactSolution Optimum ParameterSpace Problem SamplePath Sensitivity env_ids "
    "fit_mmpp make_problem preprocess read_trace register",
    "admission_envs.modelling": "Distribution Feature Model PolicyClass Solver check_model exponential from_action "
    "kernel sample streams to_action uniform unit_box",
    "optimizers": "Checkpoint MeteredPath MeteredProblem NotApplicable OptimizerError Result minimize names",
    "optimizers.adapters": "Searcher ask_and_tell",
    "optimizers.testing": "check_optimizer",
    "baselines": "Agent Training load_agent load_results run_benchmark train write_report",
}
ENVIRONMENTS = """MMPPAdmission SMMPPAdmission ABRFlowControl ABRNetwork CircuitAdmission FrameAdmission
EMITAdmission TunableQueue FeedbackQueues TraceAdmission"""
METHODS = """auto discrete-spsa two-timescale-spsa two-timescale-fd cyclic-fd fd smoothed-functional correlation
sign-fd sign-smoothed-functional sign-correlation sign-spsa surrogate ipa random-search cma optuna nevergrad"""


@pytest.mark.parametrize("name", PUBLIC)
def test_exported_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert all(callable(getattr(module, each)) for each in module.__all__)


def test_ids_and_method_names():
    assert {f"{name}-v0" for name in ENVIRONMENTS.split()} <= set(admission_envs.env_ids())
    assert set(METHODS.split()) <= set(optimizers.names())
