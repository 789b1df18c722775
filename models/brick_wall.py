"""A brick wall that takes no tension, under a normal force and a moment, over one year.

After Breitung and Rackwitz (1982), in the units of that paper, for a unit length of wall.
"""

import pymc as pm

import tvreliab as tv

period = 1

with pm.Model() as model:
    thickness = pm.Data("thickness", 0.610)
    mean_force = pm.Data("mean_force", 27.0)
    moment_rate = pm.Data("moment_rate", 5.0)

    strength = tv.Normal("strength", mean=150, std=15)
    force = tv.RectangularWave("force", tv.Normal.dist(mean=mean_force, std=1), rate=1)
    moment = tv.RectangularWave("moment", tv.Normal.dist(mean=3, std=0.5), rate=moment_rate)

    eccentricity = moment / force
    uncracked = force / thickness + 6 * moment / thickness**2
    cracked = 2 * force / (3 * (thickness / 2 - eccentricity))
    stress = pm.math.switch(eccentricity < thickness / 6, uncracked, cracked)

    # Once the force leaves the section, the wall overturns whatever its strength.
    tv.limit_state("crushing", pm.math.switch(eccentricity < thickness / 2, strength - stress, -1))
