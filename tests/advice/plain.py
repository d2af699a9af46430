"""A replay that shares nothing with the product, and logs for it."""

import heapq

import numpy as np


def replay(times, work, workers, limits):
    """Each request's response time, or NaN if it is refused. `limits` is one number, or one for each request."""
    free_at, ends, responses = [0.0] * workers, [], []
    for time, need, limit in zip(
        times.tolist(), work.tolist(), np.broadcast_to(limits, len(times)).tolist(), strict=True
    ):
        while ends and ends[0] <= time:
            heapq.heappop(ends)
        if len(ends) >= limit:
            responses.append(np.nan)
            continue
        end = max(time, heapq.heappop(free_at)) + need
        heapq.heappush(free_at, end)
        heapq.heappush(ends, end)
        responses.append(end - time)
    return np.array(responses)


def day(peak_at, count=12_000, calm=40, peak=120, seed=0):
    """Arrivals with a peak among a fifth of them, and work with a mean of 0.1 s."""
    rng, rates = np.random.default_rng(seed), np.full(count, float(calm))
    rates[int(peak_at * 0.8 * count) :][: count // 5] = peak
    times = rng.exponential(1 / rates).cumsum()
    return (times - times[0]).round(6), rng.lognormal(np.log(0.1) - 0.18, 0.6, count).round(6)


def write(path, times, **columns):
    rows = zip((1_772_442_000 + times).tolist(), *(np.asarray(each).tolist() for each in columns.values()), strict=True)
    lines = [",".join(["timestamp", *columns]), *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines), encoding="utf-8")
