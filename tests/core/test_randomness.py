import numba
import numpy as np
import pytest
from scipy import stats

from admission_envs.core.alias import alias_table, pick, poisson_table
from admission_envs.core.distributions import Distribution, sample
from admission_envs.core.streams import bits

DRAWS = 200_000


@numba.njit
def many_bits(streams, count):
    return [bits(streams, 0) for _ in range(count)]


@numba.njit
def many_picks(table, row, streams):
    return np.array([pick(table, row, streams, 0) for _ in range(DRAWS)])


@numba.njit
def many_samples(sampler, streams):
    return np.array([sample(sampler, streams, 0) for _ in range(DRAWS)])


def seeded(seed):
    return np.array([seed], np.uint64)


def test_the_generator_is_splitmix64():
    """The output of java.util.SplittableRandom(1234567).nextLong(), unsigned."""
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert many_bits(seeded(1234567), 4) == expected


def test_alias_tables_draw_each_row_in_proportion_and_never_an_impossible_outcome():
    weights = np.array([[5, 0, 1, 2, 0.01], [0, 0, 1, 1, 1]])
    table = alias_table(weights, outcomes=[4, 3, 2, 1, 0])
    for row, expected in enumerate(weights[:, ::-1]):
        counts = np.bincount(many_picks(table, row, seeded(row)), minlength=5)
        assert not counts[expected == 0].any()
        assert stats.chisquare(counts[expected > 0], DRAWS * expected[expected > 0] / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0, 0.3, 9.6, 5000])
def test_poisson_tables(mean):
    counts = many_picks(poisson_table(mean), 0, seeded(1))
    assert abs(counts.mean() - mean) <= 4 * np.sqrt(mean / DRAWS)
    assert abs(counts.var() - mean) <= 4 * np.sqrt((mean + 2 * mean**2) / DRAWS)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ("exponential", stats.expon()),
        ({"kind": "erlang", "stages": 4}, stats.gamma(4, scale=1 / 4)),
        ({"kind": "lognormal", "cv": 2}, stats.lognorm(np.sqrt(np.log(5)), scale=5**-0.5)),
    ],
)
def test_continuous_distributions(given, law):
    assert law.mean() == pytest.approx(1)
    assert stats.kstest(many_samples(Distribution.model_validate(given).sampler(), seeded(2)), law.cdf).pvalue > 1e-3


def test_deterministic_and_empirical_distributions():
    assert set(many_samples(Distribution(kind="deterministic").sampler(), seeded(0))) == {1}
    draws = many_samples(Distribution(kind="empirical", values=[1, 5], weights=[3, 1]).sampler(), seeded(0))
    assert set(draws) == {0.5, 2.5}
    assert stats.binomtest(int((draws == 2.5).sum()), DRAWS, 0.25).pvalue > 1e-3
