"""Outcrossing rates, their integral over time, and the nesting over R.

Given the time-invariant variables R, let P(t) be the probability of being in a failed state and
nu(t) the outcrossing rate. Finding those two for one R at one time is an *inner problem*. The
*outer problem* averages the resulting failure probability over R. From the inside outwards:

inner.py           The inner problems of a batch, and the form of their results.
clocks.py          The ways in which the loads can jump.
planes.py          Inner results by FORM or SORM, with the curvatures of curved.py.
lines.py           Inner results by line sampling, with line_search.py, line_rates.py and noise.py.
time_integral.py   From inner results at time nodes to a probability over time.
nodes.py           The choice of those nodes.
conditional.py     All of the above as one function of R.
pilot.py           The proposal for R, and the pilot runs that settle the nodes and the lines.
nested.py          The average over R by importance sampling, and the upper bound.
laplace.py         The average over R by Laplace's method.
rates.py           The mean rate and the mean number of crossings, with nothing held fixed.

A *combination* says which intermittent loads are on; it is a row `on` of switches. A *branch* is
one design point of the period, followed through time. It belongs to one combination, which may
have several. `level` is the user's choice for the inner problems: "form", "sorm", or "auto" for
line sampling.
"""
