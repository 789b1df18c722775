"""Likelihoods of load records, against closed forms, quadrature and simulated records."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode
from scipy import special, stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import updating as cases
from tests.problems.updating import on_grid
from tests.support import assert_agrees


def assert_posterior(model, name, exact_mean, exact_std):
    """The mean and the standard deviation, through exact expectations."""
    x = (model[name] - exact_mean) / exact_std
    mean = tv.expectation(x + 20, model, "importance", rtol=5e-4, seed=1)
    assert mean.value == pytest.approx(20, abs=0.04)
    assert float(mean.posterior.posterior[name].std()) == pytest.approx(exact_std, rel=0.04)


def moments(x, weights):
    mean = np.sum(weights * x)
    return mean, np.sqrt(np.sum(weights * (x - mean) ** 2))


def learned_rate(record):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 0.5)
        record(tv.RectangularWave("load", pm.Exponential.dist(0.1), rate=rate, duration=0.01))
    return model


AMPLITUDES = np.array([12.0, 31, 17, 25, 14, 40, 13])


@pytest.mark.parametrize(
    ("record", "count", "exposure"),
    [
        (lambda s: tv.observe_pulses(s, AMPLITUDES, exposure=3), 7, 3),
        (lambda s: tv.observe_pulses(s, [], exposure=3), 0, 3),
        (lambda s: tv.observe_pulses(s, AMPLITUDES), 0, 0),
        (lambda s: tv.observe_pulses("load", [12, np.nan], [(0, 1), (5, 7)]), 2, 3),
        (lambda s: tv.observe_pulses(s, AMPLITUDES, 3, threshold=10), 7, 3 * np.exp(-1)),
        (lambda s: [tv.observe_pulses(s, AMPLITUDES, (1, 3)) for _ in range(2)], 14, 4),
    ],
)
def test_a_learned_rate_is_the_conjugate_gamma_out_to_its_far_tail(record, count, exposure):
    exact = stats.gamma(2 + count, scale=1 / (0.5 + exposure))
    with learned_rate(record) as model:
        tv.limit_state("g", exact.isf(1e-9) - model["rate"])
        assert tv.form().pf == pytest.approx(1e-9, rel=2e-3)
        assert tv.form().posterior is not None
    assert tv.expectation(model["rate"], model, "importance", rtol=0.002, seed=1).value == (
        pytest.approx(exact.mean(), rel=0.007)
    )


def test_a_learned_rate_reaches_the_failure_probability():
    with learned_rate(lambda s: tv.observe_pulses(s, AMPLITUDES, exposure=3)) as model:
        tv.limit_state("g", 110 - model["load"])
    expected = 1 - (1 + 50 * np.exp(-11) / 3.5) ** -9  # the gamma's Laplace transform
    assert_agrees(tv.failure_probability(model, 50, seed=1), expected)


def test_a_threshold_alone_truncates_the_amplitudes():
    with pm.Model() as model:
        load = tv.RectangularWave("load", pm.Exponential.dist(pm.Gamma("decay", 2, 10)), rate=1)
        tv.observe_pulses(load, pm.Data("seen", AMPLITUDES), threshold=10)
    exact = stats.gamma(2 + 7, scale=1 / (10 + np.sum(AMPLITUDES - 10)))
    assert_posterior(model, "decay", exact.mean(), exact.std())


def test_a_trend_in_the_rate_is_learned_from_the_times_of_pulses():
    times = np.array([3.0, 9, 21, 22, 25, 27, 29])
    with pm.Model() as model:
        rate = 0.2 * pm.math.exp(pm.Normal("growth", 0, 0.05) * tv.time())
        load = tv.RectangularWave("load", pm.Exponential.dist(0.1), rate=rate)
        tv.observe_pulses(load, AMPLITUDES, [(0, 10), (20, 30)], times=times)

    def log_density(b):
        count = 0.2 * (np.expm1(10 * b) + np.exp(30 * b) - np.exp(20 * b)) / b
        return norm.logpdf(b, 0, 0.05) + b * times.sum() - count

    assert_posterior(model, "growth", *moments(*on_grid(log_density, (-0.3, 0.3, 2000))))


def test_the_peaks_of_a_sequence_over_a_threshold():
    with pm.Model() as model:
        daily = tv.ErgodicSequence("s", pm.Exponential.dist(pm.Gamma("decay", 2, 10)), 0.1)
        tv.observe_pulses(daily, AMPLITUDES, exposure=4, threshold=10)

    def log_density(k):
        seen = 7 * np.log(k) - k * AMPLITUDES.sum() + 33 * np.log1p(-np.exp(-10 * k))
        return stats.gamma.logpdf(k, 2, scale=0.1) + seen

    assert_posterior(model, "decay", *moments(*on_grid(log_density, (0.001, 1, 2000))))


def test_port_pirie_gives_the_reference_posterior_means():
    draws = tv.failure_probability(cases.sea_wall(), 50, seed=1).posterior.posterior
    assert float(draws["location"].mean()) == pytest.approx(3.869, abs=0.002)
    assert float(draws["scale"].mean()) == pytest.approx(0.1991, abs=0.0015)


PROCESSES = {
    "always on": lambda mu: tv.RectangularWave("s", pm.Normal.dist(mu, 2), rate=1.5),
    "intermittent": lambda mu: tv.RectangularWave("s", pm.Normal.dist(mu, 2), 0.8, duration=0.5),
    "sequence": lambda mu: tv.ErgodicSequence("s", pm.Normal.dist(mu, 2), duration=0.25),
    "smooth": lambda mu: tv.GaussianProcess("s", mu, 2, correlation_time=0.02),
    "borges": lambda mu: tv.FerryBorges("s", pm.Normal.dist(mu, 2), 0.5, probability=0.4),
    "translation": lambda mu: tv.TranslationProcess("s", pm.Gumbel.dist(mu, 1), omega0=70),
    "seasonal": lambda mu: tv.RectangularWave(
        "s", pm.Normal.dist(mu, 2), 9 * (tv.time() % 1 < 0.3), duration=1e-3
    ),
}


@pytest.mark.parametrize("kind", PROCESSES)
def test_the_likelihood_of_maxima_fits_simulated_maxima(kind):
    count = 50 if kind == "seasonal" else 800
    with pm.Model():
        PROCESSES[kind](5.0)
        maxima = tv.simulate(period=2, draws=count, points=2, seed=1).s_max.max("time").to_numpy()
    with pm.Model() as model:
        tv.observe_maxima(PROCESSES[kind](pm.Normal("mu", 4, 3)), maxima, block=2, start=0)
    draws = tv.expectation(model["mu"], model, "taylor").posterior.posterior["mu"].to_numpy()
    assert draws.mean() == pytest.approx(5, abs=3 * draws.std())
    assert draws.std() < 3 / np.sqrt(count)


def test_maxima_of_a_wave_with_gaps_and_a_threshold():
    values = np.array([7.1, np.nan, 3.0, 8.4, 5.0, 6.2, np.nan, 9.0])
    with pm.Model() as model:
        load = tv.RectangularWave("s", pm.Normal.dist(5, 2), rate=pm.LogNormal("rate", 1, 1))
        tv.observe_maxima(load, pd.Series(values), threshold=5)

    def log_density(rate):
        def cdf(x):
            return norm.cdf(x, 5, 2) * np.exp(-rate * norm.sf(x, 5, 2))

        peaks = sum(np.log(cdf(x + 1e-5) - cdf(x - 1e-5)) for x in (7.1, 8.4, 6.2, 9.0))
        return stats.lognorm.logpdf(rate, 1, scale=np.e) + peaks + 2 * np.log(cdf(5))

    assert_posterior(model, "rate", *moments(*on_grid(log_density, (0.005, 40, 4000))))


@pytest.mark.parametrize("block", [24, 360])
def test_a_cycle_within_a_block_does_not_hide_between_the_nodes(block):
    values = np.array([27.0, 31, 29])
    with pm.Model() as model:
        location = pm.Normal("mu", 12, 5) + 8 * pm.math.cos(2 * np.pi * tv.time())
        load = tv.RectangularWave("s", pm.Gumbel.dist(location, 2), rate=20, duration=1e-6)
        tv.observe_maxima(load, values + 2 * np.log(block), block, start=0)

    def log_density(mu):
        counts = [20 * special.i0(4) * np.exp((mu - x) / 2) for x in values]
        return norm.logpdf(mu, 12, 5) + sum(np.log(n) - n for n in counts)

    assert_posterior(model, "mu", *moments(*on_grid(log_density, (0, 30, 3001))))


@pytest.mark.parametrize(
    ("shape", "exposure", "integral"),
    [
        (lambda t: (t + 0.02) ** -1.2, 365, 5 * (0.02**-0.2 - 365.02**-0.2)),
        (lambda t: 1e-9 + (t % 1 < 0.25), [(0, 59), (64, 106)], 101 / 4),
    ],
)
def test_a_steep_or_seasonal_rate_is_integrated_over_the_exposure(shape, exposure, integral):
    with pm.Model() as model:
        load = tv.RectangularWave("s", pm.Normal.dist(), pm.Gamma("k", 2, 0.5) * shape(tv.time()))
        tv.observe_pulses(load, [1.0, 2.0], exposure, times=[0.1, 3.1])
    exact = stats.gamma(4, scale=1 / (0.5 + integral))
    assert_posterior(model, "k", exact.mean(), exact.std())


def test_a_block_without_a_pulse_leaves_pymc_a_gradient():
    with pm.Model() as model:
        amplitude = pm.Exponential.dist(1 / pm.LogNormal("size", 2.5, 0.5))
        tv.observe_maxima(tv.RectangularWave("s", amplitude, 1, duration=0.01), [0.0, 12, 15])
    assert np.isfinite(model.compile_dlogp(mode=Mode("py", None))(model.initial_point())).all()


def test_a_threshold_raised_past_the_record_later_is_refused():
    with learned_rate(
        lambda s: tv.observe_pulses(s, AMPLITUDES, 3, pm.Data("level", 10.0))
    ) as model:
        pm.set_data({"level": 18.0})
        with pytest.raises(tv.ModelError, match="impossible"):
            tv.expectation(model["rate"])


def test_the_probability_of_a_ferry_borges_load_is_learned():
    with pm.Model() as model:
        load = tv.FerryBorges("s", pm.Normal.dist(), 1, pm.Beta("p", 1, 1))
        tv.observe_pulses(load, [0.3, 1.2, -0.4], exposure=10)
    assert_posterior(model, "p", stats.beta.mean(4, 8), stats.beta.std(4, 8))


def rising(**when):
    with pm.Model() as model:
        location = 3.87 + pm.Normal("trend", 0, 0.005) * tv.time()
        sea = tv.ErgodicSequence("sea", pm.Gumbel.dist(location, 0.2), duration=1)
        tv.observe_maxima(sea, when.pop("values", cases.PORT_PIRIE), **when)
    return model


@pytest.mark.parametrize("when", [{"start": -65}, {"times": np.arange(-65, 0)}])
def test_a_trend_in_the_amplitude_is_learned(when):
    def log_density(b):
        pairs = zip(cases.PORT_PIRIE, np.arange(-64.5, 0), strict=True)
        seen = sum(stats.gumbel_r.logpdf(x, 3.87 + b * t, 0.2) for x, t in pairs)
        return norm.logpdf(b, 0, 0.005) + seen

    assert_posterior(rising(**when), "trend", *moments(*on_grid(log_density, (-0.01, 0.01, 999))))


def test_an_undated_or_uneven_record_of_a_trend_is_questioned():
    with pytest.warns(tv.ReliabilityWarning, match="future begins at 65"):
        rising()
    with pytest.raises(tv.ModelError, match="equal steps"):
        rising(values=pd.Series([4.0, 4.1, 3.9], index=[1990, 1991, 1995]), start=0)


def test_maxima_that_share_their_pulses_are_questioned():
    with pm.Model(), pytest.warns(tv.ReliabilityWarning, match="too narrow"):
        tv.observe_maxima(PROCESSES["always on"](5.0), np.repeat([4.0, 6, 5, 7], 3))


def _driven():
    level = tv.ErgodicSequence("q", pm.Normal.dist(), 1)
    return tv.RectangularWave("driven", pm.Normal.dist(level), rate=1)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda s: tv.observe_maxima(pm.Normal("x"), [1.0]), "needs a process"),
        (lambda s: tv.observe_maxima(2 * s, [1.0]), "needs a process"),
        (lambda s: tv.observe_maxima(s, ["a"]), "one column of numbers"),
        (lambda s: tv.observe_maxima(s, [[1.0, 2.0]]), "one column of numbers"),
        (lambda s: tv.observe_maxima(s, [np.nan]), "no values"),
        (lambda s: tv.observe_maxima(s, np.ones(100_001)), "limit is 100,000"),
        (lambda s: tv.observe_maxima(s, [1.0], block=0), "block must be"),
        (lambda s: tv.observe_maxima(s, [1.0], times=[1, 2]), "for each of the values"),
        (lambda s: tv.observe_maxima(PROCESSES["sequence"](0), [1.0], 0.3), "holds 1.2"),
        (lambda s: tv.observe_maxima(_driven(), [1.0]), "another process"),
        (lambda s: tv.observe_pulses(s, [1.0], threshold=2), "at most the smallest"),
        (lambda s: tv.observe_pulses(s, [1.0], exposure=-1), "exposure must be"),
        (lambda s: tv.observe_pulses(s, [1.0], [(0, 2), (1, 3)]), "do not overlap"),
        (lambda s: tv.observe_pulses(s, [1.0], 2, times=[3]), "within the exposure"),
        (lambda s: tv.observe_pulses(s, []), "neither"),
        (lambda s: tv.observe_pulses(PROCESSES["smooth"](0), [1.0]), "no pulses"),
        (lambda s: tv.observe_pulses(PROCESSES["seasonal"](0), [1.0]), "give the times"),
    ],
)
def test_a_record_that_does_not_fit_is_refused(declare, message):
    with pm.Model(), pytest.raises(tv.ModelError, match=message):
        declare(tv.RectangularWave("load", pm.Normal.dist(), rate=1))
