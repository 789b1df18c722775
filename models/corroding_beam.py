"""A corroding steel beam under a Gaussian load, over 20 years.

After Sudret (2008). Forces are in N, lengths in m, and time is in years.
"""

import pymc as pm

import tvreliab as tv

period = 20

with pm.Model() as model:
    t = tv.time()
    span, unit_weight = 5, 78_500
    corrosion_rate = pm.Data("corrosion_rate", 5e-5)  # from each face

    width = tv.LogNormal("width", mean=0.2, std=0.01)
    depth = tv.LogNormal("depth", mean=0.04, std=0.004)
    yield_stress = tv.LogNormal("yield_stress", mean=240e6, std=24e6)
    force = tv.GaussianProcess("force", mean=3500, std=700, correlation_time=1 / 12)

    loss = 2 * corrosion_rate * t
    resistance = (width - loss) * (depth - loss) ** 2 * yield_stress / 4
    moment = force * span / 4 + unit_weight * width * depth * span**2 / 8
    tv.limit_state("plastic_hinge", resistance - moment)
