"""The examples of the source papers, with values recomputed independently of tvreliab."""

from pathlib import Path

import numpy as np
import pymc as pm

import tvreliab as tv
from tvreliab import scripts

# Plantec and Rackwitz's von Mises example: (sigma0, covariance of (x, y, dx/dt, dy/dt)).
VON_MISES = {
    "A": (
        1600,
        [
            [1940, -7940, 0, -22.4],
            [-7940, 32566, 22.4, 0],
            [0, 22.4, 114000, -403000],
            [-22.4, 0, -403000, 1780000],
        ],
    ),
    "B": (
        500,
        [[10000, 0, 0, 3200], [0, 1600, -3200, 0], [0, -3200, 10000, 0], [3200, 0, 0, 6400]],
    ),
}
# variant -> T -> (exact, asymptotic) E[N+]
VON_MISES_CROSSINGS = {
    "A": {
        25: (6.242127e-7, 7.11916e-7),
        45: (4.599575e-5, 1.05559e-4),
        50: (7.569434e-5, 7.67287e-5),
        100: (1.509886e-4, 1.53057e-4),
    },
    "B": {
        25: (1.699716e-7, 1.89513e-7),
        45: (1.096592e-5, 2.44025e-5),
        50: (1.775782e-5, 1.75630e-5),
        100: (3.470566e-5, 3.43310e-5),
    },
}
VON_MISES_RATES = {"A": (6.190257e-6, 6.190257e-6), "B": (1.405088e-6, 1.369214e-6)}  # at t = 50


def von_mises(variant, sigma0=None, ageing=2e-4):
    own, joint = VON_MISES[variant]
    joint = np.array(joint, dtype=float)
    with pm.Model() as model:
        x = tv.VectorGaussianProcess("x", 0, joint[:2, :2], joint[2:, 2:], joint[:2, 2:])
        strength = (sigma0 or own) * (1 + ageing * (tv.time() - 50) ** 2 if ageing else 1)
        tv.limit_state("g", strength - pm.math.sqrt(x[0] ** 2 + 3 * x[1] ** 2))
    return model


# Breitung and Rackwitz's closed forms, for waves with these rates.
RATES = [1, 2, 0.5]
BOX, PLANE, SPHERE, SMOOTH_PLANE, FILTERED = 0.0831162, 0.0466416, 0.0530346, 0.0476251, 0.1197135


def filtered_poisson():
    with pm.Model() as model:
        first = tv.PoissonPulses("first", pm.Normal.dist(1, 1), rate=1, duration=0.5)
        second = tv.PoissonPulses("second", pm.Normal.dist(0.5, 1), rate=0.5, duration=2)
        tv.limit_state("g", 4 - first - second)
    return model


# mean resistance -> beta, linearised rate, Pf(0), rate, Pf at rate * T = 10 and 50 (to 0.2%)
COLUMN = {
    10: (4.5247, 3.1903e-6, 2.3760e-6, 2.6843e-6, 1.045e-5, 1.713e-5),
    15: (6.5128, 5.1246e-11, 2.7014e-11, 4.0255e-11, 1.804e-10, 3.541e-10),
    20: (7.9257, 1.8193e-15, 7.9521e-16, 1.3688e-15, 6.81e-15, 1.502e-14),
}


def building_column(mean):
    with pm.Model() as model:
        loads = [tv.RectangularWave(f"floor {k}", pm.Weibull.dist(12, 1), rate=1) for k in range(4)]
        tv.limit_state("g", pm.LogNormal("resistance", np.log(mean) - 0.02, 0.2) - sum(loads))
    return model


# (mean force, thickness, rate of the moment) -> in 1e-3: HL printed, HL, ML printed, ML, true Pf(1)
BRICK_WALL = {
    (12, 0.926, 1): (2.82, 2.879, 2.82, 2.879, 2.957),
    (12, 0.926, 5): (5.93, 6.822, 6.81, 6.821, 6.925),
    (12, 0.926, 10): (10.8, 11.750, 11.7, 11.747, 11.568),
    (27, 0.610, 1): (1.91, 1.990, 1.97, 1.991, 2.411),
    (27, 0.610, 5): (5.48, 5.798, 5.73, 5.754, 6.242),
    (27, 0.610, 10): (10.4, 10.558, 10.5, 10.466, 10.305),
    (50, 0.740, 1): (1.59, 1.744, 1.75, 1.744, 1.637),
    (50, 0.740, 5): (4.12, 4.116, 4.12, 4.116, 2.996),
    (50, 0.740, 10): (6.93, 7.081, 7.01, 7.081, 4.037),
}


def brick_wall(force, thickness, moment_rate):
    names = script("brick_wall", mean_force=force, thickness=thickness, moment_rate=moment_rate)
    return names["model"]


# Sykora's examples and two more, over 50 years: equations 4.39, 4.49, 4.12 and 4.34
BOUNDS = {
    "W1": (8.502e-12, 4.248e-4, 4.250e-4, 4.250e-4),
    "W2": (1.096e-4, 4.076e-4, 5.666e-3, 6.138e-3),
    "W3": (6.483e-4, 2.4e-20, 6.592e-4, 6.613e-4),
    "W4": (2.034e-7, 2.628e-4, 3.295e-4, 3.397e-4),
    "W5": (2.396e-2, 4.835e-2, 3.807, 4.790),
    "W6": (2.492e-7, 2.228e-6, 3.285e-4, 4.706e-4),
    "W7": (1.522e-10, 1.243e-8, 8.783e-7, 8.944e-7),
}


def script(name, **data):
    names = scripts.run_script(str(Path(__file__).parents[2] / "models" / f"{name}.py"))
    pm.set_data({key: float(x) for key, x in data.items()}, model=names["model"])
    return names


# Rackwitz (2000), Appendix B: (VR, VS) -> p*, Z, and the rates of collapse and of cracking
BRIDGE = {
    (0.2, 0.3): (3.9422, 0.10882, 4.0747e-5, 2.5953e-3),
    (0.2, 0.2): (3.3312, 0.14369, 8.6758e-6, 2.1943e-3),
    (0.1, 0.3): (3.4707, 0.13524, 1.7643e-5, 2.3376e-3),
}


def bridge(resistance_cov, load_cov):
    names = script("bridge_member", resistance_cov=resistance_cov, load_cov=load_cov)
    return names["model"], names["costs"], names["design"]


# Appendix D: (load, its rate) -> the transform at 0.05, mean, std, the largest density, its time
DECAYING = {
    ("wave", 200): (1.170537e-3, 464.446, 83.246, 6.8436e-3, 506.3),
    ("wave", 100): (5.856286e-4, 504.112, 77.469, 7.1491e-3, 541.5),
    ("gaussian", 200): (2.416793e-3, 428.213, 93.081, 6.1595e-3, 477.2),
    ("gaussian", 100): (1.209931e-3, 472.665, 86.568, 6.5140e-3, 515.8),
}


def decaying(kind, rate):
    with pm.Model() as model:
        if kind == "wave":
            load = tv.RectangularWave("load", pm.Normal.dist(), rate)
        else:
            load = tv.GaussianProcess("load", 0, 1, omega0=rate)
        tv.limit_state("g", 5 - 5e-6 * tv.time() ** 2 - load)
    return model


# Table A.1: the transforms at 0.3
TRANSFORMS = {
    "beta": (lambda: tv.Beta.dist(mean=2.2, std=0.6, lower=1, upper=4), 0.525132793),
    "cauchy": (lambda: pm.Cauchy.dist(3, 2), 0.358400510),
    "rayleigh": (lambda: pm.Weibull.dist(2, 2 * np.sqrt(2)), 0.506183309),
    "normal": (lambda: pm.Normal.dist(3, 2), 0.425593270),
}


def occupancy():
    """Section 6. The resistance makes alpha 0.7 for the load, at beta = 3.719."""
    with pm.Model() as model:
        load = tv.RectangularWave("load", pm.Weibull.dist(2, 0.5), rate=0.1)
        tv.limit_state("g", pm.Normal("resistance", 2.011610, 0.320819) - load)
    return model
