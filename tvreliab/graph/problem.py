"""The numeric problem: g and its derivatives on batches of points in normal space.

Throughout, `u` is (N, size), `t` is (N,) or a number, `on` is (N, switches) or (switches,), and
`mode` is (N,) or a number: a member of the series system, or `SYSTEM` for the lowest one.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from tvreliab.calls.session import current
from tvreliab.errors import ModelError
from tvreliab.graph.layout import Layout, Rates
from tvreliab.graph.limits import Known, Limits, beside
from tvreliab.graph.occupancy import Occupancy
from tvreliab.numeric.arrays import Array, chunks, failing, join, split
from tvreliab.numeric.fast import normals
from tvreliab.processes.base import Evaluated, Process

SYSTEM = -1
_STEP = 1e-6
_BLOCK = 2**15  # check points at once, whose temporaries stay in the processor's cache
_STILL = 1e-30  # what is left of the rates of a frozen process


class Gradient(NamedTuple):
    """g (N,), its gradient in u (N, size) and its derivative in time (N,)."""

    g: Array
    du: Array
    dt: Array


class Update(Protocol):
    """A posterior over R, as a map from standard normal `r` (N, r_size) and a weight near one."""

    def forward(self, r: Array) -> Array:
        """The same points in the prior's normal space."""

    def vector_jacobian_product(self, r: Array, gradient: Array) -> Array:
        """A gradient at `forward(r)`, as one in `r`."""

    def weight(self, r: Array) -> Array:
        """The posterior density over the standard normal one."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points that need no weight."""


class Problem:
    """A compiled model with its `pm.Data` values of the moment. It counts its evaluations.

    With an `update`, u is the posterior's normal space, and every sample must be multiplied by
    its `weight`. Its times count from `origin` on the model's clock.
    """

    def __init__(self, compiled: Any, data: Mapping[Any, Array]) -> None:
        self.layout: Layout = compiled.layout
        self.size = self.layout.size
        self.evaluations = 0
        self.occupancy: Occupancy | None = None
        self.update: Update | None = None
        self.origin = 0.0
        self.frozen: list[int] = []  # columns of the table of rates
        self.compiled = compiled
        self.data = data
        self._bound: dict[str, Callable[..., list[Array]] | None] = {}
        self._stand_in_moments: Known = {}
        self._shapes = compiled.input_shapes
        widest = max(self.size, len(self.layout.modes))
        self._rows = min(max(2**21 // widest, 256), 8192, compiled.rows)
        self.all_on = np.ones(self.layout.switches, dtype=bool)
        self.each_on = ~self.layout.chained  # one pulse of each load

    def __getstate__(self) -> dict[str, Any]:
        return {"compiled": self.compiled} | vars(self) | {"_bound": {}}

    def dry_run(self, start: float, end: float) -> None:
        """Show the session how the inputs of the external functions scatter, calling none."""
        session, rng = current(), np.random.default_rng(0)
        if session.remembers and self.compiled not in session.had_dry_run:
            session.had_dry_run.add(self.compiled)
            u, t = rng.standard_normal((101, self.size)), np.linspace(start, end, 101)
            on = rng.random((101, len(self.all_on))) < 0.8
            session.dry_run(lambda: self.with_data({}).margins(u, t, on))

    def _program(self, name: str) -> Any:
        if name not in self._bound:
            program = getattr(self.compiled, name)
            self._bound[name] = None if program is None else program.bind(self.data)
        return self._bound[name]

    def _per_row(self, u: Array, t: Any, on: Array) -> tuple[Array, Array]:
        count = len(u)
        if getattr(t, "ndim", 0) == 0:
            t = np.full(count, float(t))
        if on.ndim == 1:
            on = np.broadcast_to(on, (count, len(on))) if len(on) else np.zeros((count, 0), bool)
        return t, on

    def _on_the_clock(self, t: Array) -> Array:
        return t + self.origin if self.origin else t

    @property
    def service_start(self) -> float:
        """When service starts, in this problem's time."""
        return self.layout.axis.start - self.origin

    def counted_from(self, origin: float) -> "Problem":
        """A copy whose time is zero when the model's clock shows `origin`."""
        other = copy(self)
        other.origin, other.occupancy = origin, None
        return other

    def weight(self, u: Array) -> Array:
        """(N,): what makes samples of u, or of its R columns alone, follow the exact posterior."""
        if self.update is None or not len(u):
            return np.ones(len(u))
        return self.update.weight(u[:, : self.layout.r_size])

    def inputs(self, u: Array, t: Any, on: Array, mapped: bool = True) -> list[Array]:
        """A batch of points, cut into the inputs that the programs take."""
        t, on = self._per_row(u, t, on)
        if self.update is not None and mapped:
            r_size = self.layout.r_size
            u = np.hstack([self.update.forward(u[:, :r_size]), u[:, r_size:]])
        return [*split(u, self._shapes), self._on_the_clock(t), *on.T]

    def margins(self, u: Array, t: Any, on: Array) -> Array:
        """(N, modes): each member of the series system."""
        t, on = self._per_row(u, t, on)
        out = self._as_written(u, t, on)
        if self._may_be_singular(out):
            rows = np.flatnonzero(np.isnan(out).any(axis=1))
            out[rows] = self._with_limits(u[rows], t[rows], on[rows], out[rows])
        self.evaluations += len(u)
        return out

    def _as_written(self, u: Array, t: Array, on: Array) -> Array:
        out = np.empty((len(u), len(self.layout.modes)))
        for rows in chunks(len(u), self._rows):
            parts = self._program("margins")(*self.inputs(u[rows], t[rows], on[rows]))
            join(parts, self.compiled.margin_shapes, out[rows])
        return out

    def _may_be_singular(self, values: Array) -> bool:
        """Whether some of g's `values` are NaN, which may be so for one instant only."""
        return "t" in self.layout.g_sources and bool(np.isnan(values.min(initial=0.0)))

    def _moments(self, u: Array, t: Array, on: Array, margins: Array) -> Array:
        """They are found on the model's clock, where the rounding of time happens."""

        def as_written(u: Array, on_the_clock: Array, on: Array) -> Array:
            return self._as_written(u, on_the_clock - self.origin, on)

        limits = Limits(as_written, self.size, self.each_on, self._stand_in_moments)
        instants = self.origin + np.asarray(t, dtype=float)
        moments = limits.moments(u, instants, on, np.isnan(margins))
        return np.where(moments == instants, t, moments - self.origin)

    def _with_limits(self, u: Array, t: Array, on: Array, margins: Array) -> Array:
        """`margins`, with each NaN replaced by its limit in time if it has one."""
        moments, filled = self._moments(u, t, on, margins), margins.copy()
        rows = np.flatnonzero(moments != t)
        limits = self._as_written(u[rows], moments[rows], on[rows])
        filled[rows] = np.where(np.isnan(margins[rows]), limits, margins[rows])
        return filled

    def regular_times(self, u: Array, t: Any, on: Array) -> Array:
        """(N,): `t`, or a moment beside it wherever g is NaN at that instant only."""
        t, on = self._per_row(u, t, on)
        times = np.array(t, dtype=float)
        if "t" in self.layout.g_sources:
            margins = self._as_written(u, t, on)
            rows = np.flatnonzero(np.isnan(margins).any(axis=1))
            times[rows] = self._moments(u[rows], t[rows], on[rows], margins[rows])
        return times

    def failures(self, count: int, t: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """u and the margins of those of `count` plain samples that fail. No load may switch."""
        program, uniform = self.compiled.direct
        run, found = program.bind(self.data), []
        for part in chunks(count, 2 * self._rows):
            x = np.empty((self.size, part.stop - part.start))
            x[uniform] = rng.random((uniform.sum(), x.shape[1])) + 2.0**-55  # never zero
            x[~uniform] = normals(rng, (self.size - uniform.sum(), x.shape[1]))
            margins = np.empty((x.shape[1], len(self.layout.modes)))
            join(
                run(*split(x.T, self._shapes), np.full(1, t)), self.compiled.margin_shapes, margins
            )
            rows = np.flatnonzero(failing(margins))
            found.append((x[:, rows].T, margins[rows]))
        u, margins = map(np.vstack, zip(*found, strict=True))
        u[:, uniform] = ndtri(u[:, uniform])
        self.evaluations += count
        if self._may_be_singular(margins):
            margins = self._with_limits(u, *self._per_row(u, t, self.all_on), margins)
            failed = failing(margins)
            u, margins = u[failed], margins[failed]
        return u, margins

    def g(self, u: Array, t: Any, on: Array, mode: Any = SYSTEM) -> Array:
        """The limit state. It may be NaN, so test for failure with `~(g > 0)`."""
        return _select(self.margins(u, t, on), mode)

    def histories(self, r: Array, moving: list[Array], t: Array, on: list[Array]) -> Array:
        """(paths, times, modes), from `r` (paths, r_size) and each further column over both.

        `t` may have one row for all the paths.
        """
        columns, inputs = iter(moving), []
        given, r = r, r if self.update is None else self.update.forward(r)
        start = 0
        for shape in self._shapes:
            size = int(np.prod(shape))
            if start < r.shape[1] or size == 0:
                inputs.append(r[:, start : start + size].reshape(len(r), 1, *shape))
            else:
                own = [next(columns) for _ in range(size)]
                inputs.append(
                    np.stack(own, axis=-1).reshape(*own[0].shape, *shape) if shape else own[0]
                )
            start += size
        out = np.empty((max(len(r), len(t)), t.shape[1], len(self.layout.modes)))
        inputs += [self._on_the_clock(t), *on]
        for rows in chunks(len(out), min(_BLOCK, self.compiled.rows) // t.shape[1]):
            parts = self._program("histories")(*(x if len(x) == 1 else x[rows] for x in inputs))
            join(parts, self.compiled.margin_shapes, out[rows])
        self.evaluations += out.shape[0] * out.shape[1]
        if self._may_be_singular(out):
            self._fill_histories(out, given, moving, t, on)
        return out

    def _fill_histories(
        self, out: Array, r: Array, moving: list[Array], t: Array, on: list[Array]
    ) -> None:
        """Replace each NaN in `out` by its limit in time, if it has one."""
        paths, times = np.nonzero(np.isnan(out).any(axis=2))
        r = np.broadcast_to(r, (len(out), r.shape[1]))
        for part in chunks(len(paths), self._rows):
            places = paths[part], times[part]
            u = np.hstack([r[places[0]], _picked(moving, out.shape[:2], places)])
            when = np.broadcast_to(t, out.shape[:2])[places]
            switches = _picked(on, out.shape[:2], places).astype(bool)
            out[places] = self._with_limits(u, when, switches, out[places])

    def _weights(self, u: Array, t: Array, on: Array, mode: Any) -> Array:
        """(N, modes): one in the column of the member that is asked for, or that is lowest."""
        count = len(self.layout.modes)
        if count == 1:
            return np.ones((len(u), 1))
        mode = np.array(np.broadcast_to(mode, len(u)))
        free = mode == SYSTEM
        if free.any():
            mode[free] = self.margins(u[free], t[free], on[free]).argmin(axis=1)
            self.evaluations -= int(free.sum())  # the caller counts these points
        return (mode[:, None] == np.arange(count)).astype(float)

    def gradient(self, u: Array, t: Any, on: Array, mode: Any = SYSTEM) -> Gradient:
        """Exact derivatives; central differences wherever those are missing or not finite."""
        t, on = self._per_row(u, t, on)
        if self.compiled.externals and len(u):
            self.dry_run(t.min(), t.max())
        weights, shapes = self._weights(u, t, on, mode), self.compiled.margin_shapes
        member = weights.argmax(axis=1)
        program = self._program("gradient")
        slopes = np.full((len(u), self.size + 1), np.nan)
        if program is None:
            g = self.g(u, t, on, member)
        else:
            margins = np.empty(weights.shape)
            for rows in chunks(len(u), self._rows):
                inputs = self.inputs(u[rows], t[rows], on[rows])
                parts = program(*inputs, *split(weights[rows], shapes))
                join(parts[: len(shapes)], shapes, margins[rows])
                join(parts[len(shapes) :], [*self._shapes, ()], slopes[rows])
            if self.update is not None:
                r = slice(self.layout.r_size)
                slopes[:, r] = self.update.vector_jacobian_product(u[:, r], slopes[:, r])
            g = _select(margins, member)
            self.evaluations += len(u)
        if program is not None and self._may_be_singular(g):
            self._slopes_of_limits(slopes, g, u, t, on, member)
        if not np.isfinite(slopes).all():
            self._mend(slopes, g, np.column_stack([u, t]), on, member)
        return Gradient(g, slopes[:, :-1], slopes[:, -1])

    def _slopes_of_limits(
        self, slopes: Array, g: Array, u: Array, t: Array, on: Array, member: Array
    ) -> None:
        """Fill in `g` and `slopes` where g is NaN at that instant only."""
        rows = np.flatnonzero(np.isnan(g))
        moments = self.regular_times(u[rows], t[rows], on[rows])
        moved = moments != t[rows]
        rows, moments = rows[moved], moments[moved]
        defined = ~np.isnan(_select(self._as_written(u[rows], moments, on[rows]), member[rows]))
        rows, moments = rows[defined], moments[defined]
        if len(rows):
            g[rows], slopes[rows, :-1], _ = self.gradient(u[rows], moments, on[rows], member[rows])
            slopes[rows, -1] = np.nan  # its formula cancels this near, so it is left to differences

    def _mend(self, slopes: Array, g: Array, points: Array, on: Array, member: Array) -> None:
        if "t" not in self.layout.g_sources:
            slopes[:, -1] = 0.0
        slopes[~np.isfinite(g)] = 0.0
        rows, columns = np.nonzero(~np.isfinite(slopes))
        for part in chunks(len(rows), self._rows):
            i, j = rows[part], columns[part]
            step = _STEP * np.maximum(1.0, np.abs(points[i, j]))
            sides = []
            for sign in (1.0, -1.0):
                moved = points[i]
                moved[np.arange(len(i)), j] += sign * step
                sides.append(sign * (self.g(moved[:, :-1], moved[:, -1], on[i], member[i]) - g[i]))
            finite = np.isfinite(sides)
            total = np.where(finite, sides, 0.0).sum(axis=0)
            slopes[i, j] = total / (step * np.maximum(finite.sum(axis=0), 1))

    def hessian(self, u: Array, t: Any, on: Array, mode: Any, directions: Array) -> Array:
        """(N, k, size): the Hessian at each point times each of `directions` (k, size)."""
        t, on = self._per_row(u, t, on)
        weights, count = self._weights(u, t, on, mode), len(directions)
        program = self._program("hessian_product") if self.update is None else None
        out = np.full((len(u) * count, self.size), np.nan)
        width = 0.03 if self.compiled.externals else 1e-4  # their gradients are differences too
        for rows in chunks(len(out), self._rows):
            i, j = np.divmod(np.arange(rows.start, rows.stop), count)
            if program is not None:
                parts = program(
                    *self.inputs(u[i], t[i], on[i]),
                    *split(weights[i], self.compiled.margin_shapes),
                    *split(directions[j], self._shapes),
                )
                join(parts, self._shapes, out[rows])
            bad = ~np.isfinite(out[rows]).all(axis=1)
            if bad.any():
                i, step = i[bad], width * directions[j[bad]]
                member = weights[i].argmax(axis=1)
                up, down = (self.gradient(u[i] + h, t[i], on[i], member).du for h in (step, -step))
                out[rows][bad] = (up - down) / (2 * width)
        self.evaluations += len(u)
        return out.reshape(len(u), count, self.size)

    def look_back(self, start: float, end: float) -> None:
        """Prepare `rates` for this period, by following each intermittent wave's history."""
        layout = self.layout
        if layout.switches and "t" in layout.rate_sources:
            self.occupancy = Occupancy.of(
                self._median_rates, layout, self.service_start, start, end
            )

    def _median_rates(self, t: Array) -> Rates:
        return self.momentary_rates(np.broadcast_to(0.0, (len(t), self.size)), t)

    def rates(self, u: Array, t: Any) -> Rates:
        """The processes' rates, with the chance that each intermittent wave is on."""
        if self.layout.rate_sources == {"t"} and len(u) > 64:  # a few times serve many points
            times, place = np.unique(np.broadcast_to(t, len(u)), return_inverse=True)
            if len(times) < len(u):
                *tables, chained = self.rates(u[: len(times)], times)
                rate, release, on_fraction = (table[place] for table in tables)
                return Rates(rate, release, on_fraction, chained)
        rates = self.momentary_rates(u, t)
        if self.occupancy is None:
            return rates
        t, own = np.broadcast_to(t, len(u)), rates.on_fraction
        median = self._median_rates(t).on_fraction if self.layout.rate_sources - {"t"} else own
        return rates._replace(on_fraction=self.occupancy(t, own, median))

    def momentary_rates(self, u: Array, t: Any, *, raw: bool = False) -> Rates:
        """As if these rates had always held. A random one is cut off at zero, unless `raw`."""
        count, switches = len(self.layout.processes), self.layout.switches
        t, on = self._per_row(u, t, self.all_on)
        out = np.empty((len(u) if self.layout.rate_sources else 1, count + 2 * switches))
        for rows in chunks(min(len(out), len(u)) if count else 0, self._rows):
            inputs = self.inputs(u[rows], t[rows], on[rows], "R" in self.layout.rate_sources)
            parts = self._program("rates")(*inputs)
            join(parts, [()] * len(parts), out[rows])
        if not raw:
            out = np.fmax(out, 0.0)
            out[:, count + switches :] = np.minimum(out[:, count + switches :], 1.0)
            out[:, self.frozen] *= _STILL
        out = np.broadcast_to(out, (len(u), out.shape[1]))
        rate, release, on_fraction = np.split(out, [count, count + switches], axis=1)
        return Rates(rate, release, on_fraction, self.layout.chained)

    def with_data(self, data: Mapping[Any, Array]) -> "Problem":
        """The same problem with other values of some `pm.Data`, and its own count."""
        other = Problem(self.compiled, {**self.data, **data})
        other.update, other.occupancy = self.update, self.occupancy
        other.origin = self.origin
        return other

    @contextmanager
    def branching(self) -> Iterator["Problem | None"]:
        """A problem with the ways to fail that hide inside g as further modes, if there are any.

        The block ends early if an operation refuses a forced option, which the model never takes.
        """
        if self.compiled.branched is None:
            yield None
            return
        other = Problem(self.compiled.branched, self.data)
        other.update, other.occupancy, other.frozen = self.update, self.occupancy, self.frozen
        other.origin = self.origin
        with suppress(ModelError):
            yield other
        self.evaluations += other.evaluations

    def freezing(self, processes: list[int]) -> "Problem":
        """A copy in which these processes stay as they are at the start."""
        other, layout = copy(self), self.layout
        switches = [
            len(layout.processes) + k for k, i in enumerate(layout.switched) if i in processes
        ]
        other.frozen = [*processes, *switches]
        return other

    def parameters(self, process: Process) -> Evaluated:
        """What a process may read of its own parameters."""
        return Evaluated(
            rate=lambda u, t: self.rates(u, t).rate[:, process.index],
            declared_rate=lambda u, t: self.momentary_rates(u, t, raw=True).rate[:, process.index],
            further=partial(self._further_parameters, process),
            size=self.size,
            sources=self.layout.rate_sources,
        )

    def _further_parameters(self, process: Process, u: Array, t: Array) -> list[Array]:
        """(N, ...) each. One program gives those of all the processes, one after the other."""
        if process.described_by_lag:
            t = t - self.origin  # a lag is no time on the clock
        declared = self.compiled.symbolic.descriptions
        first = sum(map(len, declared[: process.index]))
        values = self._program("descriptions")(*self.inputs(u, t, self.all_on))[first:]
        return [
            np.broadcast_to(value, (len(u), *np.shape(value)[np.ndim(value) - tensor.ndim :]))
            for value, tensor in zip(values, declared[process.index], strict=False)
        ]

    def values(self, u: Array, t: Any, on: Array) -> dict[str, Array]:
        """Each variable's own value at these points, by name."""
        named = self.compiled.values(self.data)
        values = named(self.inputs(u, t, on))
        if any(map(self._may_be_singular, values.values())):
            values = named(self.inputs(u, self.regular_times(u, t, on), on))
        return dict(values)

    def invalid(self, t: float) -> list[str]:
        """The variables whose parameters are invalid when their parents are at the median."""
        names = self._invalid(t)
        if not names or "t" not in self.layout.g_sources:
            return names
        # A parameter may be 0 / 0 at this instant only, or start from zero as a gamma's shape can.
        # That does no harm if g goes on from there without a jump.
        median, after = (
            np.zeros((1, self.size)),
            float(beside(np.asarray(self.origin + t, dtype=float))) - self.origin,
        )
        (moment,) = self.regular_times(median, t, self.all_on)
        if moment != t:
            return self._invalid(moment)
        now, next_ = (self.margins(median, time, self.all_on) for time in (t, after))
        return self._invalid(after) if np.allclose(now, next_, atol=0.0) else names

    def _invalid(self, t: float) -> list[str]:
        point = [x[0, ...] for x in self.inputs(np.zeros((1, self.size)), t, self.all_on)]
        names = [name for name, _ in self.compiled.symbolic.checks]
        return [n for n, ok in zip(names, self._program("checks")(*point), strict=True) if not ok]


def _picked(columns: list[Array], shape: tuple[int, ...], places: tuple[Array, Array]) -> Array:
    """(N, len(columns)): each column of some histories at these (paths, times)."""
    picked = [np.broadcast_to(column, shape)[places] for column in columns]
    return np.reshape(picked, (len(columns), len(places[0]))).T


def _select(margins: Array, mode: Any) -> Array:
    if margins.shape[1] == 1:
        return margins[:, 0]
    own = margins[np.arange(len(margins)), mode]
    return np.where(np.equal(mode, SYSTEM), margins.min(axis=1), own)
