"""The papers' own examples."""

import numpy as np
import pytest

import tvreliab as tv
from tests.problems import papers
from tests.problems.lifetime import LIFETIME
from tests.support import assert_agrees, quietly


@pytest.mark.parametrize("variant", ["A", "B"])
@pytest.mark.long
def test_von_mises_exact(variant):
    model, (exact, second_order) = papers.von_mises(variant), papers.VON_MISES_RATES[variant]
    assert tv.outcrossing_rate(model, 50) == pytest.approx(exact, rel=0.015)
    for method in ("sorm", "asymptotic"):
        assert tv.outcrossing_rate(model, 50, method=method) == pytest.approx(second_order, 1e-5)
    for period, (expected, _) in papers.VON_MISES_CROSSINGS[variant].items():
        assert tv.expected_crossings(model, period, rtol=0.01) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("variant", ["A", "B"])
@pytest.mark.parametrize("period", [25, 45, 50, 100])
def test_von_mises_asymptotic_and_its_warning(variant, period):
    result = quietly(tv.failure_probability, papers.von_mises(variant), period, method="asymptotic")
    expected = papers.VON_MISES_CROSSINGS[variant][period][1]
    assert result.details["expected crossings"] == pytest.approx(expected, rel=1e-3)
    assert result.details["critical time"] == pytest.approx(min(period, 50))
    assert any("does not apply" in text for text in result.warnings) == (period == 45)


def test_the_closed_forms():
    assert tv.box_rate([-2, -2.5, -np.inf], [2, 3, 1.5], papers.RATES) == pytest.approx(papers.BOX)
    assert tv.plane_rate(2, [2, 1, 2], papers.RATES) == pytest.approx(papers.PLANE, rel=2e-6)
    assert tv.sphere_rate(3, papers.RATES) == pytest.approx(papers.SPHERE)
    assert tv.plane_rate(2, [2, 1, 2], omega0=[1, 2, 3]) == pytest.approx(papers.SMOOTH_PLANE)
    assert tv.sphere_rate(7, [2]) == pytest.approx(tv.box_rate(-7, 7, 2), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.box_rate([0, 1], [1, 1], 1), "below its upper"),
        (lambda: tv.box_rate([0, 1], [1, 2, 3], 1), "same length"),
        (lambda: tv.plane_rate(2, [1, 1]), "Give the rates"),
        (lambda: tv.plane_rate(2, [0, 0], 1), "must not be zero"),
        (lambda: tv.plane_rate([2, 3], [1, 1], 1), "single number"),
        (lambda: tv.sphere_rate(2, [1, -1]), "not be negative"),
        (lambda: tv.sphere_rate("a", [1]), "radius must be"),
    ],
)
def test_a_closed_form_refuses_bad_input(call, message):
    with pytest.raises(tv.OptionError, match=message):
        call()


def test_the_filtered_poisson_rate():
    model = papers.filtered_poisson()
    assert tv.outcrossing_rate(model, rtol=0.008) == pytest.approx(papers.FILTERED, rel=0.025)
    # Each number of pulses has a plane of its own, so first order is exact.
    assert tv.outcrossing_rate(model, method="form") == pytest.approx(papers.FILTERED, rel=3e-4)


@pytest.mark.parametrize("case", papers.BRICK_WALL)
def test_the_brick_wall(case):
    model, (_, hasofer_lind, _, local, true) = papers.brick_wall(*case), papers.BRICK_WALL[case]
    hl, ml, mm = (
        1e3 * quietly(tv.failure_probability, model, 1, method=method).pf
        for method in ("hasofer-lind", "max-local-rate", "max-mean-rate")
    )
    assert (hl, ml) == pytest.approx((hasofer_lind, local), rel=3e-4)
    assert max(hl, ml) <= mm * (1 + 1e-6) < 1.02 * hl
    assert_agrees(tv.failure_probability(model, 1, seed=1), 1e-3 * true)


@pytest.mark.parametrize("mean", papers.COLUMN)
def test_the_building_column(mean):
    model, (beta, linearised, initial, rate, *lifetime) = (
        papers.building_column(mean),
        papers.COLUMN[mean],
    )
    assert quietly(tv.form, model, 0).beta == pytest.approx(beta, abs=1e-4)
    plane_rate = quietly(tv.outcrossing_rate, model, method="hasofer-lind")
    assert plane_rate == pytest.approx(linearised, rel=2e-4)
    assert tv.outcrossing_rate(model) == pytest.approx(rate, rel=0.015)
    assert_agrees(tv.failure_probability(model, at=0, seed=1), initial)
    for period, expected in zip((10, 50), lifetime, strict=True):
        assert_agrees(tv.failure_probability(model, period, seed=1), expected)


def test_the_maximum_mean_rate_degenerates_on_a_convex_failure_region():
    result = quietly(tv.failure_probability, papers.building_column(10), 1, method="max-mean-rate")
    assert "no maximum near the design point" in result.warnings[0]


@pytest.mark.parametrize("name", papers.BOUNDS)
def test_sykora_s_bounds(name):
    case, expected = LIFETIME[name], papers.BOUNDS[name]
    bounds = tv.bounds(case.model(), 50)
    all_four = bounds.instantaneous, bounds.spikes, bounds.crossings, bounds.sykora
    assert all_four == pytest.approx(expected, rel=0.03, abs=0)
    limits = max(expected[:2]), min(expected[2], 1)
    assert (bounds.lower, bounds.upper) == pytest.approx(limits, rel=0.03, abs=0)
    table = bounds.combinations
    assert table["sykora"].sum() == pytest.approx(bounds.sykora)
    assert table["crossings"].sum() == pytest.approx(bounds.crossings)
