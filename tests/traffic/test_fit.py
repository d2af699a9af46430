from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm, null_space

from admission_envs import fit_mmpp, make_problem, read_trace
from admission_envs.traffic.times import sample_mmpp

TRACES = Path(__file__).parents[3] / "shared" / "traces"
TWO = [5, 40], [[-0.1, 0.1], [0.2, -0.2]]
THREE = [2, 20, 100], [[-0.1, 0.07, 0.03], [0.2, -0.3, 0.1], [0.5, 0.5, -1]]


@pytest.mark.parametrize(
    ("model", "tick"), [(TWO, None), (THREE, None), (TWO, 1), (THREE, 1), (TWO, 3), (([30], [[0]]), 1)]
)
def test_known_models_are_recovered_with_their_number_of_phases(model, tick):
    rates, generator = map(np.array, model)
    times = sample_mmpp(rates, generator, 12_000, seed=1)
    fit = fit_mmpp(times if tick is None else 1.7e9 + tick * (times // tick), restarts=4)
    # A rate that rests on n events has a relative error of 1 / √n, doubled here as the phases are hidden.
    stays = times[-1] * null_space(generator.T)[:, 0] / null_space(generator.T).sum()
    assert len(fit.arrival_rates) == len(rates)
    assert (abs(fit.arrival_rates - rates) < 2 * 4 * np.sqrt(rates / stays)).all()
    assert (abs(fit.generator - generator) <= 2 * 4 * np.sqrt(abs(generator) / stays[:, None])).all()
    assert make_problem("MMPPAdmission-v0", arrival_rates=fit.arrival_rates, generator=fit.generator).optimum().cost > 0


def test_the_likelihood_is_that_of_the_returned_model_and_beats_the_truth():
    def likelihood(rates, generator):
        law = null_space(np.transpose(generator))[:, 0] * rates
        law, total = law / law.sum(), 0
        for factor in expm(np.diff(times)[:, None, None] * (generator - np.diag(rates))) * rates:
            total += np.log((law @ factor).sum())
            law = law @ factor / (law @ factor).sum()
        return total

    times = sample_mmpp(*THREE, 1500, seed=2)
    fit = fit_mmpp(times, 3)
    assert fit.log_likelihood == pytest.approx(likelihood(fit.arrival_rates, fit.generator), abs=1e-5)
    assert fit.log_likelihood > likelihood(*map(np.array, THREE))
    assert fit_mmpp(times / 1000, 3).arrival_rates == pytest.approx(1000 * fit.arrival_rates, rel=1e-3)


def test_a_long_trace_is_searched_on_a_sample():
    assert fit_mmpp(sample_mmpp(*TWO, 100_000, seed=0), 2, restarts=2).arrival_rates == pytest.approx(TWO[0], rel=0.03)


@pytest.mark.parametrize("times", [[0, 1], np.arange(200), [0, 0, 0, 0, 1, 1, 1, 1e6, 1e6, 1e6]])
def test_degenerate_traces_still_fit(times):
    assert np.isfinite(fit_mmpp(times).log_likelihood)


@pytest.mark.parametrize(
    ("times", "phases"), [([1], None), ([2, 2, 2], None), ([0, np.nan], 1), ("log.csv", 1), ([0, 1, 2], 2), ([0, 1], 0)]
)
def test_mistakes(times, phases):
    with pytest.raises(ValueError, match=r"times|phases"):
        fit_mmpp(times, phases)


@pytest.mark.skipif(not TRACES.is_dir(), reason="the real traces are not part of the project")
def test_the_real_traces():
    azure, bellcore = (read_trace(TRACES / name) for name in ("azure_llm_2023_code.csv", "bellcore_pAug89_gaps.txt"))
    assert (len(azure), round(azure[-1]), len(bellcore)) == (8819, 3436, 10_001)
    sample = np.append(0, 0.001340 + bellcore[:1000])
    assert fit_mmpp(sample, 1).log_likelihood == pytest.approx(4944.31, abs=0.01)
    assert fit_mmpp(sample, 5).log_likelihood >= 5055
