"""Methods of one's own, good and bad, for the benchmark's tests."""

import os
import time
from pathlib import Path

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
