"""Whole histories, looked at on check points: a history fails if and only if one of them does.

The check points are the start and the state after each jump. Where g also moves between jumps,
they include the state before each jump, and a grid of times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array, chunks, failing
from tvreliab.paths.timing import Calendar, Timing
from tvreliab.period.search import CURVE_POINTS, Window
from tvreliab.processes.base import Process, Sampling
from tvreliab.processes.history import Anchor, CheckPoints, Jumps
from tvreliab.processes.rates import gather

ESSENTIAL, PADDING = -1, -2  # marks of check points that are not on the grid
LONGEST = 4_000_000  # jumps in a single history, past which memory would run short
TOO_LONG = Diagnostic(
    Code.HISTORIES_TOO_LONG,
    f"A random rate made some histories longer than {LONGEST:,} jumps. They are left out, so pf "
    "may be low. Give the rate a lighter tail.",
)
_POINTS_AT_ONCE = 2**17
_HALVINGS = 6
_BEFORE_A_REDRAW = 1e-6  # of an interval: how long before a redraw the old value is looked at


@dataclass(frozen=True)
class Plan:
    """`intervals` is the number of steps of the grid; `extra` are further times to look at.

    Where g moves between jumps, it is also looked at when each of an account's `steps` ends.
    """

    calendar: Calendar
    intervals: int
    extra: Array | None = None
    window: Window | None = None
    steps: Array | None = None

    @cached_property
    def moving(self) -> bool:
        layout = self.calendar.problem.layout
        return "t" in layout.g_sources or bool(layout.smooth) or self.extra is not None

    @cached_property
    def processes(self) -> list[Process]:
        """Each process, prepared for this period. It raises NoHistories if one cannot be drawn."""
        calendar, problem = self.calendar, self.calendar.problem
        sampling = Sampling(calendar.end - calendar.start, calendar.middles, self.intervals)
        return [p.prepared(problem.parameters(p), sampling) for p in problem.layout.processes]

    @cached_property
    def instant(self) -> float:
        """A time within which two events are at the same moment."""
        calendar = self.calendar
        shortest = min((1 / rate for rate, _ in calendar.sequences.values()), default=np.inf)
        return min(1e-9 * (calendar.end - calendar.start), 0.1 * _BEFORE_A_REDRAW * shortest)

    def closing(self, times: Array) -> Array:
        """For each of `times`, the latest check point that belongs to a period ending then.

        A redraw at the very end of a period belongs to the next one. But a period that opens
        after a gap has no period before it, and begins with the value that is drawn then.
        """
        redraws, instant = self.calendar.redraw_times, self.instant
        redrawn = redraws.searchsorted(times + instant) > redraws.searchsorted(times - instant)
        if self.window is not None and self.window.opens > self.window.survived:
            redrawn &= times > self.window.opens
        return np.where(redrawn, times - instant, times + instant)

    @cached_property
    def survived_until(self) -> float:
        """The last check time of the service history. A redraw at its very end is still to come."""
        assert self.window is not None
        return float(replace(self, window=None).closing(np.array([self.window.survived]))[0])

    def step_of(self, times: Array, failure_times: Array) -> Array:
        """The step of an account over `times` that each of `failure_times` falls in."""
        return np.minimum(self.closing(times).searchsorted(failure_times), len(times) - 1)

    @cached_property
    def fixed(self) -> tuple[Array, Array]:
        """The check times that every history has, and each one's place on the grid, if any."""
        calendar = self.calendar
        essential, grid = [np.array([calendar.start]), calendar.redraw_times], np.zeros(0)
        if self.moving:
            shortest = min((1 / rate for rate, _ in calendar.sequences.values()), default=0.0)
            essential += [
                calendar.knots,
                np.maximum(essential[1] - _BEFORE_A_REDRAW * shortest, calendar.start),
            ]
            essential += [] if self.steps is None else [self.steps]
            grid = np.linspace(calendar.start, calendar.end, self.intervals + 1)
        if self.extra is not None:
            essential.append(self.extra)
        if self.window is not None:
            curve = np.linspace(self.window.opens, calendar.end, CURVE_POINTS)
            essential.append(curve if self.moving and self.steps is None else curve[:1])
            last = self.window.survived - np.array([100 * self.instant, 0.0])
            essential.append(last.clip(calendar.start))
        times, first = np.unique(np.concatenate([*essential, grid]), return_index=True)
        return times, np.maximum(first - sum(map(len, essential)), ESSENTIAL)


class Anchors(NamedTuple):
    """A state for each history to pass through. `roles` (paths, processes) are of `Role`."""

    t: Array
    u: Array
    on: Array
    roles: Array

    def take(self, rows: Array | slice) -> "Anchors":
        return Anchors(*(field[rows] for field in self))

    def of(self, process: Process) -> Anchor:
        u, on = self.u[:, process.columns], self.on[:, process.switches]
        return Anchor(self.t, u, on, self.roles[:, process.index])


class Histories(NamedTuple):
    """`times` and `marks` are (paths or 1, points); `margins` is (paths, points, modes)."""

    times: Array
    marks: Array
    margins: Array
    failed: Array  # (paths, points)
    weights: Array  # of the anchors' on/off states and jumps
    columns: list[Array]  # of u beyond R, each (paths, points)
    switches: list[Array]

    def first_failed(self) -> Array:
        """(paths,): the time of the first failed check point; the last time, if there is none."""
        times, first = np.broadcast_to(self.times, self.failed.shape), self.failed.argmax(axis=1)
        rows = np.arange(len(first))
        return np.where(self.failed[rows, first], times[rows, first], self.times.max())

    def safe_since(self, t: Array) -> Array:
        """(paths,): when the last failed state that began by `t` (paths,) ended, by a jump."""
        times = np.broadcast_to(self.times, self.failed.shape)
        early = self.failed & (times <= t[:, None])
        last = early.shape[1] - 1 - early[:, ::-1].argmax(axis=1)
        following = np.column_stack([times[:, 1:], np.full(len(times), np.inf)])
        return np.where(early.any(axis=1), following[np.arange(len(last)), last], -np.inf)

    def worth(self, discount: float, plan: Plan, u: Array) -> Array:
        """(paths,): the discount factor at the first failure, from when failure begins to count."""
        if not discount:
            return np.ones(len(self.failed))
        today = plan.calendar.start if plan.window is None else plan.window.survived
        return np.exp(-discount * (self.failure_times(plan, u) - today))

    def failure_times(self, plan: Plan, u: Array) -> Array:
        """(paths,): when each first fails. Each path's R leads its row of `u`.

        Where g moves between check points, failure came before the first failed one: that step is
        halved a few times, and the margins are interpolated over what is left. A failure at
        a jump needs no search.
        """
        when, problem = self.first_failed(), plan.calendar.problem
        times, first = np.broadcast_to(self.times, self.failed.shape), self.failed.argmax(axis=1)
        at_a_redraw = np.isin(when, plan.calendar.redraw_times)
        opening = plan.window is not None and when <= plan.window.opens
        marks = np.broadcast_to(self.marks, times.shape)
        previous = np.arange(len(first)), first - 1
        at_a_jump = (marks[previous] != PADDING) & (times[previous] == when)
        rows = np.flatnonzero((first > 0) & ~(at_a_redraw | opening | at_a_jump))
        if not (plan.moving and len(rows)):
            return when
        real = np.where(marks[rows] != PADDING, np.arange(times.shape[1]), 0)
        latest = np.maximum.accumulate(real, axis=1)
        ends = latest[np.arange(len(rows)), first[rows] - 1], first[rows]
        r = u[rows, : problem.layout.r_size]
        (before, _), (after, on) = (self.state(rows, end, r) for end in ends)
        opens, step = times[rows, ends[0]], times[rows, ends[1]] - times[rows, ends[0]]
        safe, failed = (self.margins[rows, end].min(axis=1) for end in ends)
        low, width = np.zeros(len(rows)), 1.0
        for _ in range(_HALVINGS):
            width /= 2
            part = low + width
            g = problem.g(before + part[:, None] * (after - before), opens + part * step, on)
            low, safe, failed = np.where(g > 0, [part, g, failed], [low, safe, g])
        with np.errstate(all="ignore"):
            share = np.nan_to_num(safe / (safe - failed), nan=0.5).clip(0, 1)
        when[rows] = opens + (low + share * width) * step
        return when

    def state(self, rows: Array, points: Array, r: Array) -> tuple[Array, Array]:
        """u and on at one check point of each of `rows`, whose R is `r`."""
        on = np.array([switch[rows, points] for switch in self.switches], dtype=bool)
        u = np.column_stack([r, *(column[rows, points] for column in self.columns)])
        return u, on.T.reshape(len(rows), len(self.switches))


def _merged(plan: Plan, waves: dict[int, Jumps]) -> tuple[Array, Array, dict[int, Array]]:
    """The check points of each path in order, their marks, and each wave's state at them."""
    fixed, marks = plan.fixed
    if not waves:
        return fixed[None], marks[None], {}
    end, streams = plan.calendar.end, [(own.times, own.after) for own in waves.values()]
    # Each jump is preceded by a check point that changes nothing. Where jumps outnumber the fixed
    # times, it is cheaper to add those after sorting.
    late = plan.moving and sum(len(after) for _, after in streams) > 4 * len(fixed)
    if plan.moving and not late:
        streams = [
            (np.repeat(t, 2, axis=1), np.outer(after, [0, 1]).ravel()) for t, after in streams
        ]
    parts = [t for t, _ in streams]
    times = np.hstack([*parts, np.broadcast_to(fixed, (len(parts[0]), len(fixed)))])
    # The order, not the times, tells the state: a very short pulse may begin and end at one float.
    order = np.argsort(times, axis=1, kind="stable")[:, : np.isfinite(times).sum(axis=1).max()]
    bounds, current = np.cumsum([0, *(len(after) for _, after in streams)]), {}
    for k, i in enumerate(waves):
        own = np.zeros(times.shape[1], dtype=np.int32)
        own[bounds[k] : bounds[k + 1]] = streams[k][1]
        current[i] = np.maximum.accumulate(own[order], axis=1)
    times = gather(times, order)
    marks = np.concatenate([np.full(bounds[-1], ESSENTIAL), marks]).astype(np.int32)[order]
    times, marks = np.minimum(times, end), np.where(np.isfinite(times), marks, PADDING)
    if late:
        before = np.where(order < bounds[-1], marks, PADDING)
        marks = np.stack([before, marks], axis=2).reshape(len(marks), -1)[:, 1:]
        times = np.repeat(times, 2, axis=1)[:, 1:]
        current = {i: np.repeat(state, 2, axis=1)[:, :-1] for i, state in current.items()}
    return times, marks, current


def _assembled(
    plan: Plan, timing: Timing, anchors: Anchors | None, rng: np.random.Generator
) -> Histories:
    problem, count = plan.calendar.problem, len(timing.r)
    drawn = [
        process.history(
            timing.timeline(process), None if anchors is None else anchors.of(process), rng
        )
        for process in plan.processes
    ]
    jumps = {i: history.jumps for i, history in enumerate(drawn) if history.jumps is not None}
    times, marks, states = _merged(plan, jumps)
    weights = np.ones(count)
    columns: list[Array] = []
    switches: list[Array] = []
    for i, history in enumerate(drawn):
        values = history.read(CheckPoints(times, states.get(i)))
        columns += values.columns
        switches += values.switches
        weights *= values.weight
    margins = problem.histories(timing.r, columns, times, switches)
    failed = failing(margins) & (marks != PADDING)
    if plan.window is not None:
        alive = ~(failed & (times <= plan.survived_until)).any(axis=1)
        failed &= alive[:, None] & (times >= plan.window.opens - plan.instant)
        weights *= alive
    return Histories(times, marks, margins, failed, weights, columns, switches)


def histories(
    plan: Plan, u: Array, anchors: Anchors | None, rng: np.random.Generator
) -> Iterator[tuple[Array, Histories]]:
    """Yield (rows, their histories), with R taken from `u`, in pieces that fit the cache.

    Random rates that would give one history more than `LONGEST` jumps are an error, unless the
    history has an anchor: such a row is left out.
    """
    calendar, layout = plan.calendar, plan.calendar.problem.layout
    width = max(1, (layout.size - layout.r_size + len(layout.modes)) // 4)
    fixed = len(plan.fixed[0])
    # Each stream of jumps has a fixed cost for each piece, and one or two fill the cache sooner.
    streams = len(layout.jumping)
    at_once = _POINTS_AT_ONCE * (min(1 + streams // 3, 4) if streams else 4)
    slow = len(calendar.redraw_times) * width + len(calendar.middles) * layout.size
    for part in chunks(len(u), 2**21 // (slow + 1)):
        own = None if anchors is None else anchors.take(part)
        timing = Timing.draw(calendar, u[part], None if own is None else own.t, rng)
        lengths = timing.lengths()
        order = np.argsort(-lengths, kind="stable")
        if anchors is None and lengths.max() > LONGEST:
            raise OptionError(
                f"A random rate gave one history {lengths.max():.2g} jumps; the limit is "
                f"{LONGEST:,}. Use method='outcrossing', or a rate with a lighter tail."
            )
        order = order[lengths[order] <= LONGEST]
        while len(order):
            points = fixed + (2 if plan.moving else 1) * (lengths[order[0]] + 8)
            rows, order = np.split(order, [max(1, int(at_once / (points * width)))])
            some = None if own is None else own.take(rows)
            yield part.start + rows, _assembled(plan, timing.take(rows), some, rng)
