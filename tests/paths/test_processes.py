"""Ferry Borges loads, overlapping pulses and the smooth processes, in every method."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import papers
from tests.support import assert_agrees, gumbel, model_of, normal_grid, quietly, warned
from tvreliab.checks.parameters import check_model
from tvreliab.checks.pulse_slots import overflow
from tvreliab.graph.build import problem_of

UNIT, COV = pm.Normal.dist(), pm.gp.cov
JOINT = np.array(papers.VON_MISES["B"][1]) / 1e4


def vector(covariance=JOINT[:2, :2], cross=JOINT[:2, 2:]):
    return tv.VectorGaussianProcess("v", 0, covariance, JOINT[2:, 2:], cross)


def growing_vector():
    x = vector([[1 + 0.1 * tv.time(), 0], [0, 0.16]], None)
    return 4 - 0.02 * tv.time() - x[0] - 2 * x[1]


def turning_vector():
    x = vector()
    return 3 - pm.math.sqrt(x[0] ** 2 + 3 * x[1] ** 2)


def everything():
    borges = tv.FerryBorges("borges", pm.Normal.dist(1, 0.3), 2, probability=0.4)
    pulses = tv.PoissonPulses(
        "pulses", pm.Normal.dist(1, 0.3), rate=0.5, duration=0.5, max_pulses=9
    )
    wave = tv.RectangularWave("wave", pm.Normal.dist(1, 0.3), 0.5, on_fraction=0.3)
    smooth = tv.HermiteProcess("smooth", 0, 0.5, 0.4, 4, kernel=COV.Matern52(1, 1))
    return pm.Normal("r", 5.5, 0.3) - borges - pulses - wave - smooth - 0.5 * vector()[0]


MARGINS = {
    "borges": lambda: (
        3.5
        - tv.FerryBorges("a", UNIT, 1, probability=pm.Beta("p", 2, 4))
        - tv.FerryBorges("b", UNIT, 0.25, probability=0.5)
        - 0.05 * tv.time()
    ),
    "pulses": lambda: 6 - tv.PoissonPulses("p", pm.Normal.dist(1, 0.4), rate=2, duration=0.5),
    "favourable pulses": lambda: (
        2.4 + tv.PoissonPulses("p", pm.Normal.dist(1, 0.2), 2, 1) - tv.RectangularWave("w", UNIT, 2)
    ),
    "seasonal pulses": lambda: (
        5
        - 0.05 * tv.time()
        - tv.PoissonPulses("p", pm.Normal.dist(1, 0.3), 3 * (tv.time() % 4 < 1), 0.7, max_pulses=14)
    ),
    "kernel": lambda: (
        2.8 - tv.GaussianProcess("x", 0, kernel=COV.Matern32(1, pm.LogNormal("ls", 0, 0.3)))
    ),
    "translation": lambda: 4 - tv.TranslationProcess("x", tv.Gumbel.dist(0, 1), correlation_time=1),
    "turning vector": turning_vector,
    "growing vector": growing_vector,
    "everything": everything,
}


@pytest.mark.parametrize("name", MARGINS)
@pytest.mark.long
def test_path_sampling_agrees_with_plain_simulation_and_the_formula_is_no_lower(name):
    model = model_of(MARGINS[name])
    plain = tv.failure_probability(model, 10, method="monte-carlo", seed=1, rtol=0.03)
    result = tv.failure_probability(model, 10, method="path-sampling", seed=2, rtol=0.03)
    assert_agrees(result, plain.pf, reference_error=plain.std_error / plain.pf)
    options = {"method": "outcrossing", "seed": 3, "rtol": 0.04, "max_evaluations": 10**7}
    formula = quietly(tv.failure_probability, model, 10, **options)
    assert 0.85 < formula.pf / plain.pf < 1.9


@pytest.mark.parametrize(
    "name", ["borges", "favourable pulses", "turning vector", "growing vector"]
)
def test_the_mean_number_of_crossings_is_that_of_simulated_histories(name):
    model = model_of(MARGINS[name])
    paths = tv.simulate(model, 10, draws=1500, points=501, seed=1)
    counts = ((paths.g[:, :-1].to_numpy() > 0) & (paths.g_min[:, 1:].to_numpy() <= 0)).sum(axis=1)
    found = tv.expected_crossings(model, 10, rtol=0.02)
    assert found == pytest.approx(counts.mean(), abs=3 * stats.sem(counts) + 0.05 * found)


def test_overlapping_pulses_agree_with_a_separate_event_simulation():
    rng, failed = np.random.default_rng(0), []
    for _ in range(20_000):
        starts = rng.uniform(-10, 10, rng.poisson(40))
        ends, sizes = starts + rng.exponential(0.5, len(starts)), rng.normal(1, 0.4, len(starts))
        times = np.append(0, starts[starts > 0])[:, None]
        failed.append((((starts <= times) & (ends > times)) @ sizes).max() >= 6)
    result = tv.failure_probability(model_of(MARGINS["pulses"]), 10, seed=1)
    assert_agrees(result, np.mean(failed), reference_error=stats.sem(failed) / np.mean(failed))


def test_a_rare_pile_up_of_pulses():
    model = model_of(lambda: 9 - tv.PoissonPulses("p", pm.Normal.dist(1, 0.1), 10, 0.02))
    n = np.arange(1, 30)
    expected = stats.poisson.pmf(n, 0.2) @ norm.sf(9, n, 0.1 * np.sqrt(n))
    result = tv.failure_probability(model, at=0, seed=1)
    assert_agrees(result, expected)
    assert next(iter(result.combinations)) == "9 of p"
    assert tv.form(model, at=0).pf == pytest.approx(expected, rel=1e-3)


def test_too_few_lanes_for_the_pulses_are_pointed_out():
    model = model_of(lambda: 9 - tv.PoissonPulses("p", pm.Normal.dist(1, 1), 1, 1, max_pulses=4))
    assert warned(quietly(tv.failure_probability, model, 1, seed=1), "raise its max_pulses")


def _stormy():
    regime = tv.ErgodicSequence("regime", UNIT, 0.1)
    return pm.math.switch(regime > 4, 1000.0, 1.0)


@pytest.mark.parametrize(
    ("rate", "least"),
    [
        (lambda: 1 + 1000 * pm.math.exp(-(((tv.time() - 12) / 0.4) ** 2)), 0.5),
        (_stormy, 24 * 10 * norm.sf(4)),
        (lambda: pm.LogNormal("rate", 0, 2), norm.sf(np.log(1000) / 2)),
    ],
)
def test_a_brief_or_rare_peak_of_the_rate_counts_towards_the_overflow(rate, least):
    model = model_of(
        lambda: 15 - tv.PoissonPulses("p", pm.Normal.dist(1, 0.2), rate(), 0.01, max_pulses=5)
    )
    problem = problem_of(model)
    check_model(problem, 0, 24)
    assert overflow(problem, 0, 24)[len(problem.layout.processes) - 1] > least


@pytest.mark.parametrize("regime", [False, True])
def test_a_pile_up_that_needs_a_rare_high_rate(regime):
    def margin():
        level = tv.ErgodicSequence("level", UNIT, 0.5) if regime else pm.Normal("level")
        rate = 0.01 * pm.math.exp(level)
        return 5.5 - tv.PoissonPulses("p", pm.Normal.dist(1, 0.05), rate, 1, max_pulses=24)

    (z, weights), n = normal_grid(), np.arange(1, 60)
    present = weights @ stats.poisson.pmf(n[:, None], 0.01 * np.exp(z)).T
    failed = norm.sf(5.5, n, 0.05 * np.sqrt(n))
    model, expected = model_of(margin), present @ failed
    assert_agrees(tv.failure_probability(model, at=0, seed=1), expected)
    assert_agrees(tv.failure_probability(model, 1e-4, seed=1), expected)
    assert quietly(tv.form, model, at=0).pf == pytest.approx(expected, rel=0.15)
    rate = present[1:] * n[1:] @ np.diff(failed)  # arrivals into n balance departures from it
    assert tv.outcrossing_rate(model, rtol=0.02) == pytest.approx(rate, rel=0.07)


def test_the_default_lanes_allow_for_a_rush_hour():
    def margin():
        rate = 1 + 1000 * pm.math.exp(-(((tv.time() - 12) / 0.4) ** 2))
        return 20 - tv.PoissonPulses("p", pm.Normal.dist(1, 0.2), rate, 0.01)

    n = np.arange(1, 60)
    expected = stats.poisson.pmf(n, 10) @ norm.sf(20, n, 0.2 * np.sqrt(n))
    assert_agrees(tv.failure_probability(model_of(margin), at=12, seed=1), expected, margin=0.02)


def test_a_kernel_follows_its_data_to_any_time_scale():
    model = model_of(
        lambda: 3 - tv.GaussianProcess("x", 0, kernel=COV.Matern32(1, pm.Data("ls", 1.0)))
    )
    for length in (1e-6, 1e7):
        pm.set_data({"ls": length}, model=model)
        expected = np.sqrt(3) / length * np.exp(-4.5) / (2 * np.pi)
        assert tv.outcrossing_rate(model) == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_kernel_with_a_slow_part_makes_the_formula_warn_of_clumps():
    kernel = 0.8 * COV.ExpQuad(1, 1e3) + 0.2 * COV.ExpQuad(1, 1e-5)
    model = model_of(lambda: 5.5 - tv.GaussianProcess("x", 0, kernel=kernel))
    assert warned(quietly(tv.failure_probability, model, 10, method="outcrossing"), "clumps")


def test_every_process_survives_pickling():
    def margin():
        return everything() - tv.HermiteProcess("h", 0, 0.1, pm.Data("skew", 0.3), 4, omega0=1)

    model = model_of(margin)
    copies = model, cloudpickle.loads(cloudpickle.dumps(model))
    first, second = (tv.simulate(copy, 1, points=5, seed=1).g for copy in copies)
    assert np.array_equal(first, second)


def correlation(paths, other, lag):
    return float((paths[:, lag:].to_numpy() * other[:, :-lag].to_numpy()).mean())


@pytest.mark.parametrize(
    ("kernel", "omega0"),
    [
        (COV.ExpQuad(1, 2), 0.5),
        (COV.Matern32(1, 2), np.sqrt(3) / 2),
        (COV.Matern52(1, 2), np.sqrt(5 / 3) / 2),
        (COV.RatQuad(1, 2, 2), 0.5),
        (COV.ExpQuad(1, 4) * COV.Cosine(1, 5), np.hypot(0.25, 2 * np.pi / 5)),
    ],
)
def test_a_kernel_sets_the_rate_and_the_correlation(kernel, omega0):
    model = model_of(lambda: 9 - tv.GaussianProcess("x", 0, kernel=9 * kernel))
    assert tv.outcrossing_rate(model) == pytest.approx(omega0 * np.exp(-4.5) / (2 * np.pi), 1e-4)
    x = tv.simulate(model, 100, draws=300, points=201, seed=1).x / 3
    expected = kernel(np.zeros((1, 1)), np.array([[1.0], [2.5]])).eval(mode="FAST_COMPILE")[0]
    assert [correlation(x, x, 2), correlation(x, x, 5)] == pytest.approx(expected, abs=0.05)


def test_a_vector_s_histories_have_the_moments_that_were_declared():
    x = tv.simulate(model_of(turning_vector), 60, draws=300, points=2001, seed=1).v.to_numpy()
    both = np.concatenate([x[:, 1:-1], (x[:, 2:] - x[:, :-2]) / 0.06], axis=2).reshape(-1, 4)
    assert np.cov(both.T) == pytest.approx(JOINT, abs=0.03)
    x = tv.simulate(model_of(growing_vector), 20, draws=2000, points=401, seed=1).v.to_numpy()
    assert x[:, -1].var(axis=0) == pytest.approx([3, 0.16], rel=0.1)
    assert (np.diff(x[:, -60:], axis=1) / 0.05).var(axis=(0, 1)) == pytest.approx(
        [1, 0.64], rel=0.08
    )


def test_a_vector_whose_mean_and_covariance_change_crosses_as_rice_says():
    def margin():
        t = tv.time()
        covariance = [[1 + 0.5 * t, 0.3], [0.3, 2]]
        x = tv.VectorGaussianProcess("x", [0.2 * t, 0], covariance, [[1, 0.2], [0.2, 0.5]])
        return 7 - x[0] - x[1]

    variance, cross, speed_variance, level = 4.6, 0.25, 1.9, 7 - 0.4  # of the sum, at t = 2
    mean, std = 0.2 + cross / variance * level, np.sqrt(speed_variance - cross**2 / variance)
    upwards = std * norm.pdf(mean / std) + mean * norm.cdf(mean / std)
    expected = norm.pdf(level, 0, np.sqrt(variance)) * upwards
    assert tv.outcrossing_rate(model_of(margin), 2) == pytest.approx(expected, rel=0.015)
    assert tv.outcrossing_rate(model_of(margin), 2, method="sorm") == pytest.approx(expected, 1e-4)


def test_a_correlation_of_random_shape_falls_back_on_the_formula():
    def margin():
        kernel = 0.5 * COV.ExpQuad(1, 1) + 0.5 * COV.ExpQuad(1, pm.LogNormal("ls", 1, 1))
        return 4 - tv.GaussianProcess("x", 0, 1, kernel=kernel)

    assert warned(quietly(tv.failure_probability, model_of(margin), 10), "random in shape")
    with pytest.raises(tv.OptionError, match="cannot be sampled"):
        tv.simulate(model_of(margin), 10)


def test_a_translation_process_crosses_as_its_gaussian_does():
    model = model_of(lambda: 9 - tv.TranslationProcess("x", tv.Gumbel.dist(0, 1), omega0=3))
    level = norm.isf(gumbel(0, 1).sf(9))
    assert tv.outcrossing_rate(model) == pytest.approx(3 * np.exp(-(level**2) / 2) / (2 * np.pi))


@pytest.mark.parametrize(("skewness", "kurtosis"), [(0, 3), (0.8, 5), (-0.3, 3.5), (0.2, 2.5)])
def test_a_hermite_process_has_exactly_its_four_moments(skewness, kurtosis):
    with pm.Model() as model:
        z = (
            tv.HermiteProcess("x", 10, 2, pm.Data("skew", float(skewness)), kurtosis, omega0=1) - 10
        ) / 2
    x = np.linspace(-60, 80, 40001)
    density = np.exp(pm.logp(model["x_amplitude"], x).eval(mode="FAST_COMPILE")) * (x[1] - x[0])
    found = [density @ ((x - 10) / 2) ** k for k in range(5)]
    assert found == pytest.approx([1, 0, 1, skewness, kurtosis], abs=2e-3)
    with model:
        tv.limit_state("g", 2.5 - z)
    assert tv.form(model, at=0).pf == pytest.approx(
        np.interp(15, x + 0.00175, 1 - density.cumsum()), 2e-3
    )


def _vector(covariance=((1, 0), (0, 1)), derivative=((1, 0), (0, 1)), cross=None):
    return tv.VectorGaussianProcess("x", 0, covariance, derivative, cross)[0]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.GaussianProcess("x", 0, kernel=COV.Exponential(1, 2)), "not differentiable"),
        (lambda: tv.GaussianProcess("x", 0, kernel=COV.Matern12(1, 1e4)), "not differentiable"),
        (
            lambda: tv.GaussianProcess("x", 0, kernel=COV.ExpQuad(1, 1) + COV.WhiteNoise(0.1)),
            "not differentiable",
        ),
        (lambda: tv.GaussianProcess("x", 0, kernel=COV.Linear(1, 1)), "lag alone"),
        (lambda: tv.GaussianProcess("x", 0, kernel=COV.ExpQuad(2, 1)), "of one input"),
        (lambda: tv.GaussianProcess("x", 0, 1, kernel=4 * COV.ExpQuad(1, 1)), "leave std out"),
        (lambda: tv.GaussianProcess("x", 0, 1, 1, kernel=COV.ExpQuad(1, 1)), "exactly one"),
        (lambda: tv.HermiteProcess("x", 0, 1, 2, 3, omega0=1), "No Hermite model"),
        (lambda: tv.HermiteProcess("x", 0, 1, pm.Normal("s"), 4, omega0=1), "numbers or pm.Data"),
        (lambda: tv.TranslationProcess("x", pm.Poisson.dist(3), omega0=1), "continuous family"),
        (lambda: _vector([[1, 2], [2, 1]]), "covariance is not positive definite"),
        (lambda: _vector([[1, 0.2], [0.1, 1]]), "symmetric"),
        (lambda: _vector(derivative=np.eye(3)), "2 by 2"),
        (lambda: _vector(cross=[[0, 0.5], [0.5, 0]]), "antisymmetric"),
        (lambda: _vector(cross=[[0, 1.5], [-1.5, 0]]), "joint covariance"),
        (lambda: _vector([[1, 0.2 * tv.time()], [0.2 * tv.time(), 1]]), "not positive definite"),
        (lambda: _vector(np.eye(13)), "limit is 12"),
        (lambda: tv.FerryBorges("x", UNIT, 1, 1.2), "at most 1"),
        (lambda: tv.FerryBorges("x", UNIT, pm.HalfNormal("i")), "interval of 'x' must be a number"),
        (lambda: tv.FerryBorges("x", UNIT, 1, 0.01 * tv.time()), "must not change in time"),
        (lambda: tv.PoissonPulses("x", UNIT, 100, 1), "100 pulses overlap"),
        (lambda: tv.PoissonPulses("x", UNIT, 1, 1, max_pulses=1), "max_pulses must be"),
    ],
)
def test_a_process_that_cannot_exist_is_refused_with_the_reason(declare, message):
    with pytest.raises(tv.ModelError, match=message):
        tv.failure_probability(model_of(lambda: 5 - declare()), 10)
