"""An offshore member under waves whose height changes with the sea state, over 25 years.

Stresses are in MPa, wave heights in m, and time is in years.
"""

import numpy as np
import pymc as pm

import tvreliab as tv

period = 25
hour = 1 / 8766
second = hour / 3600

with pm.Model() as model:
    mean_strength = pm.Data("mean_strength", 260.0)
    strength = tv.LogNormal("strength", mean=mean_strength, cov=0.1)

    wave_height = tv.ErgodicSequence(
        "wave_height", pm.Weibull.dist(alpha=1.5, beta=2.5), duration=3 * hour
    )
    stress = tv.GaussianProcess(
        "stress", mean=0, std=3.5 * wave_height, omega0=2 * np.pi / (8 * second)
    )
    tv.limit_state("yielding", strength - stress)
