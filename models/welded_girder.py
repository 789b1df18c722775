"""The cost-optimal depth, flanges and web of a welded steel girder.

The values are made up. Forces are in N, lengths in mm, costs in euros, and time is in years.
"""

import pymc as pm

import tvreliab as tv

period = 50
design = {"depth": (500, 1500), "flange_area": (1500, 8000), "web": (4, 14)}
max_failure_rate = tv.target("moderate", "normal").failure_rate

with pm.Model() as model:
    span = 12_000
    depth, flange_area = pm.Data("depth", 900.0), pm.Data("flange_area", 4000.0)
    web = pm.Data("web", 8.0)

    yield_stress = tv.LogNormal("yield_stress", mean=400, cov=0.07)
    dead = tv.Normal("dead", mean=25, cov=0.1)
    imposed = tv.RectangularWave("imposed", tv.Gumbel.dist(mean=20, std=6), rate=1)
    load = dead + imposed

    moment_capacity = yield_stress * depth * (flange_area + depth * web / 6)
    tv.limit_state("bending", moment_capacity - load * span**2 / 8)

    buckling_stress = tv.LogNormal("web_model", mean=1.1, cov=0.12) * 1.01e6 * (web / depth) ** 2
    tv.limit_state("web_buckling", buckling_stress * depth * web - load * span / 2)

steel = 7.85e-6 * span * (2 * flange_area + depth * web)  # kg
costs = tv.Costs(
    benefit=900,
    discount=0.03,
    construction=2000 + 3 * steel + 1.5 * depth,  # a deeper girder makes a taller building
    failure={"bending": 500_000, "web_buckling": 100_000},
)
constraints = {"slenderness": 150 * web - depth}
