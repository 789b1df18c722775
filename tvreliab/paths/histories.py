"""Whole histories, looked at on check points: a history fails if and only if one of them does.

The check points are the start and the state after each jump. Where g also moves between jumps,
they include the state before each jump, and a grid of times.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.paths.gaussian import gaussian_path
from tvreliab.paths.timing import Calendar, Timing, gather
from tvreliab.paths.waves import Pulses, Wave, jumps
from tvreliab.period.scenario import CURVE_POINTS, Window

ESSENTIAL, PADDING = -1, -2  # marks of check points that are not on the grid
LONGEST = 4_000_000  # jumps in a single history, past which memory would run short
_POINTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Plan:
    """`intervals` is the number of steps of the grid; `extra` are further times to look at."""

    calendar: Calendar
    intervals: int
    extra: Array | None = None
    window: Window | None = None

    @cached_property
    def moving(self) -> bool:
        layout = self.calendar.problem.layout
        return "t" in layout.g_sources or bool(layout.indices("smooth")) or self.extra is not None

    @property
    def instant(self) -> float:
        """A time within which two events are at the same moment."""
        return 1e-9 * (self.calendar.end - self.calendar.start)

    @cached_property
    def fixed(self) -> tuple[Array, Array]:
        """The check times that every history has, and each one's place on the grid, if any."""
        calendar = self.calendar
        essential, grid = [np.array([calendar.start]), calendar.redraw_times], np.zeros(0)
        if self.moving:
            shortest = min((1 / rate for rate, _ in calendar.sequences.values()), default=0.0)
            essential += [
                calendar.knots,
                np.maximum(essential[1] - 1e-6 * shortest, calendar.start),
            ]
            grid = np.linspace(calendar.start, calendar.end, self.intervals + 1)
        if self.extra is not None:
            essential.append(self.extra)
        if self.window is not None:
            curve = np.linspace(self.window.opens, calendar.end, CURVE_POINTS)
            essential.append(curve if self.moving else curve[:1])
            essential.append(
                np.array([max(self.window.survived - 100 * self.instant, calendar.start)])
            )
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


class Histories(NamedTuple):
    """`times` and `marks` are (paths or 1, points); `margins` is (paths, points, modes)."""

    times: Array
    marks: Array
    margins: Array
    failed: Array  # (paths, points)
    weights: Array  # of the anchors' on/off states and jumps
    columns: list[Array]  # of u beyond R, each (paths, points)
    switches: list[Array]

    def state(self, rows: Array, points: Array, r: Array) -> tuple[Array, Array]:
        """u and on at one check point of each of `rows`, whose R is `r`."""
        on = np.array([switch[rows, points] for switch in self.switches], dtype=bool)
        u = np.column_stack([r, *(column[rows, points] for column in self.columns)])
        return u, on.T.reshape(len(rows), len(self.switches))


def _merged(plan: Plan, waves: dict[int, Pulses]) -> tuple[Array, Array, dict[int, Array]]:
    """The check points of each path in order, their marks, and each wave's state at them."""
    fixed, marks = plan.fixed
    if not waves:
        return fixed[None], marks[None], {}
    layout, end = plan.calendar.problem.layout, plan.calendar.end
    intermittent = [layout.processes[i].switch is not None for i in waves]
    streams = [
        jumps(pulses, kind, end) for pulses, kind in zip(waves.values(), intermittent, strict=True)
    ]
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
    processes, weights, waves = problem.layout.processes, np.ones(count), {}
    for i in problem.layout.indices("poisson"):
        wave, process = Wave.of(timing, i, processes[i]), processes[i]
        if anchors is None:
            waves[i] = wave.free(count, rng)
            continue
        on = np.ones(count, dtype=bool) if process.switch is None else anchors.on[:, process.switch]
        u = anchors.u[:, process.columns]
        waves[i], weight = wave.through(anchors.t, on, u, anchors.roles[:, i], rng)
        weights *= weight
    times, marks, current = _merged(plan, waves)
    columns, switches = [], []
    for i, process in enumerate(processes):
        if process.motion == "smooth":
            through = None if anchors is None else (anchors.t, anchors.u[:, process.columns.start])
            columns.append(gaussian_path(timing.rate(i), times, count, rng, through))
            continue
        if process.motion == "regular":
            values = gather(timing.sequences[i], plan.calendar.draw_index(i, times))
        else:
            values = gather(waves[i].amplitudes, current[i] >> 1)
        columns += list(np.moveaxis(values, 2, 0))
        if process.switch is not None:
            switches.append((current[i] & 1 == 0) & ((current[i] > 0) | waves[i].lit[:, :1]))
    t = np.broadcast_to(times, (count, times.shape[1]))
    margins = problem.histories(timing.r, columns, t, switches)
    failed = ~(margins > 0).all(axis=2) & (marks != PADDING)
    if plan.window is not None:  # a redraw at the very end of the service history is still to come
        alive = ~(failed & (times < plan.window.survived - plan.instant)).any(axis=1)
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
            rows, order = np.split(order, [max(1, int(_POINTS_AT_ONCE / (points * width)))])
            some = None if own is None else own.take(rows)
            yield part.start + rows, _assembled(plan, timing.take(rows), some, rng)
