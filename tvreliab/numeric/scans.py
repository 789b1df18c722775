"""The times at which a period is scanned for what changes in it."""

from functools import cache
from itertools import count
from math import isqrt

import numpy as np

from tvreliab.numeric.arrays import Array


@cache
def _next_prime(least: int) -> int:
    return next(n for n in count(max(least, 2)) if all(n % k for k in range(2, isqrt(n) + 1)))


def scan_times(start: float, end: float, least_steps: int) -> Array:
    """Equally spaced times from `start` to `end`, with at least so many steps between them.

    The number of steps is a prime. A period often holds a round number of seasons or days, and
    a number of steps that shares a factor with it would meet the same few phases in every cycle.
    """
    return np.linspace(start, end, _next_prime(least_steps) + 1)
