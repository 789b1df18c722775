"""The numeric problem: g and its derivatives on batches of states in normal space.

`Problem` is the seam between the model's graph and all the numerical code, which sees arrays and
never PyMC. A batch of N states is given by these arguments:

- `u` (N, size): independent standard normals, whose columns the `Layout` explains;
- `t` (N,), or one number for all: the time;
- `on` (N, switches), or (switches,) for all: which intermittent loads are on;
- `mode` (N,), or one number for all: a member of the series system, or `SYSTEM` for the lowest.

The class is put together from three others, so that each job has a file, and a call on a small
batch still pays for no forwarding:

- `BoundModel` holds the programs, the data, the posterior and the origin of time;
- `ProcessTiming` adds the processes' rates;
- `FilledMargins` adds the limit of g at an instant where its formula is 0 / 0.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from math import prod
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import ndtri

from tvreliab.calls.session import current
from tvreliab.errors import ModelError
from tvreliab.graph.bound_model import Times, Update
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.filled_margins import FilledMargins
from tvreliab.graph.process_timing import ProcessTiming
from tvreliab.graph.program import DataValues
from tvreliab.numeric.arrays import Array, chunks, failing, join, split
from tvreliab.numeric.fast import normals

__all__ = ["SYSTEM", "Gradient", "Modes", "Problem", "Times", "Update"]

Modes: TypeAlias = Array | int | np.integer  # (N,), or one mode for all the rows
SYSTEM = -1

# The steps of central differences, each near where truncation and rounding errors balance.
_GRADIENT_STEP = 1e-6  # relative to the coordinate, if that is beyond one
_HESSIAN_STEP = 1e-4
_EXTERNAL_HESSIAN_STEP = 0.03  # the gradient of an external function is a noisy difference itself

_CHECK_POINTS_PER_CHUNK = 2**15  # so few that their temporaries stay in the processor's cache
_LEAST_UNIFORM = 2.0**-55  # below the spacing of the generator's numbers; it only keeps out zero

_DRY_RUN_STATES = 101  # enough for a rough spread of each input
_DRY_RUN_ON_FRACTION = 0.8  # mostly on, where a load's amplitude shows, but sometimes off


class Gradient(NamedTuple):
    """g (N,), its gradient in u (N, size) and its derivative in time (N,)."""

    g: Array
    du: Array
    dt: Array


class Problem(ProcessTiming, FilledMargins):
    """A compiled model with its `pm.Data` values of the moment.

    `BoundModel` and `ProcessTiming` list its other attributes.

    Attributes
    ----------
    evaluations
        The number of states at which g has been evaluated so far.
    """

    def __init__(self, compiled: Compiled, data: DataValues) -> None:
        super().__init__(compiled, data)
        self.evaluations: int = 0

    # The limit state

    def margins(self, u: Array, t: Times, on: Array) -> Array:
        """(N, modes): each member of the series system."""
        t, on = self._per_row(u, t, on)
        margins = self._margins_as_written(u, t, on)
        if self._may_be_singular(margins):
            rows = np.flatnonzero(np.isnan(margins).any(axis=1))
            margins[rows] = self._with_limits(u[rows], t[rows], on[rows], margins[rows])
        self.evaluations += len(u)
        return margins

    def g(self, u: Array, t: Times, on: Array, mode: Modes = SYSTEM) -> Array:
        """(N,): the limit state. It may be NaN, so test for failure with `~(g > 0)`."""
        return _select(self.margins(u, t, on), mode)

    def failures(self, count: int, t: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """u and the margins of those among `count` plain samples that fail. No load may switch.

        This is the quick way to plain Monte Carlo. A column that g uses only through Phi(u) is
        drawn as a uniform number, and is turned into u for the failures alone.
        """
        program, is_uniform = self.compiled.direct
        run = program.bind(self.data)
        uniform_count = is_uniform.sum()
        failed_draws, failed_margins = [], []
        for chunk in chunks(count, 2 * self._chunk_rows):
            rows = chunk.stop - chunk.start
            draws = np.empty((self.size, rows))  # transposed, so that each input is contiguous
            draws[is_uniform] = rng.random((uniform_count, rows)) + _LEAST_UNIFORM
            draws[~is_uniform] = normals(rng, (self.size - uniform_count, rows))
            margins = np.empty((rows, len(self.layout.modes)))
            parts = run(*split(draws.T, self._input_shapes), np.full(1, t))
            join(parts, self.compiled.margin_shapes, margins)
            failed = np.flatnonzero(failing(margins))
            failed_draws.append(draws[:, failed].T)
            failed_margins.append(margins[failed])
        u = np.vstack(failed_draws)
        u[:, is_uniform] = ndtri(u[:, is_uniform])
        margins = np.vstack(failed_margins)
        self.evaluations += count
        if not self._may_be_singular(margins):
            return u, margins
        margins = self._with_limits(u, *self._per_row(u, t, self.all_on), margins)
        still_fails = failing(margins)
        return u[still_fails], margins[still_fails]

    def histories(self, r: Array, moving: list[Array], t: Array, on: list[Array]) -> Array:
        """(paths, times, modes): the margins at the check points of a batch of histories.

        `r` (paths, r_size) holds the columns of u that are drawn once. `moving` has an array for
        each further column, and `on` for each switch. Those and `t` are (paths, times). Any of them
        may have a single row, which serves all the paths.
        """
        inputs = [*self._history_normals(r, moving), self._on_the_clock(t), *on]
        paths = max(len(r), len(t))
        times = t.shape[1]
        margins = np.empty((paths, times, len(self.layout.modes)))
        for rows in chunks(paths, min(_CHECK_POINTS_PER_CHUNK, self.compiled.rows) // times):
            chunk = [x if len(x) == 1 else x[rows] for x in inputs]
            parts = self._bound(self.compiled.histories)(*chunk)
            join(parts, self.compiled.margin_shapes, margins[rows])
        self.evaluations += paths * times
        if self._may_be_singular(margins):
            self._fill_histories(margins, r, moving, t, on)
        return margins

    def _history_normals(self, r: Array, moving: list[Array]) -> list[Array]:
        """Each normal input: (paths, 1, ...) if it is drawn once, and else (paths, times, ...)."""
        if self.update is not None:
            r = self.update.forward(r)
        r_size = r.shape[1]
        inputs = []
        start = 0
        for shape in self._input_shapes:
            stop = start + prod(shape)
            if start < r_size or start == stop:
                inputs.append(r[:, start:stop].reshape(len(r), 1, *shape))
            elif shape:
                columns = moving[start - r_size : stop - r_size]
                inputs.append(np.stack(columns, axis=-1).reshape(*columns[0].shape, *shape))
            else:
                inputs.append(moving[start - r_size])
            start = stop
        return inputs

    # Its derivatives

    def gradient(self, u: Array, t: Times, on: Array, mode: Modes = SYSTEM) -> Gradient:
        """g and its exact derivatives; differences wherever those are missing or not finite."""
        t, on = self._per_row(u, t, on)
        if self.compiled.externals and len(u):
            self.dry_run(t.min(), t.max())
        weights = self._mode_weights(u, t, on, mode)
        member = weights.argmax(axis=1)
        derivatives = np.full((len(u), self.size + 1), np.nan)  # in each column of u, then in time
        program = self.compiled.gradient
        if program is None:
            g = self.g(u, t, on, member)
        else:
            run = self._bound(program)
            shapes = self.compiled.margin_shapes
            margins = np.empty(weights.shape)
            for rows in chunks(len(u), self._chunk_rows):
                inputs = self.inputs(u[rows], t[rows], on[rows])
                parts = run(*inputs, *split(weights[rows], shapes))
                join(parts[: len(shapes)], shapes, margins[rows])
                join(parts[len(shapes) :], [*self._input_shapes, ()], derivatives[rows])
            if self.update is not None:  # the chain rule, through the posterior's map
                r = slice(self.layout.r_size)
                derivatives[:, r] = self.update.vector_jacobian_product(u[:, r], derivatives[:, r])
            g = _select(margins, member)
            self.evaluations += len(u)
            if self._may_be_singular(g):
                self._fill_from_limits(derivatives, g, u, t, on, member)
        if not np.isfinite(derivatives).all():
            self._fill_by_differences(derivatives, g, np.column_stack([u, t]), on, member)
        return Gradient(g, derivatives[:, :-1], derivatives[:, -1])

    def _mode_weights(self, u: Array, t: Array, on: Array, mode: Modes) -> Array:
        """(N, modes): one for the member that is asked for, or that is lowest, and else zero.

        The programs differentiate the sum of the margins with these weights.
        """
        mode_count = len(self.layout.modes)
        if mode_count == 1:
            return np.ones((len(u), 1))
        member = np.array(np.broadcast_to(mode, len(u)))
        of_system = member == SYSTEM
        if of_system.any():
            margins = self.margins(u[of_system], t[of_system], on[of_system])
            member[of_system] = margins.argmin(axis=1)
            self.evaluations -= len(margins)  # the caller counts these states
        return (member[:, None] == np.arange(mode_count)).astype(float)

    def _fill_from_limits(
        self, derivatives: Array, g: Array, u: Array, t: Array, on: Array, member: Array
    ) -> None:
        """Fill in `g` and its `derivatives` in u, where g is NaN at that instant only."""
        rows = np.flatnonzero(np.isnan(g))
        moments = self.regular_times(u[rows], t[rows], on[rows])
        has_limit = moments != t[rows]
        rows, moments = rows[has_limit], moments[has_limit]
        # The moment may have been found for another member than the one that is asked for.
        limits = _select(self._margins_as_written(u[rows], moments, on[rows]), member[rows])
        is_defined = ~np.isnan(limits)
        rows, moments = rows[is_defined], moments[is_defined]
        if len(rows):
            at_moments = self.gradient(u[rows], moments, on[rows], member[rows])
            g[rows] = at_moments.g
            derivatives[rows, :-1] = at_moments.du
            # The formula of dg/dt loses its digits so near the instant. Differences will give it.
            derivatives[rows, -1] = np.nan

    def _fill_by_differences(
        self, derivatives: Array, g: Array, points: Array, on: Array, member: Array
    ) -> None:
        """Replace each of the `derivatives` that is not finite. `points` is u with t beside it.

        The result is the mean of the forward and the backward difference, of those that are finite.
        It is zero if neither is.
        """
        if "t" not in self.layout.g_sources:
            derivatives[:, -1] = 0.0
        derivatives[~np.isfinite(g)] = 0.0
        all_rows, all_columns = np.nonzero(~np.isfinite(derivatives))
        for chunk in chunks(len(all_rows), self._chunk_rows):
            rows, columns = all_rows[chunk], all_columns[chunk]
            step = _GRADIENT_STEP * np.maximum(1.0, np.abs(points[rows, columns]))
            changes = []
            for sign in (1.0, -1.0):
                moved = points[rows]
                moved[np.arange(len(rows)), columns] += sign * step
                g_moved = self.g(moved[:, :-1], moved[:, -1], on[rows], member[rows])
                changes.append(sign * (g_moved - g[rows]))
            is_finite = np.isfinite(changes)
            total = np.where(is_finite, changes, 0.0).sum(axis=0)
            derivatives[rows, columns] = total / (step * np.maximum(is_finite.sum(axis=0), 1))

    def hessian(self, u: Array, t: Times, on: Array, mode: Modes, directions: Array) -> Array:
        """(N, k, size): the Hessian H of g at each state, times each of `directions` (k, size).

        Where no exact product is to be had, H v = (grad g(u + h v) - grad g(u - h v)) / (2 h). That
        is always so with a posterior, whose map has no second derivative here.
        """
        t, on = self._per_row(u, t, on)
        weights = self._mode_weights(u, t, on, mode)
        program = self.compiled.hessian_product if self.update is None else None
        h = _EXTERNAL_HESSIAN_STEP if self.compiled.externals else _HESSIAN_STEP
        products = np.full((len(u) * len(directions), self.size), np.nan)
        for rows in chunks(len(products), self._chunk_rows):
            state, direction = np.divmod(np.arange(rows.start, rows.stop), len(directions))
            if program is not None:
                parts = self._bound(program)(
                    *self.inputs(u[state], t[state], on[state]),
                    *split(weights[state], self.compiled.margin_shapes),
                    *split(directions[direction], self._input_shapes),
                )
                join(parts, self._input_shapes, products[rows])
            is_missing = ~np.isfinite(products[rows]).all(axis=1)
            if is_missing.any():
                state = state[is_missing]
                step = h * directions[direction[is_missing]]
                member = weights[state].argmax(axis=1)
                ahead = self.gradient(u[state] + step, t[state], on[state], member).du
                behind = self.gradient(u[state] - step, t[state], on[state], member).du
                products[rows][is_missing] = (ahead - behind) / (2 * h)
        self.evaluations += len(u)
        return products.reshape(len(u), len(directions), self.size)

    def dry_run(self, start: float, end: float) -> None:
        """Show the session how the inputs of the external functions scatter, calling none.

        Their finite differences take their steps from that. It is done once in an analysis.
        """
        session = current()
        if not session.remembers or self.compiled in session.had_dry_run:
            return
        session.had_dry_run.add(self.compiled)
        rng = np.random.default_rng(0)
        u = rng.standard_normal((_DRY_RUN_STATES, self.size))
        t = np.linspace(start, end, _DRY_RUN_STATES)
        on = rng.random((_DRY_RUN_STATES, self.layout.switches)) < _DRY_RUN_ON_FRACTION
        session.dry_run(lambda: self.with_data({}).margins(u, t, on))  # a copy has its own count

    # The variables

    def values(self, u: Array, t: Times, on: Array) -> dict[str, Array]:
        """(N, ...) for each variable: its values in its own units, by its name."""
        values_at = self.compiled.values(self.data)
        values = values_at(self.inputs(u, t, on))
        if any(map(self._may_be_singular, values.values())):
            values = values_at(self.inputs(u, self.regular_times(u, t, on), on))
        return values

    def invalid(self, t: float) -> list[str]:
        """The variables whose parameters are invalid at `t`, with their parents at the medians.

        A parameter may be 0 / 0 at this instant only, or start from zero as a gamma's shape can.
        That does no harm if g goes on from there without a jump, so the next moment then decides.
        """
        names = self._invalid_as_written(t)
        if not names or "t" not in self.layout.g_sources:
            return names
        medians = np.zeros((1, self.size))
        (moment,) = self.regular_times(medians, t, self.all_on)
        if moment != t:
            return self._invalid_as_written(moment)
        after = self._moment_after(t)
        margins = self.margins(medians, t, self.all_on)
        is_continuous = np.allclose(margins, self.margins(medians, after, self.all_on), atol=0.0)
        return self._invalid_as_written(after) if is_continuous else names

    def _invalid_as_written(self, t: float) -> list[str]:
        batch_of_one = self.inputs(np.zeros((1, self.size)), t, self.all_on)
        verdicts = self._bound(self.compiled.checks)(*(x[0, ...] for x in batch_of_one))
        checks = zip(self.compiled.symbolic.checks, verdicts, strict=True)
        return [check.name for check, is_valid in checks if not is_valid]

    # Problems that derive from this one

    def counted_from(self, origin: float) -> Self:
        """A copy whose time is zero when the model's clock shows `origin`."""
        shifted = copy(self)
        shifted.origin = origin
        shifted.occupancy = None  # its times count from the old origin
        return shifted

    def with_data(self, data: DataValues) -> "Problem":
        """The same problem with other values of some `pm.Data`, and a count of its own."""
        return self._with_same_setting(self.compiled, {**self.data, **data})

    @contextmanager
    def branching(self) -> Iterator["Problem | None"]:
        """A problem with the ways to fail that hide inside g as further modes, if there are any.

        Those come from forcing each option of a maximum or a switch in turn; see `branches.py`. The
        block ends early if an operation refuses a forced option, which the model never takes.
        """
        if self.compiled.branched is None:
            yield None
            return
        branched = self._with_same_setting(self.compiled.branched, self.data)
        branched._frozen_columns = self._frozen_columns
        with suppress(ModelError):
            yield branched
        self.evaluations += branched.evaluations

    def _with_same_setting(self, compiled: Compiled, data: DataValues) -> "Problem":
        """A new problem with this one's posterior, origin of time and occupancy."""
        problem = Problem(compiled, data)
        problem.update = self.update
        problem.origin = self.origin
        problem.occupancy = self.occupancy
        return problem


def _select(margins: Array, mode: Modes) -> Array:
    """(N,): each row's margin of its `mode`, or its lowest for `SYSTEM`."""
    if margins.shape[1] == 1:
        return margins[:, 0]
    of_mode = margins[np.arange(len(margins)), mode]
    return np.where(np.equal(mode, SYSTEM), margins.min(axis=1), of_mode)
