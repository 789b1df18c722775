"""Models with data, and their exact answers."""

from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import tvreliab as tv

SAMPLE = np.array([48.2, 55.1, 43.7, 51.9, 60.3, 46.5, 52.8, 49.4, 57.0, 44.9, 53.6, 50.7])
PORT_PIRIE = np.loadtxt(
    Path(__file__).parents[2] / "models" / "port_pirie.csv", delimiter=",", skiprows=1
)[:, 1]
B1, B2, B2_SURVIVED, B2_PROVED, B3 = 1.603e-6, 2.886e-3, 1.6746e-3, 4.474e-4, 1.758e-3


def measured_load(data=SAMPLE, prior_mean=50, resistance=105.0):
    """B1: the plug-in estimate is 5e-26."""
    with pm.Model() as model:
        mu = pm.Normal("mu", prior_mean, 20)
        sigma = pm.Deterministic("sigma", pm.math.exp(pm.Normal("log_sigma", np.log(6), 0.5)))
        pm.Normal("y", mu, sigma, observed=pm.Data("data", data))
        load = tv.RectangularWave("load", pm.Normal.dist(mu, sigma), rate=1)
        tv.limit_state("g", pm.Data("resistance", resistance) - load)
    return model


def on_grid(log_density, *axes):
    """The nodes of a posterior in one or more dimensions, and their weights."""
    nodes = np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij")
    logs = log_density(*nodes)
    weights = np.exp(logs - logs.max())
    return *nodes, weights / weights.sum()


def measured_load_grid(data=SAMPLE):
    """mu, sigma and their posterior weights."""

    def log_density(mu, log_sigma):
        prior = stats.norm.logpdf(mu, 50, 20) + stats.norm.logpdf(log_sigma, np.log(6), 0.5)
        return prior + sum(stats.norm.logpdf(x, mu, np.exp(log_sigma)) for x in data)

    mu, log_sigma, weights = on_grid(log_density, (10, 100, 451), (0.3, 4.3, 401))
    return mu, np.exp(log_sigma), weights


def wave_fails(exceedance, renewals):
    """For one always-on wave under a constant resistance."""
    return exceedance - (1 - exceedance) * np.expm1(-renewals * exceedance)


def existing_member(proof=None, how=lambda margin: tv.evidence("proof", margin)):
    """B2."""
    with pm.Model() as model:
        strength = tv.LogNormal("strength", mean=200, std=30)
        load = tv.RectangularWave("load", tv.Gumbel.dist(mean=70, std=14), rate=1)
        tv.limit_state("g", strength - load)
        if proof is not None:
            how(strength - proof)
    return model


def sea_wall():
    """B3: the maximum-likelihood plug-in is 8.93e-4."""
    with pm.Model() as model:
        location = pm.Normal("location", 4, 1)
        scale = pm.LogNormal("scale", np.log(0.2), 0.5)
        sea = tv.ErgodicSequence("sea", pm.Gumbel.dist(location, scale), duration=1)
        tv.observe_maxima(sea, PORT_PIRIE)
        tv.limit_state("overtopping", 6.0 - sea)
    return model


# name -> (model, options, pf over 50 years)
CASES = {
    "B1": (measured_load, {}, B1),
    "B2 prior": (lambda: existing_member(170), {"posterior": "prior"}, B2),
    "B2 survived": (existing_member, {"survived": 20}, B2_SURVIVED),
    "B2 proof load": (lambda: existing_member(170), {}, B2_PROVED),
    "B3": (sea_wall, {}, B3),
}
