import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import updating as cases
from tests.support import assert_agrees, gumbel, lognormal, model_of, normal_grid, quietly

Z, WEIGHTS = normal_grid(1201, 7.0)
STRENGTH = lognormal(150, 30).ppf(norm.cdf(Z))
LOAD = gumbel(70, 14)


def member(decay=0.0, rate=1.0):
    strength = tv.LogNormal("strength", mean=150, std=30)
    strength = strength * (1 - decay * tv.time()) if decay else strength
    return strength - tv.RectangularWave("load", tv.Gumbel.dist(mean=70, std=14), rate=rate)


def surviving(end, decay=0.0):
    """Given each strength."""
    t = (np.arange(400) + 0.5) / 400 * end
    count = end * LOAD.sf(STRENGTH[:, None] * (1 - decay * t)).mean(axis=1)
    return LOAD.cdf(STRENGTH * (1 - decay * end)) * np.exp(-count)


@pytest.mark.parametrize("method", ["auto", "outcrossing", "monte-carlo"])
@pytest.mark.parametrize("decay", [0.0, 0.005])
def test_a_service_history_weeds_out_weak_members(method, decay):
    model = model_of(lambda: member(decay))
    result = tv.failure_probability(model, 50, survived=20, method=method, seed=1)
    before = WEIGHTS @ surviving(20, decay)
    assert_agrees(result, 1 - WEIGHTS @ surviving(50, decay) / before)
    assert (result.period, result.survived) == ((20, 50), (0, 20))
    middle = result.curve.sel(time=35)
    assert float(middle.pf) == pytest.approx(
        1 - WEIGHTS @ surviving(35, decay) / before, abs=3 * float(middle.std_error) + 1e-3
    )
    assert float(result.curve.pf[0]) == 0


def test_a_later_period_or_instant_is_not_conditioned_on_the_time_between():
    model, alive = model_of(lambda: member(rate=0.2)), LOAD.cdf(STRENGTH)
    exceedance, renewed = 1 - alive, -np.expm1(-0.2 * 3)
    alive = WEIGHTS * alive * np.exp(-0.2 * 20 * exceedance)
    instant = tv.failure_probability(model, at=23, survived=20, seed=1)
    assert_agrees(instant, alive @ (renewed * exceedance) / alive.sum())
    later = 1 - (1 - renewed * exceedance) * np.exp(-0.2 * 7 * exceedance)
    assert_agrees(
        tv.failure_probability(model, (23, 30), survived=20, seed=1), alive @ later / alive.sum()
    )


def test_a_redraw_at_the_end_of_the_history_belongs_to_the_future():
    def annual():
        load = tv.ErgodicSequence("load", tv.Gumbel.dist(mean=70, std=14), duration=1)
        return tv.LogNormal("strength", mean=150, std=30) - load

    alive = WEIGHTS * LOAD.cdf(STRENGTH) ** 20
    result = tv.failure_probability(model_of(annual), 21, survived=20, seed=1)
    assert_agrees(result, alive @ LOAD.sf(STRENGTH) / alive.sum())


def test_pure_degradation_and_an_unlikely_survival():
    model = model_of(lambda: pm.Normal("life", 10, 8) - tv.time())
    result = tv.failure_probability(model, 22, survived=20, seed=1)
    assert_agrees(result, 1 - norm.sf(22, 10, 8) / norm.sf(20, 10, 8))
    assert result.std_error < 0.025 * result.pf


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
@pytest.mark.parametrize("mean", [50, 35])
def test_a_history_that_the_model_hardly_expected(method, mean):
    def margin():
        return pm.Normal("r", mean, 8) - tv.RectangularWave("s", pm.Gumbel.dist(50, 3), rate=2)

    above = stats.gumbel_r.sf(mean + 8 * Z, 50, 3)
    alive = [WEIGHTS @ ((1 - above) * np.exp(-2 * end * above)) for end in (50, 60)]
    result = tv.failure_probability(
        model_of(margin), 60, survived=50, method=method, seed=1, rtol=0.03
    )
    assert_agrees(result, 1 - alive[1] / alive[0])


def test_survival_and_evidence_count_together():
    proved = WEIGHTS * norm.cdf((STRENGTH - 120) / 10)
    with pm.Model() as model:
        tv.limit_state("g", member())
        tv.evidence("proof", model["strength"] - tv.Normal("proof_load", 120, 10))
    expected = 1 - proved @ surviving(50) / (proved @ surviving(20))
    assert_agrees(tv.failure_probability(model, 50, survived=20, seed=1), expected)


def test_the_upper_bound_stays_a_bound():
    model = cases.existing_member()
    bound = tv.failure_probability(model, 50, survived=20, method="upper-bound", seed=1)
    assert cases.B2_SURVIVED < bound.pf < 1.1 * cases.B2_SURVIVED
    laplace = tv.failure_probability(model, 50, survived=20, method="laplace")
    assert laplace.pf == pytest.approx(cases.B2_SURVIVED, rel=0.04)


@pytest.mark.parametrize(
    ("margin", "options", "message"),
    [
        (member, {"period": 20, "survived": 30}, r"period=\(30, 80\)"),
        (member, {"period": 20, "survived": -3}, "survived is reversed"),
        (member, {"period": 20, "survived": True}, "survived must be a finite number"),
        (member, {"period": 20, "survived": 0}, "must have a length"),
        (member, {"at": 30, "survived": 20, "method": "form"}, "cannot use survived"),
        (lambda: pm.Normal("x", 3), {"period": 30, "survived": 20}, "never fails"),
        (
            lambda: pm.Uniform("x") - tv.time(),
            {"period": 3, "survived": 2, "max_evaluations": 1e6},
            "contradicts",
        ),
    ],
)
def test_a_history_that_makes_no_sense_is_refused(margin, options, message):
    with pytest.raises(tv.ReliabilityError, match=message):
        quietly(tv.failure_probability, model_of(margin), **options)
