"""Build whole histories of the loads, and evaluate g at their check points.

A history, or path, is one structure's R and the course of all its loads over the period. Its check
points are the start and the state after each jump. Where g also moves between jumps, they include
the state before each jump, and a grid of times (`plan.py`). A history counts as failed if one of
its check points is. That is exact but for what a grid misses, which `counting.py` measures.

A history is free or anchored. A free one is drawn as the model says, given R. An anchored one is
drawn given that it has one particular check point, its anchor: at that time it is in that state,
and perhaps at a jump. Path sampling draws failed anchors, and so never waits for a rare failure.
With M the number of failed check points in a history, `estimator.py` uses

    pf = E[sum over the failed check points of 1 / M],

which holds because that sum is one for every history that fails. An anchored history carries its
part of the anchor's density as a weight: the chance of its on/off state, times its jump's rate.

A batch is built in four steps, as arrays of (paths, points):

1. R, the regular sequences and the rates (`timing.py`);
2. the jumps of each process;
3. the check points: all the jumps and the fixed times, in order;
4. the state of each process at each check point, and g there.

Paths have different numbers of jumps, so the shorter rows are filled with points marked `PADDING`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import BATCH_VALUES, Array, chunks, failing
from tvreliab.paths.plan import ESSENTIAL, PADDING, Plan
from tvreliab.paths.timing import Timing
from tvreliab.processes.base import Process
from tvreliab.processes.history import Anchor, CheckPoints, Jumps
from tvreliab.processes.rates import gather

LONGEST = 4_000_000  # jumps in a single history, past which memory would run short
TOO_LONG = Diagnostic(
    Code.HISTORIES_TOO_LONG,
    f"A random rate made some histories longer than {LONGEST:,} jumps. They are left out, so pf "
    "may be low. Give the rate a lighter tail.",
)
SKIPPED = "skipped"  # the key in a tally's sums for the weight of the anchors that were left out
HARMLESS_SKIPPED = 1e-3  # of the estimate: far below its sampling error, and so not worth a warning

# Histories are built in pieces, whose arrays of 1 MB stay in the processor's cache. That size holds
# for about four columns and modes. Each jumping process has a fixed cost for each piece, so every
# third one makes the pieces larger, up to a limit. Without any there is nothing to sort, and the
# pieces have that largest size.
_POINTS_IN_A_PIECE = 2**17
_COLUMNS_IN_A_PIECE = 4
_PROCESSES_PER_ENLARGEMENT = 3
_MOST_ENLARGEMENT = 4
_SPARE_JUMPS = 8  # the row with the most jumps sets a piece's length, and has more than the mean

# With more jumps than this for each fixed time, it is cheaper to sort them once and double every
# point afterwards, than to sort each jump together with the check point before it.
_JUMPS_TO_DOUBLE_LATE = 4


class Anchors(NamedTuple):
    """A check point for each history to pass through."""

    t: Array  # (paths,)
    u: Array  # (paths, size)
    on: Array  # (paths, switches)
    roles: Array  # (paths, processes): the `Role` of each, which says whether it jumps at `t`

    def take(self, rows: Array | slice) -> "Anchors":
        return Anchors(self.t[rows], self.u[rows], self.on[rows], self.roles[rows])

    def of(self, process: Process) -> Anchor:
        """The part that concerns one process."""
        u, on = self.u[:, process.columns], self.on[:, process.switches]
        return Anchor(self.t, u, on, self.roles[:, process.index])


class Histories(NamedTuple):
    """A batch of histories at their check points, in order of time.

    After a service history, `failed` holds only within the window, and a history that did not
    survive has the weight zero and no failed point.
    """

    times: Array  # (paths, points), or one row for all if no process jumps at random times
    marks: Array  # like `times`: ESSENTIAL, PADDING, or the point's number on the grid
    margins: Array  # (paths, points, modes)
    failed: Array  # (paths, points)
    weights: Array  # (paths,): of the anchor's on/off state and jump; one for a free history
    columns: list[Array]  # of u beyond R, each (paths, points)
    switches: list[Array]  # each (paths, points)

    def for_each_path(self, table: Array) -> Array:
        """A view of `times`, `marks` or a column as (paths, points), even if it has one row."""
        return np.broadcast_to(table, self.failed.shape)

    def first_failed(self) -> Array:
        """(paths,): the time of the first failed check point; the last time, if there is none."""
        first = np.arange(len(self.failed)), self.failed.argmax(axis=1)
        return np.where(self.failed[first], self.for_each_path(self.times)[first], self.times.max())

    def safe_since(self, t: Array) -> Array:
        """(paths,): when the last failed state that began by `t` (paths,) ended.

        It is minus infinity if there was none. This is for loads that only jump, so that a state
        lasts until the next check point.
        """
        times = self.for_each_path(self.times)
        paths, points = times.shape
        failed_by_then = self.failed & (times <= t[:, None])
        last_failed = points - 1 - failed_by_then[:, ::-1].argmax(axis=1)
        next_times = np.column_stack([times[:, 1:], np.full(paths, np.inf)])
        ended = next_times[np.arange(paths), last_failed]
        return np.where(failed_by_then.any(axis=1), ended, -np.inf)

    def state(self, rows: Array, points: Array, r: Array) -> tuple[Array, Array]:
        """u (N, size) and on (N, switches) at one check point of each of `rows`, whose R is `r`."""
        u = np.column_stack([r, *(column[rows, points] for column in self.columns)])
        on = np.array([switch[rows, points] for switch in self.switches], dtype=bool)
        return u, on.T.reshape(len(rows), len(self.switches))  # the shape holds with no switch too


def failed_points(margins: Array, marks: Array) -> Array:
    """(paths, points): the real check points at which a mode's margin is not positive."""
    return np.asarray(failing(margins) & (marks != PADDING))


class _Merged(NamedTuple):
    """The check points of each path, in order of time. Every array is (paths or 1, points)."""

    times: Array
    marks: Array
    states: dict[int, Array]  # by the index of each jumping process: the number of its state


def _sorted_together(plan: Plan, jumps: dict[int, Jumps]) -> tuple[_Merged, Array]:
    """The jumps of all processes and the fixed times in one order; and which points are jumps.

    A process numbers its states so that they rise with time. So give each of its jumps the number
    of the state after it, and every other point zero. The running maximum is then its state at
    each point. That rests on the order alone, and not on comparing times: a very short pulse may
    begin and end at the same floating-point number.
    """
    fixed = plan.fixed
    jump_times = [stream.times for stream in jumps.values()]
    fixed_times = np.broadcast_to(fixed.times, (len(jump_times[0]), len(fixed.times)))
    unsorted = np.hstack([*jump_times, fixed_times])
    # A jump that does not happen is at infinity. Columns that hold nothing else are dropped.
    longest = np.isfinite(unsorted).sum(axis=1).max()
    order = np.argsort(unsorted, axis=1, kind="stable")[:, :longest]

    states = {}
    jump_columns = 0
    for i, stream in jumps.items():
        state_after = np.zeros(unsorted.shape[1], dtype=np.int32)
        state_after[jump_columns : jump_columns + len(stream.after)] = stream.after
        states[i] = np.maximum.accumulate(state_after[order], axis=1)
        jump_columns += len(stream.after)

    times = gather(unsorted, order)
    marks = np.concatenate([np.full(jump_columns, ESSENTIAL), fixed.marks]).astype(np.int32)[order]
    marks = np.where(np.isfinite(times), marks, PADDING)
    return _Merged(np.minimum(times, plan.calendar.end), marks, states), order < jump_columns


def _with_points_before(jumps: Jumps) -> Jumps:
    """Each jump, after a twin at the same time whose number is zero and so changes no state."""
    after = np.column_stack([np.zeros_like(jumps.after), jumps.after]).ravel()
    return Jumps(np.repeat(jumps.times, 2, axis=1), after)


def _doubled(points: _Merged, is_jump: Array) -> _Merged:
    """Each point but the first, after a twin that has its time and the state before it.

    Only the twin of a jump is a check point. That of a fixed time is padding.
    """
    twin_marks = np.where(is_jump, points.marks, PADDING)
    marks = np.stack([twin_marks, points.marks], axis=2).reshape(len(twin_marks), -1)[:, 1:]
    times = np.repeat(points.times, 2, axis=1)[:, 1:]
    states = {i: np.repeat(state, 2, axis=1)[:, :-1] for i, state in points.states.items()}
    return _Merged(times, marks, states)


def _check_points(plan: Plan, jumps: dict[int, Jumps]) -> _Merged:
    """The fixed times, the jumps, and where g moves between jumps the state before each jump."""
    if not jumps:
        return _Merged(plan.fixed.times[None], plan.fixed.marks[None], {})
    if not plan.moving:
        return _sorted_together(plan, jumps)[0]
    jump_count = sum(len(stream.after) for stream in jumps.values())
    if jump_count > _JUMPS_TO_DOUBLE_LATE * len(plan.fixed.times):
        return _doubled(*_sorted_together(plan, jumps))
    with_twins = {i: _with_points_before(stream) for i, stream in jumps.items()}
    return _sorted_together(plan, with_twins)[0]


def _built(
    plan: Plan, timing: Timing, anchors: Anchors | None, rng: np.random.Generator
) -> Histories:
    """Steps 2 to 4 of the module's description, for one piece."""
    drawn = []
    for process in plan.processes:
        anchor = None if anchors is None else anchors.of(process)
        drawn.append(process.history(timing.timeline(process), anchor, rng))
    jumps = {i: history.jumps for i, history in enumerate(drawn) if history.jumps is not None}
    times, marks, states = _check_points(plan, jumps)

    # Given R and the sequences, the processes are independent, so their weights multiply.
    weights = np.ones(len(timing.r))
    columns: list[Array] = []
    switches: list[Array] = []
    for i, history in enumerate(drawn):
        values = history.read(CheckPoints(times, states.get(i)))
        columns += values.columns
        switches += values.switches
        weights *= values.weight

    margins = plan.calendar.problem.histories(timing.r, columns, times, switches)
    failed = failed_points(margins, marks)
    if plan.window is not None:
        survived = ~np.any(failed & (times <= plan.survived_until), axis=1)
        within_window = times >= plan.window.opens - plan.instant
        failed &= survived[:, None] & within_window
        weights[~survived] = 0.0
    return Histories(times, marks, margins, failed, weights, columns, switches)


def _relative_width(plan: Plan) -> int:
    """The memory that a check point takes, in units of what a small model's takes."""
    layout = plan.calendar.problem.layout
    return max(1, (layout.size - layout.r_size + len(layout.modes)) // _COLUMNS_IN_A_PIECE)


def _pieces(plan: Plan, lengths: Array) -> Iterator[Array]:
    """The rows of each piece, for paths with about so many jumps. Those too long are left out.

    Paths of like lengths go together, the longest first, so that there is little padding.
    """
    jumping = len(plan.calendar.problem.layout.jumping)
    enlargement = _MOST_ENLARGEMENT
    if jumping:
        enlargement = min(1 + jumping // _PROCESSES_PER_ENLARGEMENT, _MOST_ENLARGEMENT)
    capacity = _POINTS_IN_A_PIECE * enlargement
    points_per_jump = 2 if plan.moving else 1
    width = _relative_width(plan)

    waiting = np.argsort(-lengths, kind="stable")
    waiting = waiting[lengths[waiting] <= LONGEST]
    while len(waiting):
        points = len(plan.fixed.times) + points_per_jump * (lengths[waiting[0]] + _SPARE_JUMPS)
        count = max(1, int(capacity / (points * width)))
        yield waiting[:count]
        waiting = waiting[count:]


def histories(
    plan: Plan, u: Array, anchors: Anchors | None, rng: np.random.Generator
) -> Iterator[tuple[Array, Histories]]:
    """Yield (rows of `u`, their histories) in pieces, and in no particular order of the rows.

    Each history has the R of its row of `u` (N, size). With `anchors`, `u` must be `anchors.u`.

    Random rates that would give a free history more than `LONGEST` jumps are an error. An anchored
    one is left out instead, since a proposal also tries rates that have next to no weight. The
    caller must count the weight of the rows that never come.
    """
    calendar, size = plan.calendar, plan.calendar.problem.size
    sequence_values = len(calendar.redraw_times) * _relative_width(plan)
    slow_values = sequence_values + len(calendar.middles) * size
    for batch in chunks(len(u), BATCH_VALUES // (slow_values + 1)):
        anchor_times = None if anchors is None else anchors.t[batch]
        timing = Timing.draw(calendar, plan.processes, u[batch], anchor_times, rng)
        lengths = timing.lengths()
        if anchors is None and lengths.max() > LONGEST:
            raise OptionError(
                f"A random rate gave one history {lengths.max():.2g} jumps; the limit is "
                f"{LONGEST:,}. Use method='outcrossing', or a rate with a lighter tail."
            )
        for piece in _pieces(plan, lengths):
            rows = batch.start + piece
            piece_anchors = None if anchors is None else anchors.take(rows)
            yield rows, _built(plan, timing.take(piece), piece_anchors, rng)
