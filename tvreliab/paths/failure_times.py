"""When a history first fails, also between two check points, and what that is worth today."""

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.paths.histories import Histories
from tvreliab.paths.plan import PADDING, Plan

# Each costs one evaluation of g for each failed history. Six leave 1 / 64 of a step, over which a
# smooth margin is all but straight. A step of g is located to that much.
_HALVINGS = 6


def _failed_gradually(paths: Histories, plan: Plan, first: Array, when: Array) -> Array:
    """(paths,): whether failure came at some time before the `first` failed check point."""
    previous = np.arange(len(first)), first - 1
    follows_a_real_point = paths.for_each_path(paths.marks)[previous] != PADDING
    at_a_jump = follows_a_real_point & (paths.for_each_path(paths.times)[previous] == when)
    sudden = at_a_jump | np.isin(when, plan.calendar.redraw_times)
    if plan.window is not None:
        sudden |= when <= plan.window.opens
    return np.asarray((first > 0) & ~sudden)


def _real_point_before(marks: Array, points: Array) -> Array:
    """For each row of `marks`, the last point before its entry of `points` that is no padding."""
    real_points = np.where(marks != PADDING, np.arange(marks.shape[1]), 0)
    return np.asarray(np.maximum.accumulate(real_points, axis=1)[np.arange(len(marks)), points - 1])


def failure_times(paths: Histories, plan: Plan, u: Array) -> Array:
    """(paths,): when each history first fails. Each path's R leads its row of `u`.

    Where g moves between check points, failure came before the first failed one. The state is taken
    to move in a straight line from the check point before. That step is halved a few times, and the
    margins are interpolated over what is left. A failure at a jump needs no search.
    """
    when = paths.first_failed()
    if not plan.moving:
        return when
    first = paths.failed.argmax(axis=1)
    rows = np.flatnonzero(_failed_gradually(paths, plan, first, when))
    if not len(rows):
        return when

    problem, times = plan.calendar.problem, paths.for_each_path(paths.times)
    failed_point = first[rows]
    safe_point = _real_point_before(paths.for_each_path(paths.marks)[rows], failed_point)
    r = u[rows, : problem.layout.r_size]
    safe_u, _ = paths.state(rows, safe_point, r)
    failed_u, on = paths.state(rows, failed_point, r)
    safe_time = times[rows, safe_point]
    step = times[rows, failed_point] - safe_time

    # The bracket runs from `low` to `low + width`, as shares of the step.
    low, width = np.zeros(len(rows)), 1.0
    safe_g = paths.margins[rows, safe_point].min(axis=1)
    failed_g = paths.margins[rows, failed_point].min(axis=1)
    for _ in range(_HALVINGS):
        width /= 2
        middle = low + width
        g = problem.g(safe_u + middle[:, None] * (failed_u - safe_u), safe_time + middle * step, on)
        is_safe = g > 0
        low = np.where(is_safe, middle, low)
        safe_g = np.where(is_safe, g, safe_g)
        failed_g = np.where(is_safe, failed_g, g)

    with np.errstate(all="ignore"):  # a margin may be infinite or NaN; the middle then serves
        root = np.nan_to_num(safe_g / (safe_g - failed_g), nan=0.5).clip(0, 1)
    when[rows] = safe_time + (low + root * width) * step
    return when


def discount_factors(paths: Histories, discount: float, plan: Plan, u: Array) -> Array:
    """(paths,): exp(-discount (time of first failure - today)).

    Today is the end of the service history, or else the start of the period.
    """
    if not discount:
        return np.ones(len(paths.failed))
    today = plan.calendar.start if plan.window is None else plan.window.survived
    return np.asarray(np.exp(-discount * (failure_times(paths, plan, u) - today)))
