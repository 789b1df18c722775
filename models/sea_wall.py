"""A sea wall, updated with 65 years of annual maximum sea levels.

The record is from Port Pirie, South Australia, 1923-1987, as published in S. Coles (2001), An
Introduction to Statistical Modeling of Extreme Values. Levels are in m, and time is in years.
"""

from pathlib import Path

import numpy as np
import pymc as pm

import tvreliab as tv

period = 50
record = tv.read_record(Path(__file__).with_name("port_pirie.csv"))

with pm.Model() as model:
    crest = pm.Data("crest", 6.0)

    location = pm.Normal("location", 4, 1)
    scale = pm.LogNormal("scale", np.log(0.2), 0.5)
    sea = tv.ErgodicSequence("sea", pm.Gumbel.dist(location, scale), duration=1)
    tv.observe_maxima(sea, record)

    tv.limit_state("overtopping", crest - sea)
