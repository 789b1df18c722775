"""How far into the future a measure of failure must look.

A life has no end that is known beforehand, and an analysis needs a period. So the design points of
ever later times give a first-order size for the discounted failures there. The period ends where
those add nothing to the largest so far: discounting has made them worthless, or no structure is
left to fail. Sizes are compared as logarithms.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.numeric.arrays import TINY
from tvreliab.numeric.normal import FAR
from tvreliab.period.exposure import clump_size, exposures
from tvreliab.period.search import search_period

# Each raises `ModelError` if the model is invalid between a start and an end. The checks need the
# model's graph, so they are handed down from a layer that sees it.
ModelCheck = Callable[[Problem, float, float], None]
PeriodCheck = Callable[[float, float], None]  # for one problem

_NEGLIGIBLE = 7.0  # in the log: a thousandth of the largest term, below any sampling error
_HARDLY_ANY = 0.02  # a high estimate of the survivors, below which a life is taken to be over
_LAST_SHARE = 0.13  # of a period, over which the hazard is about what it is at the end
_SURE_BETA = -8.0  # Phi(8) is one, to rounding
_GROWTH = 1.6  # of the period from one look to the next: the trade is searches against overshoot

# Times, in units of 1 / the discount rate.
_FIRST_LOOK = 0.25  # early, since a structure may wear out long before discounting tells
_STATIONARY_END = 9  # failures never grow likelier there, and exp(-9) is 1e-4
_LATEST = 64  # exp(-64) is 2e-28, so even certain failure is then worth less than any rare one
_LATEST_UNDISCOUNTED = 1000  # a limit on the search for a mean life, which may be infinite


def _design_points(problem: Problem, t: float) -> list[Point]:
    """Those at `t`, with a stand-in for each combination of loads that is sure to fail."""
    searched = find_design_points(problem, np.array([t]))
    zero = np.zeros(problem.size)
    stand_ins = [
        Point(problem, t, case.on, SYSTEM, zero, zero, _SURE_BETA, case.chance, converged=False)
        for case in searched.blank
        if not case.safe
    ]
    return searched.points + stand_ins


def _survival(points: list[Point], span: float) -> float:
    """A high estimate of the chance of surviving these design points for the time `span`.

    It counts only the leading way to fail, and each clump of its crossings once.
    """
    if not points:
        return 1.0
    failed = max(point.chance * ndtr(-point.beta) for point in points)
    if points[0].problem.layout.processes:
        points = [replace(point, weight=1.0) for point in points]
        leading = points[int(exposures(points, span).log_estimate.argmax())]
        by_clumps = exposures([leading], span / clump_size(leading, span))
        failed = max(failed, np.exp(by_clumps.log_estimate[0]))
    return float(max(1 - failed, TINY))


def is_over_by(problem: Problem, t: float) -> bool:
    """Whether, to first order, hardly any structure survives the time just before `t`."""
    return _survival(_design_points(problem, t), _LAST_SHARE * t) < _HARDLY_ANY


def _past_lulls(
    problem: Problem, discount: float, end: float, alive: float, largest: float, check: ModelCheck
) -> float:
    """`end`, or a later one: failure may be remote at `end` and return, as after a repair.

    The share `alive` is left at `end`, and `largest` is the log of the largest term up to then. The
    search goes on for as long as the failure of all those survivors would still matter.
    """
    start = end
    while discount * start < min(_LATEST, np.log(alive) - largest + _NEGLIGIBLE):
        stop = _GROWTH * start
        try:
            check(problem, start, stop)
        except ModelError:  # a model need not hold long after it has ceased to matter
            break
        period = search_period(problem, start, stop)
        points = period.design_points.points + period.branches
        if points:
            times = np.array([point.t for point in points])
            discounted = exposures(points, period.span).log_estimate - discount * times
            term = discounted.max() + np.log(alive)
            if term > largest - _NEGLIGIBLE:
                end = stop
            largest = max(largest, term)
        start = stop
    return end


def horizon(problem: Problem, discount: float, pace: float, check: ModelCheck) -> float:
    """A time after which failures add nothing: it is too late, or no structure is left.

    `pace` is a rate that sets the scale of the search. It is the `discount`, unless that is zero.
    """
    if problem.layout.stationary:
        return _STATIONARY_END / pace
    latest = (_LATEST if discount else _LATEST_UNDISCOUNTED) / pace
    end = _FIRST_LOOK / pace
    largest = -np.inf
    while end < latest:
        check(problem, 0.0, end)
        points = _design_points(problem, end)
        log_failed = exposures(points, end).log_estimate.max() if points else -0.5 * FAR**2
        largest = max(largest, log_failed - discount * end)
        alive = _survival(points, _LAST_SHARE * end)
        if alive < 0.5:  # one time alone may be a passing peak of the loads
            earlier = _design_points(problem, (1 - _LAST_SHARE) * end)
            alive = max(alive, _survival(earlier, _LAST_SHARE * end))
        # Without discounting, every survivor still matters, however remote its failure is.
        log_to_come = min(log_failed if discount else 0.0, np.log(alive)) - discount * end
        if log_to_come < largest - _NEGLIGIBLE:
            return _past_lulls(problem, discount, end, alive, largest, check) if discount else end
        end *= _GROWTH
    return end


def invalid_later(error: ModelError) -> Diagnostic:
    """For a life that has been followed until a `PeriodCheck` refused its next stage."""
    message = f"The life is followed only as long as the model is valid. Later on: {error}"
    return Diagnostic(Code.MODEL_INVALID_LATER, message)
