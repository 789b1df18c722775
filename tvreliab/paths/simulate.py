"""Histories of every named quantity of a model, to plot.

The problem here has a column of margins for each such quantity, and not only for the limit states.
So the machinery that evaluates g along a history gives them all.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array
from tvreliab.paths.failing import History
from tvreliab.paths.grid import MOST_INTERVALS, refuse_long
from tvreliab.paths.histories import histories
from tvreliab.paths.plan import PADDING, SAME_MOMENT, Plan
from tvreliab.paths.timing import Calendar
from tvreliab.period.knots import knots

# Grid steps in 1 / omega0, which is about 50 in a cycle. By the formula of `grid.first_plan`, that
# misses 1% of the excursions above four standard deviations.
_STEPS_PER_RADIAN = 8


class Simulation(NamedTuple):
    """Each array is (draws, times, the problem's columns), but `failure_time` is (draws,).

    `lowest` and `highest` are the range since the time before, which shows short pulses.
    `failure_time` is NaN for a history that does not fail.
    """

    values: Array
    lowest: Array
    highest: Array
    failure_time: Array


def _blank(draws: int, times: int, columns: int) -> Simulation:
    shape = draws, times, columns
    return Simulation(np.empty(shape), np.empty(shape), np.empty(shape), np.full(draws, np.nan))


def _record(
    simulation: Simulation, draw: int, check_times: Array, table: Array, failed: Array, times: Array
) -> None:
    """Fill in one draw, from its `table` (check points, columns) and which of those `failed`."""
    last = np.searchsorted(check_times, times, side="right") - 1  # the point that holds at a time
    first = np.concatenate([[0], last[:-1] + 1])  # the first point after the time before
    table = table[: last[-1] + 1]
    simulation.values[draw] = table[last]
    simulation.lowest[draw] = np.minimum.reduceat(table, first)
    simulation.highest[draw] = np.maximum.reduceat(table, first)
    if failed.any():
        simulation.failure_time[draw] = check_times[failed.argmax()]


def simulate(
    problem: Problem, times: Array, draws: int, margins: Array, rng: np.random.Generator
) -> Simulation:
    """Free histories at `times`. `margins` marks the problem's columns that are limit states."""
    start, end = float(times[0]), float(times[-1])
    median = np.zeros(problem.size)
    calendar = Calendar(problem, start, end, knots(problem, start, end, []))
    rates = problem.rates(np.tile(median, (len(times), 1)), times).rate
    omega0 = rates[:, problem.layout.smooth].max(initial=0.0)
    intervals = int(min(_STEPS_PER_RADIAN * omega0 * calendar.span, MOST_INTERVALS)) + 1
    plan = Plan(calendar, intervals, extra=times)
    refuse_long(plan, median, "Simulate a shorter period.")

    u = rng.standard_normal((draws, problem.size))
    if problem.update is not None:
        u[:, : problem.layout.r_size] = problem.update.draw(draws, rng)
    simulation = _blank(draws, len(times), len(margins))
    for rows, paths in histories(plan, u, None, rng):
        check_times = paths.for_each_path(paths.times)
        is_real = paths.for_each_path(paths.marks != PADDING)
        failed = ~np.all(paths.margins[:, :, margins] > 0, axis=2)
        for k, draw in enumerate(rows):
            real = is_real[k]
            table = paths.margins[k, real]
            _record(simulation, draw, check_times[k, real], table, failed[k, real], times)
    return simulation


def _with_times(history: History, times: Array, instant: float) -> History:
    """With a check point at each of `times` too, which has the state of the one before it.

    Only a smooth process moves between check points, and then `times` are among them already. They
    may differ by rounding, so a check time within an `instant` of one of them is moved onto it.
    """
    nearest = times[np.rint(np.interp(history.times, times, np.arange(len(times)))).astype(int)]
    check_times = np.where(np.abs(history.times - nearest) < instant, nearest, history.times)
    places = np.searchsorted(check_times, times, side="right")
    source = np.insert(np.arange(len(check_times)), places, places - 1)
    columns = [column[source] for column in history.columns]
    switches = [switch[source] for switch in history.switches]
    return History(history.r, np.insert(check_times, places, times), columns, switches)


def replay(
    problem: Problem, drawn: list[History], times: Array, margins: Array, opens: float
) -> Simulation:
    """The same for histories that are already drawn. Failure counts from the time `opens`."""
    simulation = _blank(len(drawn), len(times), len(margins))
    instant = SAME_MOMENT * (times[-1] - times[0])
    for draw, as_drawn in enumerate(drawn):
        history = _with_times(as_drawn, times, instant)
        columns = [column[None] for column in history.columns]
        switches = [switch[None] for switch in history.switches]
        table = problem.histories(history.r[None], columns, history.times[None], switches)[0]
        failed = ~(table[:, margins] > 0).all(axis=1) & (history.times >= opens - instant)
        _record(simulation, draw, history.times, table, failed, times)
    return simulation
