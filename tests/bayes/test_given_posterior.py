"""`posterior=`: draws from PyMC's own samplers."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import tvreliab as tv
from tests.problems import updating as cases
from tests.support import assert_agrees, quietly, warned


def exact_draws(draws=1000, chains=2):
    mu, sigma, weights = cases.measured_load_grid()
    rows = np.random.default_rng(0).choice(weights.size, (chains, draws), p=weights.ravel())
    values = {"mu": mu.ravel()[rows], "log_sigma": np.log(sigma.ravel()[rows])}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in values.items()})


def tree(**groups):
    return xr.DataTree.from_dict(groups)


def test_pm_sample_reads_a_record_as_tvreliab_does():
    model = cases.sea_wall()
    with model:
        steps = pm.Slice(model.free_RVs, compile_kwargs={"mode": "FAST_COMPILE"})
        sampled = pm.sample(
            400, tune=100, chains=2, cores=1, step=steps, random_seed=1, progressbar=False
        )
    assert sampled.posterior["location"].mean() == pytest.approx(3.869, abs=0.005)
    result = tv.failure_probability(model, 50, posterior=sampled, seed=1)
    assert_agrees(result, cases.B3)
    assert result.posterior is sampled


def test_a_result_s_own_posterior_can_be_passed_on():
    model = cases.measured_load()
    draws = tv.failure_probability(model, 50, seed=1).posterior
    assert_agrees(tv.failure_probability(model, 50, posterior=draws, seed=2), cases.B1)
    with pytest.raises(tv.OptionError, match="other data: its 'y' differ"):
        tv.sorm(cases.measured_load(cases.SAMPLE + 0.01), at=0, posterior=draws)


def _apart():
    draws = exact_draws()
    return tree(posterior=draws.assign(mu=draws.mu + 30 * draws.chain))


def _diverging():
    flags = xr.Dataset({"diverging": exact_draws().mu > 54})
    return tree(posterior=exact_draws(), sample_stats=flags)


@pytest.mark.parametrize(
    ("draws", "words"),
    [(_apart, "r-hat"), (lambda: exact_draws(20), "ESS"), (_diverging, "divergences")],
)
def test_poor_draws_give_a_warning_and_the_right_answer(draws, words):
    model = cases.measured_load()
    result = quietly(tv.failure_probability, model, 50, posterior=draws(), seed=1)
    assert warned(result, words)
    assert_agrees(result, cases.B1)


@pytest.mark.parametrize(
    ("model", "draws", "message"),
    [
        (cases.sea_wall, exact_draws, "different model: it has no 'location'"),
        (cases.existing_member, exact_draws, "no observed data"),
        (lambda: cases.measured_load(prior_mean=-35), exact_draws, "different model.*'mu' at"),
        (lambda: cases.measured_load(cases.SAMPLE[:6]), exact_draws, "different model"),
        (cases.measured_load, lambda: exact_draws().expand_dims("k"), "another shape"),
        (cases.measured_load, lambda: tree(prior=exact_draws()), "what pm.sample returns"),
        (cases.measured_load, lambda: "posterior", "must be 'prior'"),
    ],
)
def test_another_model_s_posterior_is_refused(model, draws, message):
    with pytest.raises(tv.OptionError, match=message):
        tv.failure_probability(model(), 50, posterior=draws())
