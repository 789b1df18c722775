"""A bowed steel column under two intermittent loads, over 50 years.

Forces are in N, lengths in mm, and time is in years.
"""

import numpy as np
import pymc as pm

import tvreliab as tv

period = 50

with pm.Model() as model:
    width = pm.Data("width", 300.0)
    depth = pm.Data("depth", 300.0)
    length, modulus = 4000, 210_000

    yield_stress = tv.LogNormal("yield_stress", mean=500, std=35)
    flange = tv.LogNormal("flange", mean=20, std=2)
    bow = pm.HalfNormal("bow", 30)

    pulse = tv.Gumbel.dist(mean=1.2e6, std=3e5)
    rare = tv.RectangularWave("rare_load", pulse, rate=0.1, duration=0.1)
    frequent = tv.RectangularWave("frequent_load", pulse, rate=1, duration=1)
    load = 8e5 + rare + frequent

    area = 2 * width * flange
    section_modulus = width * flange * depth
    buckling_load = np.pi**2 * modulus * (section_modulus * depth / 2) / length**2
    amplification = buckling_load / (buckling_load - load)
    stress = load * (1 / area + bow * amplification / section_modulus)

    # The stress formula holds below the buckling load only; beyond it the column has failed.
    tv.limit_state("compression", pm.math.switch(load < buckling_load, yield_stress - stress, -1))
