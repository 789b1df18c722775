"""One result of each type, and what it means for two to be the same.

`python -m tests.results.stored` writes the fixtures that are missing. Never rewrite one: it stands
for the files that users have.
"""

import dataclasses
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import tvreliab as tv
from tests.support import model_of, quietly
from tvreliab.results.draws import Draws, for_arviz, groups_of
from tvreliab.results.mappings import Importance

FIXTURES = Path(__file__).parent / "fixtures"
ODD = "größe / a b\n"


@cache
def floor():
    with pm.Model() as model:
        strength = tv.LogNormal("pf", pm.Data("size", 160.0), cov=0.1)
        crowd = tv.RectangularWave("crowd", tv.Gumbel.dist(20, 5), rate=1, duration=0.05)
        load = tv.RectangularWave("größe a\n", tv.Gumbel.dist(50, 12), rate=0.2)
        tv.limit_state("time", strength - load - crowd)
    return model


@cache
def tie():
    with pm.Model(coords={"bar": ["left", "a/b"]}) as model:
        strength = pm.Normal("strength", 5, 1, dims="bar")
        pm.Normal("tests", strength, 1, observed=[5.5, 4.5], dims="bar")
        tv.limit_state("g", strength.sum() - pm.Normal("load", 5, 1))
    return model


@cache
def member():
    return model_of(lambda: pm.Normal("r", pm.Data("size", 4.0), 0.6) - pm.Normal("s", 0, 0.8))


@cache
def wave():
    return model_of(
        lambda: pm.Normal("r", 3, 0.3) - tv.RectangularWave("s", pm.Normal.dist(), rate=3)
    )


@cache
def worn():
    with pm.Model() as model:
        tv.limit_state("g", tv.LogNormal("life", 30, 8) - (tv.time("year", 2025) - 2025))
    return model


@cache
def swaying():
    """It fails on either side, so FORM warns of two design points."""
    return model_of(lambda: 3 - abs(pm.Normal("sway", 0, 1)))


def thinned(result):
    """With few draws, for a small file."""

    def first_of(draws):
        chains = {name: values[:, :30] for name, values in draws.chains.items()}
        return dataclasses.replace(draws, chains=chains)

    fields = {name: first_of(x) for name, x in vars(result).items() if isinstance(x, Draws)}
    return dataclasses.replace(result, **fields)


def sampled():
    """A posterior of `tie`, as a user would bring it from `pm.sample`."""
    draws = np.random.default_rng(0).normal([5.25, 4.75], 0.5**0.5, (2, 60, 2))
    coords = {"chain": [0, 1], "draw": np.arange(60), "bar": ["left", "a/b"]}
    steps = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((2, 60), bool))})
    posterior = xr.Dataset({"strength": (tuple(coords), draws)}, coords, {"tuning_steps": 10})
    return for_arviz({"posterior": posterior, "sample_stats": steps, "warmup_posterior": posterior})


def grid():
    """A Dataset like that of a sweep, with a name and values that NetCDF does not take."""
    dims = (ODD, "method")
    variables = {
        "pf": (dims, [[1e-3, np.nan], [0.0, 2e-300]]),
        "met": (dims, [[True, False], [False, True]]),
        "warnings": (dims, [["", "ü"], ["a\nb", ""]]),
    }
    attrs = {"analysis": "form", "seed": 2**70, "rtol": 0.02}
    return xr.Dataset(variables, {ODD: [1.5, 2.5], "method": ["form", "sorm"]}, attrs)


def costs():
    return tv.Costs(benefit=0.2, discount=0.04, construction=1 + member()["size"] / 8, failure=20)


# Each of these has the fixture v1_<name>.nc.
MAKERS = {
    "probability": lambda: tv.failure_probability(floor(), 20, rtol=0.1, seed=2**64 + 1),
    "updated": lambda: thinned(tv.failure_probability(tie(), over=["strength"], rtol=0.1, seed=1)),
    "design_point_result": lambda: tv.sorm(tie(), posterior=sampled()),
    "expectation": lambda: tv.expectation(pm.math.exp(member()["s"]), member()),
    "bounds": lambda: tv.bounds(wave(), 5),
    "cost": lambda: tv.optimize(member(), costs(), {"size": (2, 6)}, method="form"),
    "design": lambda: tv.design_for(member(), {"size": (2, 6)}, 3.8, method="form"),
    "partial_factors": lambda: tv.partial_factors(member(), 1e-4, {"s": 0.95}),
    "target": tv.target,
    "life_fixed": lambda: tv.lifetime(20),
    "life_pymc": lambda: tv.lifetime(pm.Gamma.dist(3, 0.5)),
    "life_scipy": lambda: tv.lifetime(stats.lognorm(0.5, scale=40)),
    "life_model": lambda: tv.lifetime(wave(), rtol=0.1),
    "life_laplace": lambda: tv.lifetime(wave(), rtol=0.1, method="laplace"),
    "annual": lambda: tv.annual_reliability(floor(), 4, rtol=0.2, seed=1),
    "life_sampled": lambda: tv.lifetime(worn(), survived=2040, rtol=0.2),
    "simulation": lambda: tv.simulate(floor(), 10, 2, points=60, seed=1),
    "comparison": lambda: tv.compare(member(), methods=["form"], seed=1),
    "grid": grid,
    "codes": lambda: tv.form(swaying()),
}


@cache
def made(name):
    return quietly(MAKERS[name])


def _dtypes_and_attributes(data):
    return [(name, variable.dtype, variable.attrs) for name, variable in data.variables.items()]


def assert_same(a, b):
    """In type, order and every bit."""
    assert type(a) is type(b), (a, b)
    if isinstance(a, xr.Dataset):
        xr.testing.assert_equal(a, b)
        assert_same(_dtypes_and_attributes(a), _dtypes_and_attributes(b))
        assert_same(a.attrs, b.attrs)
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
        assert_same(a.attrs, b.attrs)
    elif groups_of(a) is not None:
        assert_same(groups_of(a), groups_of(b))
    elif dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, Mapping):
        assert_same(list(a.items()), list(b.items()))
        if isinstance(a, Importance):
            assert_same((a.modes, a.combinations), (b.modes, b.combinations))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape, a.flags.writeable) == (b.dtype, b.shape, b.flags.writeable)
        assert repr(a.tolist()) == repr(b.tolist())
    else:
        assert repr(a) == repr(b)


if __name__ == "__main__":
    for name in MAKERS:
        path = FIXTURES / f"v1_{name}.nc"
        if not path.exists():
            tv.save_result(made(name), path)
