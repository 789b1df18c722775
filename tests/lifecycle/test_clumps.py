"""Lives in which crossings come in clumps, and lives of structures that stand."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import ageing
from tests.problems.ageing import AGEING, FLOOR_CDF
from tests.support import lognormal, model_of, normal_grid, quietly


def assert_cdf(life, t, expected, reference_error=0.0):
    errors = np.hypot(life.cdf_error(t), reference_error * np.asarray(expected))
    assert (np.abs(life.cdf(t) - expected) <= 3 * errors + 0.01 * np.asarray(expected)).all()


@pytest.mark.long
def test_an_ageing_floor_under_a_slow_load_and_spikes():
    life = tv.lifetime(AGEING["floor"].model())
    assert_cdf(life, list(FLOOR_CDF), list(FLOOR_CDF.values()), 0.01)
    assert life.hazard(49.5) == pytest.approx(6.21e-6, rel=0.15)


@pytest.mark.long
def test_the_last_few_survivors_do_not_take_the_whole_budget():
    """With this seed, a thousandth outlast the main stage, and few histories get that far."""
    life = tv.lifetime(AGEING["floor"].model(), seed=7)
    assert_cdf(life, list(FLOOR_CDF), list(FLOOR_CDF.values()), 0.01)
    assert life.n_evaluations < 2.5e8


def test_a_clumped_mode_beside_one_that_wears_out():
    life = tv.lifetime(ageing.loaded_and_wearing())
    assert_cdf(life, [10, 20, 30], [1.03e-3, 1.83e-3, 2.68e-3], 0.03)
    assert life.mean == pytest.approx(79.8, abs=3 * life.std_error + 0.1)
    assert 1 - life.cdf(250) < 1e-6


def test_a_life_too_long_for_histories_is_corrected_for_its_clumps():
    """Given the slow level, spikes fail at a constant rate, so the life's tail is exponential."""

    def margin():
        slow = tv.RectangularWave("l", pm.Normal.dist(), 0.2)
        return 5 - slow - tv.RectangularWave("s", pm.Exponential.dist(scale=0.2), 20, 1e-7)

    level, weights = normal_grid(4001)
    killing = np.where(level < 5, 20 * stats.expon.sf(5 - level, scale=0.2), 1e9)
    hazard = 0.2 * weights @ (killing / (killing + 0.2))
    assert weights @ np.minimum(killing, 20) > 1.4 * hazard  # what the formula counts
    life = tv.lifetime(model_of(margin))
    t = np.array([0.01, 0.3, 2]) / hazard
    assert_cdf(life, t, -np.expm1(-hazard * t))
    assert life.mean == pytest.approx(1 / hazard, abs=3 * life.std_error)
    assert life.std_error < 0.06 * life.mean
    with pytest.warns(tv.ReliabilityWarning, match="pdf is uncertain"):
        life.pdf(6 / hazard)  # the hazard's error counts six times in the survivors
    assert life.method == "path-sampling, then outcrossing"


def inverse_laplace(transform, t, nodes=14):
    """On Talbot's fixed contour."""
    angle, radius = np.arange(1, nodes) * np.pi / nodes, 2 * nodes / (5 * t)
    cot = 1 / np.tan(angle)
    s = np.append(radius, radius * angle * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    return radius / nodes * (weights @ (np.exp(t * s) * [transform(point) for point in s])).real


@pytest.mark.filterwarnings("ignore:The mean lifetime has", "ignore:The lifetime's .* uncertain")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_weaker_structures_have_larger_clumps(seed):
    """Given R, each level of the slow load is a trial, so the life's transform is a series."""

    def margin():
        slow = tv.RectangularWave("l", pm.Normal.dist(), 0.05)
        spikes = tv.RectangularWave("s", pm.Exponential.dist(scale=0.2), 50, 1e-7)
        return pm.Normal("R", 4.5, 0.5) - slow - spikes

    (level, of_level), (u, of_r) = normal_grid(801), normal_grid(81)
    spare = 4.5 + 0.5 * u[:, None] - level
    killing = np.where(spare > 0, 50 * stats.expon.sf(spare, scale=0.2), 1e12)

    def transform(s):
        ending = s + 0.05 + killing
        return of_r @ ((killing / ending) @ of_level / (((s + killing) / ending) @ of_level))

    life, t = tv.lifetime(model_of(margin), seed=seed), [40, 150, 300, 1000, 1e4, 5e4]
    assert life.method == "path-sampling, then outcrossing"
    assert_cdf(life, t, [inverse_laplace(lambda s: transform(s) / s, age) for age in t])
    # Three times the 5% error of a measured clump.
    assert life.pdf(t) == pytest.approx([inverse_laplace(transform, age) for age in t], rel=0.15)


@pytest.fixture(scope="module")
def standing():
    return tv.lifetime(model_of(lambda: tv.LogNormal("life", 60, 20) - tv.time()), survived=70)


def test_the_life_of_a_structure_that_stands_is_on_the_same_clock(standing):
    life, t = lognormal(60, 20), np.array([71, 80, 120])
    assert_cdf(standing, t, 1 - life.sf(t) / life.sf(70))
    assert standing.cdf([50, 70]) == pytest.approx(0, abs=1e-12)
    mean = life.expect(lb=70, conditional=True)
    assert standing.mean == pytest.approx(mean, abs=3 * standing.std_error + 0.02)
    assert standing.remaining == standing.mean - 70
    transform = life.expect(lambda x: np.exp(-0.05 * (x - 70)), lb=70, conditional=True)
    assert standing.laplace(0.05) == pytest.approx(transform, rel=0.02)
    assert standing.hazard(80) == pytest.approx(life.pdf(80) / life.sf(80), rel=0.06)


def test_its_renewals_need_the_life_of_a_new_one(standing):
    with pytest.raises(tv.OptionError, match="pass this one as first="):
        standing.discount_factor(0.05)
    new = tv.lifetime(stats.expon(scale=50))
    expected = standing.laplace(0.05) * (1 + 0.02 / 0.05)
    assert new.discount_factor(0.05, first=standing) == pytest.approx(expected, rel=1e-4)
    assert new.renewal_density(600, first=standing) == pytest.approx(0.02, rel=0.01)


@pytest.mark.filterwarnings("ignore:The lifetime's cdf is uncertain")
@pytest.mark.parametrize("method", ["auto", "outcrossing"])
def test_a_service_history_weeds_out_the_weak(method):
    case, t = AGEING["corroding"], np.array([31.0, 40, 50])
    life = tv.lifetime(case.model(), survived=30, method=method, rtol=0.06)
    assert_cdf(life, t, (case.cdf(t) - case.cdf(30)) / (1 - case.cdf(30)))


def test_a_life_that_a_regular_load_ends_has_its_steps():
    life, t = tv.lifetime(AGEING["redrawn"].model()), np.array([0, 1, 1.001, 2, 2.5, 49, 49.001])
    assert_cdf(life, t, ageing.redrawn_cdf(t))
    assert life.hazard(49.5) == pytest.approx(-np.log1p(-1.331e-3), rel=0.08)
    assert norm.sf(5.5 / np.sqrt(2)) == pytest.approx(life.cdf(0), rel=0.05)


def kernel_with_two_scales():
    kernel = 0.9 * pm.gp.cov.ExpQuad(1, ls=3) + 0.1 * pm.gp.cov.ExpQuad(1, ls=0.003)
    return tv.GaussianProcess("S", 0, kernel=kernel)


def vector_with_two_scales():
    variances = np.diag([0.9, 0.1])
    return tv.VectorGaussianProcess("S", 0, variances, variances * [0.3**2, 30**2]).sum()


@pytest.mark.parametrize("load", [kernel_with_two_scales, vector_with_two_scales])
def test_a_life_warns_of_a_slow_part_that_outlasts_its_windows(load):
    life = quietly(tv.lifetime, model_of(lambda: 5.2 - load()))
    assert "clumped-crossings" in [diagnostic.code for diagnostic in life.diagnostics]
