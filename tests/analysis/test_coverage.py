"""A small version of `benchmarks/coverage.py`."""

import pytest

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC


@pytest.mark.long
def test_the_intervals_cover_the_truth():
    static = ["rp8", "rp25", "rp31", "rp35", "rp111", "far_lower_tail", "narrow_paraboloid"]
    cases = [(STATIC[name].model(), None, STATIC[name].pf) for name in static]
    cases += [(LIFETIME[name].model(), 50, LIFETIME[name].true) for name in ("W1", "W3", "W8")]
    covered = []
    for k, (model, period, truth) in enumerate(cases):
        for seed in range(20):
            low, high = tv.failure_probability(model, period, seed=100 * k + seed).interval
            covered.append(low <= truth <= high)
    # True 95% intervals fall outside this range once in a hundred sets of seeds.
    assert 182 <= sum(covered) <= 198
