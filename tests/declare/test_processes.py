import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import model_of

UNIT = tv.Normal.dist(0, 1)


def every_kind():
    with pm.Model() as model:
        t = tv.time()
        r, d = tv.Correlated(["r", "d"], [tv.Gumbel.dist(16, 1), tv.Normal.dist(1, 0.2)], 0.3)
        q = tv.ErgodicSequence("q", tv.Frechet.dist(1, 0.1), duration=2)
        rate = tv.Beta("rate", mean=2, std=0.3, lower=1, upper=3)
        wave = tv.RectangularWave("wave", tv.Gumbel.dist(2, 1), rate=rate, duration=0.5)
        sea = tv.GaussianProcess("sea", 0, q, correlation_time=3)
        tv.limit_state("g", r * (1 - 0.01 * t) - d - wave - sea - pm.Data("extra", 0.0))
    return model


def lifetime(model):
    return tv.failure_probability(model, 10, seed=1, rtol=0.1).pf


def test_a_model_survives_copying_and_pickling():
    model = every_kind()
    expected = lifetime(model)
    assert lifetime(cloudpickle.loads(cloudpickle.dumps(model))) == expected
    assert lifetime(model.copy()) == pytest.approx(expected, rel=1e-6)


def test_do_fixes_a_variable_or_a_process():
    def margin():
        return tv.Normal("r", 9, 1) - tv.RectangularWave("s", UNIT, rate=1) - tv.Normal("d", 1, 1)

    model = model_of(margin)
    assert tv.form(pm.do(model, {"r": 5.0}), at=0).beta == pytest.approx(4 / np.sqrt(2))
    assert tv.form(pm.do(model, {"s": 2.0})).beta == pytest.approx(6 / np.sqrt(2))


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymc_samples_a_model_with_every_kind_of_declaration():
    trace = pm.sample(
        300,
        tune=200,
        chains=1,
        model=every_kind(),
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    posterior = trace.posterior
    assert float(posterior["r"].mean()) == pytest.approx(16, abs=0.3)
    assert float(posterior["rate"].mean()) == pytest.approx(2, abs=0.1)
    assert float(posterior["wave"].mean()) == pytest.approx(2, abs=0.3)


def test_two_processes_given_one_dist_are_independent():
    model = model_of(
        lambda: 4 - tv.RectangularWave("a", UNIT, 1) - tv.RectangularWave("b", UNIT, 1)
    )
    assert tv.form(model, at=0).beta == pytest.approx(4 / np.sqrt(2))


def test_duration_and_on_fraction_describe_the_same_wave():
    by_duration = model_of(lambda: 3 - tv.RectangularWave("s", UNIT, 4, duration=0.0625))
    by_fraction = model_of(lambda: 3 - tv.RectangularWave("s", UNIT, 4, on_fraction=0.2))
    p = stats.norm.sf(3)
    for model in (by_duration, by_fraction):
        assert tv.form(model, at=0).pf == pytest.approx(0.2 * p)
        assert tv.outcrossing_rate(model, method="form") == pytest.approx(4 * p * (1 - 0.2 * p))


def test_at_fixes_time_in_expressions_variables_and_processes():
    with pm.Model() as model:
        t = tv.time()
        r = tv.Normal("r", 10 - 0.1 * t, 1)
        g = r - 0.05 * t - tv.RectangularWave("s", tv.Normal.dist(2 + 0.05 * t, 1), rate=1)
        tv.limit_state("held", tv.at(g, 10))
        tv.limit_state("growth", 3 - tv.at(t * tv.Normal("a", 0, 0.1), pm.Data("age", 5.0)))
    assert tv.form(model, limit_state="held").beta == pytest.approx(6 / np.sqrt(2))
    assert tv.form(model, limit_state="growth").beta == pytest.approx(6)


def test_one_variable_at_two_times_is_still_one_variable():
    def margin():
        r = tv.Normal("r", 0, 1 + tv.time())
        return 6 - tv.at(r, 3) + tv.at(r, 1)

    assert tv.form(model_of(margin)).beta == pytest.approx(3)


def test_a_process_at_two_times_is_refused():
    def margin():
        s = tv.RectangularWave("s", UNIT, rate=1)
        return 5 - tv.at(s, 1) - s

    with pytest.raises(tv.ModelError, match="cannot hold the process 's'"):
        tv.form(model_of(margin), at=0)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.RectangularWave("s", UNIT, rate=-1), "'s': rate must be zero or positive"),
        (lambda: tv.RectangularWave("s", UNIT, rate=[1, 2]), "rate must be a single number"),
        (lambda: tv.RectangularWave("s", UNIT, 1, duration=0), "duration must be positive"),
        (lambda: tv.RectangularWave("s", UNIT, 1, on_fraction=1.5), "on_fraction must be at most"),
        (lambda: tv.RectangularWave("s", UNIT, 1, 1, 0.5), "at most one of duration and on_"),
        (lambda: tv.RectangularWave("s", 5.0, 1), "needs an unnamed distribution"),
        (lambda: tv.RectangularWave("s", tv.Normal("x", 0, 1), 1), "needs an unnamed distribution"),
        (lambda: tv.ErgodicSequence("q", UNIT, duration=-3), "'q': duration must be positive"),
        (lambda: tv.GaussianProcess("x", 0, -1, omega0=1), "'x': std must be zero or positive"),
        (lambda: tv.GaussianProcess("x", 0, 1), "exactly one of correlation_time and omega0"),
        (lambda: tv.limit_state("g", tv.Normal("x", 0, 1) < 2), "not a comparison"),
        (lambda: tv.series(), "at least one margin"),
    ],
)
def test_bad_declarations_are_refused_by_name(declare, message):
    with pm.Model(), pytest.raises(tv.ModelError, match=message):
        declare()


@pytest.mark.parametrize("growth", [lambda age: 1 + 0.02 * age, lambda age: np.exp(0.02 * age)])
def test_pulse_slots_suit_the_rate_during_a_service_that_starts_in_a_calendar_year(growth):
    with pm.Model() as model:
        age = tv.time(start=2025) - 2025
        tv.PoissonPulses("lorries", UNIT, rate=10 * growth(age), duration=0.01)
    (slots,) = model["lorries_amplitude"].type.shape
    assert stats.poisson.sf(slots - 1, 0.1 * growth(50)) < 1e-9
