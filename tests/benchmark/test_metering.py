"""No copy of a path or an env escapes the budget."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from admission_envs import make_problem
from baselines import Training
from optimizers import OptimizerError, minimize
from tests.benchmark import methods

MMPP = "MMPPAdmission-v0"
each_copy = pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])


@each_copy
def test_a_copy_of_a_path_or_a_problem_draws_on_the_same_budget(duplicate):
    def copying(problem, rng):
        while True:
            duplicate(problem.simulate()).run(problem.start, 7)
            duplicate(problem).simulate().run(problem.start, 3)
            yield problem.start

    assert minimize(make_problem(MMPP), copying, budget=108).steps == 107


@each_copy
def test_a_copy_of_an_agents_env_draws_on_the_same_budget(duplicate):
    training = Training(MMPP, {}, budget=100, seed=0)
    for env in (training.make_env(), training.make_vector_env(4)):
        twin = duplicate(env)
        twin.reset(seed=0)
        twin.step(twin.action_space.sample())
    assert training.steps == 5


def test_threads_cannot_overspend():
    finished = []

    def threaded(problem, rng):
        problem.simulate().run(problem.start, 1)
        yield problem.start
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: finished.append(problem.simulate(0).run(problem.start, 4_000_000)), range(4)))

    assert minimize(make_problem(MMPP), threaded, budget=10**7).steps == 8_000_001
    assert len(finished) == 2


def test_a_step_that_is_refused_costs_nothing():
    def clumsy(problem, rng):
        with pytest.raises(ValueError, match="out of bounds"):
            problem.simulate().run([0] * 5, 50)
        yield problem.start

    assert minimize(make_problem(MMPP), clumsy).steps == 0


def test_steps_in_another_process_are_refused_with_advice():
    with pytest.raises(OptimizerError, match="cannot be taken in another; use threads"):
        minimize(make_problem(MMPP), methods.in_a_process_pool, budget=10_000)
    with pytest.raises(OptimizerError, match=r"use training\.make_vector_env"):
        Training(MMPP, {}, budget=100, seed=0).run(methods.in_subprocess_envs, {})
