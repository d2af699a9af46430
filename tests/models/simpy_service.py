"""ServiceAdmission as one would write it in SimPy: a Resource for the workers, and a process for each request."""

import random

import simpy

DEFAULTS = {"workers": 16, "rates": (70, 40, 20), "values": (1, 4, 16), "durations": (0.1,) * 3, "deadline": 0.5}
LOADS, LEAVING = (0.7, 1.6), (0.25, 0.5)


def exponential(rng):
    return rng.expovariate(1)


def simulate(theta, steps, seed=0, gap=exponential, work=exponential, holding_cost=0, **settings):
    """The mean cost an arrival, and each request that ended as (class, response time)."""
    workers, rates, values, durations, deadline = (DEFAULTS | settings).values()
    env, rng, ended, lost = simpy.Environment(), random.Random(seed), [], []
    pool = simpy.Resource(env, workers)

    def request(kind):
        arrival = env.now
        with pool.request() as turn:
            yield turn
            yield env.timeout(durations[kind] * work(rng))
        ended.append((kind, env.now - arrival))

    def arrivals():
        phase, switch = 0, rng.expovariate(LEAVING[0])
        for _ in range(steps):
            now, need = env.now, gap(rng) / sum(rates)
            while now + need / LOADS[phase] > switch:
                now, need, phase = switch, need - (switch - now) * LOADS[phase], 1 - phase
                switch += rng.expovariate(LEAVING[phase])
            yield env.timeout(now + need / LOADS[phase] - env.now)
            (kind,) = rng.choices(range(len(rates)), rates)
            if pool.count + len(pool.queue) < theta[kind]:
                env.process(request(kind))
            else:
                lost.append(values[kind])

    env.process(arrivals())
    env.run()
    cost = sum(lost) + sum(values[kind] * (time > deadline) + holding_cost * time for kind, time in ended)
    return cost / steps, ended
