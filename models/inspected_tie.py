"""A corroding steel tie, 30 years old, updated by inspections and a proof load.

The values are made up. Forces are in kN, lengths in mm, and time is in years since it was built.
"""

import pymc as pm

import tvreliab as tv

service_history = 30  # no failure so far
period = (30, 60)

with pm.Model() as model:
    t = tv.time()
    width = 150
    proof_load = pm.Data("proof_load", 650.0)

    built = tv.Normal("built", mean=20, std=0.4)
    corrosion_rate = tv.LogNormal("corrosion_rate", mean=0.06, cov=0.6)
    yield_stress = tv.LogNormal("yield_stress", mean=0.28, cov=0.08)
    thickness = built - corrosion_rate * t
    resistance = yield_stress * width * thickness

    dead = tv.Normal("dead", mean=200, cov=0.05)
    traffic = tv.RectangularWave("traffic", tv.Gumbel.dist(mean=170, std=35), rate=1)
    tv.limit_state("yielding", resistance - dead - traffic)

    pm.Normal("gauged", tv.at(thickness, [15, 30, 30]), 0.3, observed=[19.3, 18.4, 18.7])
    tv.evidence("proof_test", tv.at(resistance, 30) - proof_load)
