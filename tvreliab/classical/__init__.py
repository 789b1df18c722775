"""The named approximations and bounds of the source papers.

closed_forms.py    The exact rates out of a box, a half-space and a sphere.
asymptotic.py      E[N+] from the critical times alone.
linearised.py      The rate of a tangent plane, at one of three points.
counting.py        The way in to those two, with a check by sampling and the upper bound.
nested_form.py     FORM on the failure probability given R.
borges.py          Rackwitz and Fiessler's combination of Ferry Borges loads.
sykora.py          Sykora's bounds.
weights.py         How these methods allow for a posterior.
"""
