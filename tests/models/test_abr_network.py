import numpy as np
import pytest

from admission_envs import NoExactSolution, make_problem
from tests.cases import VARIANTS, assert_agrees, standard_error

ENV = "ABRNetwork-v0"
THETA = [2, 1.5, 0.9, 0.5, 0.1]


@pytest.mark.parametrize("settings", [{}, *VARIANTS[ENV].values(), {"capacity": 3}])
def test_every_packet_is_delivered_lost_or_on_its_way(settings):
    problem = make_problem(ENV, **settings)
    path = problem.simulate(0)
    path.run(problem.space.high, 20_000)
    state = path.state()
    on_the_way = np.zeros_like(state.entered)
    for tags, first, last in zip(state.tags, state.passed, state.joined, strict=True):
        np.add.at(on_the_way, tags[np.arange(first, last) % len(tags)], 1)
    assert state.delivered.all()
    assert np.array_equal(state.entered, state.delivered + state.lost + on_the_way)


def test_flows_add_up_at_each_node():
    """Below capacity every node is M/M/1, at the sum of the flows that the routes and the forwarded share give it."""
    problem = make_problem(ENV, topology="three-node", background_rates=0.2, link_delays=[3, 0], targets=0)
    estimate = problem.evaluate([0.3] * 5 + [0.8] * 5 + [0.9] * 5, steps=1_000_000)
    loads = np.array([0.3 + 0.2, 0.6 + 0.28, 0.9 + 0.312]) / [1, 1.5, 2]
    assert_agrees(estimate, (loads / (1 - loads)).mean())
    assert estimate.metrics["throughput"] == pytest.approx([0.3] * 3, abs=5 * (0.3 / 1e6) ** 0.5)
    assert estimate.metrics["fairness"] == pytest.approx(1, abs=1e-4)
    assert estimate.metrics["variation"] == pytest.approx(np.sqrt((loads / (1 - loads) ** 2).sum()), rel=0.02)


@pytest.mark.parametrize("delay", [0, 5])
def test_one_node_is_the_single_bottleneck(delay):
    ours = make_problem(ENV, topology=[[0]], feedback_period=2, forward_delay=delay).evaluate(THETA)
    single = make_problem("ABRFlowControl-v0", forward_delay=delay).evaluate(THETA, 4 * 10**6)
    assert_agrees(ours, single.mean, rounding=4 * standard_error(single))


def test_news_of_a_node_is_as_old_as_the_link_is_long():
    problem = make_problem(ENV)
    path, seen = problem.simulate(0), []
    for _ in range(200):
        path.run(problem.space.high, 1)
        seen.append(path.observation.copy())
    far, near = np.array(seen)[:, 1:3].T
    assert near.any()
    assert np.array_equal(far[10:], near[:-10])


def test_erica_aims_at_its_utilization_with_equal_shares():
    metrics = make_problem(ENV, policy="erica", topology=[[0], [0]], background_rates=0.2).evaluate([]).metrics
    assert metrics["throughput"] == pytest.approx([0.38, 0.38], abs=5 * (0.38 / 1e6) ** 0.5)


def test_there_is_no_exact_solution():
    with pytest.raises(NoExactSolution, match="use evaluate"):
        make_problem(ENV).optimum()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"topology": "ring"}, "unknown topology"),
        ({"topology": [[0, 2]]}, "consecutive"),
        ({"targets": [1, 2, 3]}, "targets has 3 values"),
        ({"link_delays": 1.5}, "link_delays must be a whole multiple"),
        ({"background_transitions": [[1, 0], [0, 1]]}, "background_transitions of node 0 must be 3 × 3"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        make_problem(ENV, **settings)
