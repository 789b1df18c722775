"""Seeded random models that mix every kind of process."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import tvreliab as tv

PERIOD = 10


def random_model(seed):
    """The `pm.Data` "capacity" sets the failure probability."""
    rng = np.random.default_rng(seed)

    def maybe(chance=0.5):
        return rng.random() < chance

    with pm.Model() as model:
        t = tv.time()
        strength = pm.Data("capacity", 10.0) * tv.LogNormal("r", 1, rng.uniform(0.02, 0.2))
        if maybe():
            strength *= pt.exp(-tv.Gamma("decay", 0.02, 0.01) * t)
        if maybe(0.25):
            strength *= 1 + 0.1 * pt.sin(rng.uniform(1, 5) * t)
        season = 1.0
        if maybe():
            season = tv.ErgodicSequence("q", tv.LogNormal.dist(1, 0.25), rng.uniform(0.7, 4))
        loads = []
        for i in range(rng.integers(1, 4)):
            rate = 10 ** rng.uniform(-1, 0.6)
            duration = 10 ** rng.uniform(-1.5, 0.5) / rate if maybe(0.65) else None
            rate *= [1, 1, 1 + 0.3 * t, season**2, tv.LogNormal(f"pace{i}", 1, 0.5)][
                rng.integers(5)
            ]
            family = [tv.Gumbel, tv.Normal, tv.LogNormal][rng.integers(3)]
            amplitude = family.dist(season if maybe() else 1, cov=rng.uniform(0.2, 0.6))
            sign = -0.5 if i and maybe(0.3) else 1
            loads.append(sign * tv.RectangularWave(f"s{i}", amplitude, rate, duration))
        if maybe():
            omega0 = rng.uniform(0.5, 4) * (season if maybe() else 1)
            loads.append(tv.GaussianProcess("x", 0.2, 0.4 * season, omega0=omega0))
        total, shape = sum(loads), rng.integers(4)
        if shape == 0:
            tv.limit_state("g", strength - pt.sqrt(sum(load**2 for load in loads) + 1e-6))
        elif shape == 1:
            tv.limit_state("g", tv.parallel(strength - total, 0.5 * strength - loads[0]))
        else:
            tv.limit_state("g", strength - total)
        if shape == 2:
            tv.limit_state("other", 1e3 * (0.8 * strength - abs(loads[-1]) - 0.3 * loads[0]))
    return model


def calibrate(model, pf=1e-2):
    """Set the capacity by bisection on plain simulation."""
    low, high = 1.0, 40.0
    for _ in range(8):
        middle = np.sqrt(low * high)
        pm.set_data({"capacity": middle}, model=model)
        failed = tv.simulate(model, PERIOD, 1500, points=2, seed=0).failure_time.notnull().mean()
        low, high = (middle, high) if failed > pf else (low, middle)
    return model


UNITS = {"year": 1.0, "month": 12.0, "day": 365.25, "second": 365.25 * 86_400}


def ageing_model(seed, unit="year", start=0.0):
    """A member that fails within some decades: the same one in any `unit` and from any `start`."""
    rng, year = np.random.default_rng(seed), UNITS[unit]
    with pm.Model() as model:
        age = (tv.time(unit, start) - start) / year
        initial = tv.LogNormal("r", 1, rng.uniform(0.05, 0.15))
        loss = tv.LogNormal("loss", rng.uniform(0.015, 0.03), cov=0.25)
        interval = rng.choice([0.5, 1.0, 1.5])
        load = tv.FerryBorges("snow", tv.Gumbel.dist(0.15, 0.05), interval * year)
        if seed % 4 != 3:  # crossings clump while the slow wave is high
            load = load + tv.RectangularWave("slow", tv.Gumbel.dist(0.2, 0.08), 0.2 / year)
            duration = 0.05 * year if seed % 2 else None
            load = load + tv.RectangularWave("fast", tv.Gumbel.dist(0.08, 0.04), 2 / year, duration)
        else:
            load = load + tv.GaussianProcess("gust", 0.25, 0.08, omega0=2 / year)
        margin = initial * pt.exp(-loss * age) - load
        if seed % 3 == 1:
            margin = tv.parallel(margin, tv.Normal("spare", 0.55, 0.1) - 0.01 * age - load)
        tv.limit_state("strength", margin)
        if seed % 3 == 2:
            tv.limit_state("wear", tv.LogNormal("life", 30, cov=0.4) - age)
        if seed % 2:
            pm.Normal("tests", initial, 0.1, observed=[0.95, 1.02])
    return model
