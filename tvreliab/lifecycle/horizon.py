"""How far into the future a measure of failure must look."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tvreliab.errors import ModelError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.numeric.normal import FAR
from tvreliab.period.exposure import clump_size, exposures
from tvreliab.period.search import search_period

Check = Callable[[Problem, float, float], None]
_NOTHING = 7.0  # the log of the ratio to the largest term, from which one adds nothing
_HARDLY_ANY = 0.02
_LAST = 0.13  # the share of a period over which the hazard is about what it is at the end


def _points(problem: Problem, t: float) -> list[Point]:
    """With a stand-in for each combination of loads that is sure to fail."""
    found, zero = find_design_points(problem, np.array([t])), np.zeros(problem.size)
    return found.points + [
        Point(problem, t, case.on, SYSTEM, zero, zero, -8.0, case.chance, False)
        for case in found.blank
        if not case.safe
    ]


def _survival(points: list[Point], span: float) -> float:
    """A high estimate of the chance of surviving these points for `span`."""
    if not points:
        return 1.0
    failed = max(point.chance * ndtr(-point.beta) for point in points)
    if points[0].problem.layout.processes:
        points = [replace(point, weight=1.0) for point in points]
        lead = points[int(exposures(points, span).log_estimate.argmax())]
        clumps = exposures([lead], span / clump_size(lead, span))
        failed = max(failed, np.exp(clumps.log_estimate[0]))
    return float(max(1 - failed, 1e-300))


def is_over_by(problem: Problem, t: float) -> bool:
    """Whether, to first order, hardly any structure survives the time just before `t`."""
    return _survival(_points(problem, t), _LAST * t) < _HARDLY_ANY


def _past_lulls(
    problem: Problem, discount: float, end: float, left: float, largest: float, check: Check
) -> float:
    """Failure may be remote at `end` and return, as after a repair. So look further."""
    start = end
    while discount * start < min(64, np.log(left) - largest + _NOTHING):
        stop = 1.6 * start
        try:
            check(problem, start, stop)
        except ModelError:  # a model need not hold long after it has ceased to matter
            break
        period = search_period(problem, start, stop)
        if points := period.found.points + period.branches:
            logs = exposures(points, period.span).log_estimate
            term = (logs - discount * np.array([point.t for point in points])).max() + np.log(left)
            end, largest = stop if term > largest - _NOTHING else end, max(largest, term)
        start = stop
    return end


def horizon(problem: Problem, discount: float, pace: float, check: Check) -> float:
    """A time after which failures add nothing: it is too late, or no structure is left.

    `pace` is a rate that sets the scale of the search.
    """
    if problem.layout.stationary:
        return 9 / pace
    end, largest = 0.25 / pace, -np.inf
    while end < (64 if discount else 1000) / pace:
        check(problem, 0.0, end)
        points = _points(problem, end)
        failed = exposures(points, end).log_estimate.max() if points else -0.5 * FAR**2
        largest = max(largest, failed - discount * end)
        left = _survival(points, _LAST * end)
        if left < 0.5:  # one time alone may be a passing peak of the loads
            left = max(left, _survival(_points(problem, (1 - _LAST) * end), _LAST * end))
        if min(failed if discount else 0.0, np.log(left)) - discount * end < largest - _NOTHING:
            return _past_lulls(problem, discount, end, left, largest, check) if discount else end
        end *= 1.6
    return end
