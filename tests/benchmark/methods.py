"""Methods of one's own, good and bad, for the benchmark's tests."""

import itertools
import multiprocessing
import os
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import optimizers.registry


def slow(problem, rng, *, folder=None, seconds=0.3):
    """The default method, after a pause. It signs in, so that a test can see that it is under way."""
    if folder:
        Path(folder, f"{os.getppid()}-{os.getpid()}-{time.time_ns()}").touch()
    time.sleep(seconds)
    yield from optimizers.registry.load("auto")(problem, rng)


def raises(problem, rng):
    print("noise on stdout")
    raise RuntimeError("<b>=boom</b>")


def crashes(problem, rng):
    os._exit(7)


def admits_below_zero(training):
    """An agent that learns nothing: it steps to the end of the budget, and admits only to an empty queue."""
    env = training.make_env()
    training.follow(lambda features: (features[:, 0] == 0).astype(int))
    env.reset(seed=training.seed)
    while True:
        env.step(0)


def _long_run(path, theta):
    return path.run(theta, 1_000_000)


def in_a_process_pool(problem, rng):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(_long_run, problem.simulate(), problem.start).result()
    yield problem.start


def in_subprocess_envs(training):
    from stable_baselines3.common.vec_env import SubprocVecEnv

    envs = SubprocVecEnv([training.make_env], start_method="fork")
    training.follow(lambda features: np.zeros(len(features), int))
    envs.reset()
    envs.step(np.zeros(1, int))


def hangs_with_a_child(problem, rng, *, folder):
    """Both sign in. The loop is in C, and holds Python's lock."""
    child = subprocess.Popen(["sleep", "1000"])
    for pid in (child.pid, os.getpid()):
        Path(folder, f"0-{pid}-0").touch()
    yield sum(itertools.repeat(0, 10**13))


def stops_at_once(problem, rng):
    problem.simulate().run(problem.start, 10)
    yield problem.start
