"""What is done with each kind of stored object. The release did the same, and its results are in the fixtures."""

import gymnasium as gym
import numpy as np

from admission_envs import Problem, SamplePath

STEPS = 24


def action_at(space, step):
    """Actions that sweep the space by a fixed rule, so that no library's sampler is involved."""
    shares = (0.37 * step + 0.61 * np.arange(np.prod(space.shape, dtype=int)) + 0.5).reshape(space.shape) % 1
    if space.dtype == np.float32:
        return (2 * shares - 1).astype(np.float32)
    if isinstance(space, gym.spaces.Box):  # Gymnasium's batch of MultiDiscrete.
        counts = space.high + 1
    else:
        counts = space.n if isinstance(space, gym.spaces.Discrete) else space.nvec
    return (np.sqrt(shares) * counts).astype(np.int64)[()]


def stepped(env, steps=STEPS):
    """Observations, rewards and time limits, across episodes."""
    numbers = []
    for step in range(steps):
        observation, reward, _, truncated, _ = env.step(action_at(env.action_space, step))
        numbers += [*np.ravel(observation), *np.ravel(reward), *np.ravel(truncated)]
        if isinstance(env, gym.Env) and truncated:
            numbers += list(env.reset()[0])
    return numbers


def from_seed(env):
    return [*np.ravel(env.reset(seed=7)[0]), *stepped(env)]


def carried_on(stored):
    """The numbers that come next from an object."""
    if isinstance(stored, gym.Env | gym.vector.VectorEnv):
        return stepped(stored)
    if isinstance(stored, SamplePath):
        theta = stored.space.project(stored.space.from_unit(0.4))
        return [stored.steps, *stored.costs(theta, STEPS), stored.run(theta, 1000)]
    if isinstance(stored, Problem):
        estimate = stored.evaluate(stored.start, 320, seed=5, warmup=0)
        return [*stored.start, estimate.mean, estimate.half_width, *np.hstack([0, *estimate.metrics.values()])]
    return [stored([queue, 2]) for queue in range(STEPS)]


def below(theta, observation):
    return int(observation[0] < theta[0])


def bursty_log():
    """Quiet stretches and floods, for which `admission tune` has a limit to recommend."""
    rng = np.random.RandomState(0)
    rates = np.repeat(rng.choice([8, 30], 40), 250)
    return "seconds\n" + "\n".join(f"{time:.6f}" for time in rng.exponential(1 / rates).cumsum())


TUNE = "tune log.csv --service-rate 20 --rejection-cost 100 --budget 1e6 --out policy.json"
