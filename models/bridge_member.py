"""The cost-optimal safety factor of a road bridge member.

From Appendix B of Rackwitz (2000). Its coefficients of variation are not legible, so these are
ours. Costs are in units of the fixed cost of construction, and time is in years.
"""

import pymc as pm

import tvreliab as tv

period = 1
design = {"safety_factor": (2, 8)}

with pm.Model() as model:
    safety_factor = pm.Data("safety_factor", 4.0)  # mean resistance over mean load
    resistance_cov, load_cov = pm.Data("resistance_cov", 0.2), pm.Data("load_cov", 0.3)

    resistance = tv.LogNormal("resistance", mean=safety_factor, cov=resistance_cov)
    load = tv.RectangularWave("load", tv.LogNormal.dist(1, cov=load_cov), rate=1, duration=1e-8)

    tv.limit_state("collapse", resistance - load)
    tv.limit_state("cracking", resistance / 1.5 - load)

costs = tv.Costs(
    benefit=0.07,
    discount=0.035,
    construction=1 + 0.03 * safety_factor,
    failure=3,
    repair={"cracking": 0.2},
    obsolescence_rate=0.02,
    demolition=0.2,
    renewal="mean-rate",
)
