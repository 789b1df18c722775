import numpy as np
import pytest
from scipy import special, stats

from tvreliab.graph import special as ops
from tvreliab.numeric.fast import normals


def test_quick_normals_are_standard_and_independent():
    x = normals(np.random.default_rng(1), (2, 500_001))
    assert stats.kstest(x.ravel(), "norm").pvalue > 0.01
    assert (x > 3.5).sum() == pytest.approx(x.size * stats.norm.sf(3.5), rel=0.25)
    for power in (1, 2):  # the two rows share their radii
        assert abs(np.corrcoef(x**power)[0, 1]) < 0.005


def test_the_tables_match_scipy_inside_and_outside_their_reach():
    u = np.append(np.random.default_rng(1).uniform(-12, 12, 20_000), [-9, 9, 0, np.nan])
    exact = special.log_ndtr(u)
    np.testing.assert_allclose(ops.log_ndtr.function(u), exact, rtol=1e-11)
    np.testing.assert_allclose(ops.gumbel_quantile.function(u), -np.log(-exact), rtol=0, atol=1e-11)
