"""Where and when failure is likely over a period: the start of every method for a period.

`search.py` finds the design points, at the times that `scan.py` picks. `tracking.py` follows each
through time, and `exposure.py` weighs it to first order. `knots.py` finds the times at which the
model changes, and `velocity.py` says how fast its smooth processes move.
"""
