"""The integral of given rates over time."""

import numpy as np
import pytest

from tvreliab.crossing.inner import InnerResults
from tvreliab.crossing.time_integral import CrossingCount


def count_of(rates, nodes):
    results = InnerResults.zeros(len(nodes), 1)._replace(jumps=rates[:, None])
    return CrossingCount.of(results, nodes, nested=False)


def test_an_exponential_rate_is_integrated_exactly_between_the_nodes():
    nodes, times = np.array([0.0, 1.0, 4.0]), np.linspace(0.1, 4, 14)
    count = count_of(1e-6 * np.exp(2 * nodes), nodes)
    assert count.probability(times) == pytest.approx(0.5e-6 * np.expm1(2 * times), rel=1e-12)


def test_an_early_count_is_not_lost_beside_a_far_larger_one():
    count = count_of(np.array([1e-20, 1e-20, 1.0]), np.arange(3.0))
    assert count.probability(np.array([1 + 1e-9])) == pytest.approx(1e-20, rel=1e-6, abs=0)
