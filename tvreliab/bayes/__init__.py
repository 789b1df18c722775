"""The posterior over the time-invariant variables R, in a form that reliability methods can use.

A few thousand posterior draws cannot resolve the tail that governs a rare failure. So we fit a map
u = T(x) that carries a standard normal x nearly to the posterior, where u is the prior's standard
normal space. The methods then run in x, and weigh each sample by the exact posterior density over
the map's. A poor map therefore costs samples, and does not change the answer.

`posterior.py` is the way in. It splits R into independent groups (`groups.py`), and fits a map to
each (`fitting.py`). The other files hold the layers from which a map is built, and their fits.
"""
