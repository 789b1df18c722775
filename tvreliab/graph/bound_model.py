"""A compiled model together with its data: what every part of a `Problem` evaluates through.

`problem.py` explains the parts, and the shapes of `u`, `t` and `on`.
"""

from typing import Protocol, TypeAlias

import numpy as np

from tvreliab.graph.compiled import Compiled
from tvreliab.graph.layout import Layout
from tvreliab.graph.program import BoundProgram, DataValues, Program
from tvreliab.numeric.arrays import Array, chunks, join, split

Times: TypeAlias = Array | float  # (N,), or one time for all the rows

# A large batch is evaluated in chunks of rows. With few rows, Python's overhead on each step of a
# program dominates. With many, the temporaries leave the processor's cache.
_LEAST_CHUNK_ROWS = 256
_MOST_CHUNK_ROWS = 8192
_VALUES_PER_CHUNK = 2**21  # of u or of the margins, 16 MB, which decides between those two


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


class BoundModel:
    """It turns a batch of states (u, t, on) into the inputs of the compiled programs.

    Attributes
    ----------
    compiled, data
        The programs, and the values of the `pm.Data` with which they run.
    layout, size
        What the columns of u mean, and how many there are.
    update
        The posterior, if there are data. u is then the posterior's normal space, and every sample
        must be multiplied by its `weight`.
    origin
        The time on the model's clock from which all times here count.
    all_on, each_on
        (switches,): every switch on, and one pulse of each load on. They differ only where pulses
        overlap.
    """

    def __init__(self, compiled: Compiled, data: DataValues) -> None:
        self.compiled: Compiled = compiled
        self.data: DataValues = data
        self.layout: Layout = compiled.layout
        self.size: int = self.layout.size
        self.update: Update | None = None
        self.origin: float = 0.0
        self.all_on: Array = np.ones(self.layout.switches, dtype=bool)
        self.each_on: Array = ~self.layout.chained
        self._bound_programs: dict[Program, BoundProgram] = {}
        self._input_shapes = compiled.input_shapes
        row_width = max(self.size, len(self.layout.modes))
        rows = max(_VALUES_PER_CHUNK // row_width, _LEAST_CHUNK_ROWS)
        self._chunk_rows = min(rows, _MOST_CHUNK_ROWS, compiled.rows)

    def __getstate__(self) -> dict[str, object]:
        """A copy binds its own programs. `compiled` goes first, to pickle the graph in order."""
        return {"compiled": self.compiled} | vars(self) | {"_bound_programs": {}}

    @property
    def service_start(self) -> float:
        """When service starts, counted from `origin`."""
        return self.layout.axis.start - self.origin

    def weight(self, u: Array) -> Array:
        """(N,): what makes samples of u, or of its R columns alone, follow the exact posterior."""
        if self.update is None or not len(u):
            return np.ones(len(u))
        return self.update.weight(u[:, : self.layout.r_size])

    def inputs(self, u: Array, t: Times, on: Array, mapped: bool = True) -> list[Array]:
        """A batch of states as the programs take it: each normal input, the time, each switch.

        The programs work in the prior's normal space. A caller whose program does not depend on R
        can spare the posterior's map to that space, with `mapped` false.
        """
        t, on = self._per_row(u, t, on)
        if self.update is not None and mapped:
            r_size = self.layout.r_size
            u = np.hstack([self.update.forward(u[:, :r_size]), u[:, r_size:]])
        return [*split(u, self._input_shapes), self._on_the_clock(t), *on.T]

    def _per_row(self, u: Array, t: Times, on: Array) -> tuple[Array, Array]:
        """`t` as (N,) and `on` as (N, switches)."""
        count = len(u)
        if not (isinstance(t, np.ndarray) and t.ndim):
            t = np.full(count, float(t))
        if on.ndim == 1:
            # Most models have no switches, and `broadcast_to` is slow beside a small batch.
            on = np.broadcast_to(on, (count, len(on))) if len(on) else np.zeros((count, 0), bool)
        return t, on

    def _on_the_clock(self, t: Array) -> Array:
        return t + self.origin if self.origin else t

    def _bound(self, program: Program) -> BoundProgram:
        """One of the compiled programs, as a function that has this model's data."""
        run = self._bound_programs.get(program)
        if run is None:
            run = self._bound_programs[program] = program.bind(self.data)
        return run

    def _margins_as_written(self, u: Array, t: Array, on: Array) -> Array:
        """(N, modes): what the model's formulas give, with any NaN left in."""
        margins = np.empty((len(u), len(self.layout.modes)))
        for rows in chunks(len(u), self._chunk_rows):
            parts = self._bound(self.compiled.margins)(*self.inputs(u[rows], t[rows], on[rows]))
            join(parts, self.compiled.margin_shapes, margins[rows])
        return margins
