"""A steel frame under snow and wind, over 50 years.

After section 5 of Sykora's thesis on load combination. Stresses are in MPa, time is in years.
"""

import pymc as pm

import tvreliab as tv

period = 50

with pm.Model() as model:
    mean_strength = pm.Data("mean_strength", 280.0)
    strength = tv.LogNormal("strength", mean=mean_strength, cov=0.08)

    # One snowfall a year that lies for two weeks, and one storm a year of nine hours.
    snow = tv.RectangularWave("snow", tv.Gumbel.dist(mean=0.38, std=0.27), rate=1, duration=0.04)
    wind = tv.RectangularWave("wind", tv.Gumbel.dist(mean=0.28, std=0.14), rate=1, duration=0.001)

    self_weight = 22.9
    tv.limit_state("yielding", strength - self_weight - 86.8 * snow - 101 * wind)
