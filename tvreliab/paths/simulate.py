"""Histories of every named quantity of a model, to plot."""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array
from tvreliab.paths.failing import History
from tvreliab.paths.grid import refuse_long
from tvreliab.paths.histories import PADDING, Plan, histories
from tvreliab.paths.timing import Calendar
from tvreliab.period.knots import knots


class Simulation(NamedTuple):
    """Each array is (draws, times, the problem's columns), but `failure_time` is (draws,)."""

    values: Array
    lowest: Array
    highest: Array
    failure_time: Array


def simulate(
    problem: Problem, times: Array, draws: int, margins: Array, rng: np.random.Generator
) -> Simulation:
    """Values at `times`, and their range since the time before, which shows short pulses.

    `margins` marks the problem's columns that are limit states.
    """
    start, end, origin = float(times[0]), float(times[-1]), np.zeros(problem.size)
    calendar = Calendar(problem, start, end, knots(problem, start, end, []))
    smooth = problem.layout.smooth
    omega0 = problem.rates(np.tile(origin, (len(times), 1)), times).rate[:, smooth].max(initial=0.0)
    plan = Plan(calendar, int(min(8 * omega0 * (end - start), 1e15)) + 1, times)
    refuse_long(plan, origin, "Simulate a shorter period.")
    values, lowest, highest = np.empty((3, draws, len(times), len(margins)))
    failure_time = np.empty(draws)
    u = rng.standard_normal((draws, problem.size))
    if problem.update is not None:
        u[:, : problem.layout.r_size] = problem.update.draw(draws, rng)
    for rows, paths in histories(plan, u, None, rng):
        when, real = np.broadcast_arrays(paths.times, paths.marks != PADDING, paths.failed)[:2]
        failed = ~(paths.margins[:, :, margins] > 0).all(axis=2) & real
        first = np.where(failed, when, np.inf).min(axis=1)
        failure_time[rows] = np.where(np.isfinite(first), first, np.nan)
        for k, row in enumerate(rows):
            table = paths.margins[k, real[k]]
            values[row], lowest[row], highest[row] = _read(when[k, real[k]], table, times)
    return Simulation(values, lowest, highest, failure_time)


def replay(
    problem: Problem, drawn: list[History], times: Array, margins: Array, opens: float
) -> Simulation:
    """The same for histories that are already drawn. Failure counts from the time `opens`."""
    values, lowest, highest = np.empty((3, len(drawn), len(times), len(margins)))
    failure_time, instant = np.empty(len(drawn)), 1e-9 * (times[-1] - times[0])
    for row, history in enumerate(drawn):
        # Only a smooth process moves between check points, and then `times` are among them.
        checks = history.times
        nearest = times[np.rint(np.interp(checks, times, np.arange(len(times)))).astype(int)]
        checks = np.where(np.abs(checks - nearest) < instant, nearest, checks)
        before = np.searchsorted(checks, times, side="right")
        when = np.insert(checks, before, times)
        state = np.insert(np.arange(len(checks)), before, before - 1)[None]
        columns, on = ([x[state] for x in part] for part in (history.columns, history.switches))
        table = problem.histories(history.r[None], columns, when[None], on)[0]
        failed = ~(table[:, margins] > 0).all(axis=1) & (when >= opens - instant)
        failure_time[row] = when[failed][0] if failed.any() else np.nan
        values[row], lowest[row], highest[row] = _read(when, table, times)
    return Simulation(values, lowest, highest, failure_time)


def _read(when: Array, table: Array, times: Array) -> tuple[Array, Array, Array]:
    """The rows of `table` that hold at `times`, and their range since the time before."""
    last = np.searchsorted(when, times, side="right") - 1
    since, table = np.concatenate([[0], last[:-1] + 1]), table[: last[-1] + 1]
    return table[last], np.minimum.reduceat(table, since), np.maximum.reduceat(table, since)
