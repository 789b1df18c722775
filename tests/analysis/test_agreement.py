"""Every account of the time to failure tells the same story, on random models, in any unit."""

import numpy as np
import pytest

import tvreliab as tv
from tests.problems.random_models import UNITS, ageing_model
from tests.support import quietly

YEARS = 10
SEEDS = [2, *(pytest.param(seed, marks=pytest.mark.long) for seed in (0, 1, *range(3, 12)))]


@pytest.mark.parametrize("seed", SEEDS)
def test_totals_curves_years_lifetimes_and_plain_simulation_agree(seed):
    unit = list(UNITS)[(seed + 1) % len(UNITS)]
    year, start = UNITS[unit], 2025.0 * (seed % 3 == 2)
    model, years = ageing_model(seed, unit, start), np.array([1, 3, 6, YEARS])
    period, times = (start, start + YEARS * year), start + years * year

    # Plain simulation is of the same member in years from zero, so it checks the clock too.
    # Its budget may end short of this rtol, but the comparison uses the error that it reached.
    options = {"method": "monte-carlo", "rtol": 0.005, "seed": seed}
    plain = quietly(tv.failure_probability, ageing_model(seed), YEARS, **options)
    assert plain.std_error < 0.02 * plain.pf
    expected = plain.curve.isel(time=5 * years)

    def assert_agrees(name, values, errors):
        allowed = 3.5 * np.hypot(errors, expected.std_error.values) + 0.01 * expected.pf.values
        assert (np.abs(values - expected.pf.values) <= allowed).all(), (name, values, expected.pf)

    totals = [tv.failure_probability(model, (start, t), seed=seed) for t in times]
    assert_agrees("total", *np.array([(total.pf, total.std_error) for total in totals]).T)
    curve = totals[-1].curve.isel(time=5 * years)
    assert_agrees("curve", curve.pf.values, curve.std_error.values)
    yearly = tv.annual_reliability(model, period, seed=seed).curve
    assert yearly.time.values[years - 1] == pytest.approx(times)
    failed, errors = 1 - np.cumprod(1 - yearly.pf.values), np.sqrt(np.cumsum(yearly.std_error**2))
    assert_agrees("years", failed[years - 1], errors.values[years - 1])
    life = quietly(tv.lifetime, model, seed=seed)
    assert_agrees("lifetime", life.cdf(times), life.cdf_error(times))
    assert not life.warnings
