"""One analysis's dealings with external functions: its calls, their budget, and what is known.

A graph's node cannot be told which analysis it serves, so the session is a context variable.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvreliab.calls.function import Function, Shapes
from tvreliab.errors import ConvergenceError
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.workers.pool import Pool

_KEPT = 2**24  # bytes of inputs and results that a cache may hold, at 64 more for each entry
_ROWS = 256  # in one task of a vectorized function


class BudgetError(ConvergenceError):
    """A further batch of calls would exceed the budget."""


class Site(NamedTuple):
    """A function with the shapes of its inputs."""

    function: Function
    shapes: Shapes


@dataclass(eq=False)
class Session:
    """`calls` counts the distinct points asked for, so that an earlier analysis changes no result.

    A site with one of `surrogates` is answered by that. In a `dry_run_inputs` nothing is called: the
    inputs are only listed. A vectorized function is taken to be cheap, and is neither counted nor
    cached, unless the session is `counts_every_call`.
    """

    pool: Pool = field(default_factory=Pool)
    budget: float = np.inf
    counts_every_call: bool = False
    remembers: bool = True
    calls: int = 0
    coarseness: float = 1.0  # on the steps of finite differences
    one_sided: bool = False
    handed_over: bool = False  # whether real calls have taken over from surrogates that failed
    surrogates: dict[Site, Callable[[Array], Array]] = field(default_factory=dict)
    dry_run_inputs: dict[Site, list[Array]] | None = None
    typical: dict[Site, Array] = field(default_factory=dict)  # a sample of each site's inputs
    had_dry_run: set[Any] = field(default_factory=set)
    verified: set[Site] = field(default_factory=set)
    seen: dict[Site, dict[bytes, Array]] = field(default_factory=dict)
    _slopes: dict[Site, dict[bytes, Array]] = field(default_factory=dict)
    _packed: dict[tuple[Site, bool], Callable[..., Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs only what sets the steps of the finite differences."""
        return vars(
            Session(typical=self.typical, had_dry_run=self.had_dry_run, verified=self.verified)
        )

    @contextmanager
    def answered_by(self, surrogates: dict[Site, Callable[[Array], Array]]) -> Iterator[None]:
        aside, self.surrogates = self.surrogates, surrogates
        try:
            yield
        finally:
            self.surrogates = aside

    def exactly(self) -> AbstractContextManager[None]:
        """A block in which the real functions answer."""
        return self.answered_by({})

    def _work(self, site: Site, slopes: bool) -> Callable[..., Any]:
        """The function or its gradient, packed for the workers."""
        function = site.function
        if (site, slopes) not in self._packed:
            work = partial(function.slopes if slopes else function.values, site.shapes)
            self._packed[site, slopes] = self.pool.packed(work, shared=True)
        return self._packed[site, slopes]

    def _computed(self, site: Site, rows: Array, slopes: bool) -> Iterator[Array]:
        size = _ROWS if site.function.vectorized else 1
        tasks = ((rows[part],) for part in chunks(len(rows), size))
        with closing(self.pool.map(self._work(site, slopes), tasks)) as done:
            for block in done:
                yield from block

    def _uncounted(self, site: Site, rows: Array, slopes: bool) -> Array:
        """One call of a cheap function. A worker process makes it, as it may end that process."""
        function = site.function
        if not self.pool.isolates:
            return (function.slopes if slopes else function.values)(site.shapes, rows)
        (block,) = self.pool.map(self._work(site, slopes), [(rows,)])
        return np.asarray(block)

    def _earlier(self, site: Site, slopes: bool) -> dict[bytes, Array]:
        """What earlier analyses found, unless the function has changed since.

        It may read a file or a global, so one point is computed again to find out.
        """
        if site.function.known is None or not self.remembers:
            return {}
        known: Any = site.function.known
        if site not in self.seen:
            for key, value in list(known.get((site.shapes, False), {}).items())[-1:]:
                row = np.frombuffer(key)[None]
                (now,) = self._computed(site, row, False)
                if not np.array_equal(now, value):
                    known.clear()
            self.seen[site] = {}
        return known.setdefault((site.shapes, slopes), {})

    def _cached(self, site: Site, rows: Array, slopes: bool) -> Array:
        earlier = self._earlier(site, slopes)
        own = (self._slopes if slopes else self.seen).setdefault(site, {})
        width = site.function.size * (rows.shape[1] if slopes else 1)
        for cache in (own, earlier):
            if len(cache) * (8 * (rows.shape[1] + width) + 64) > _KEPT:
                cache.clear()
        rows = rows + 0.0
        # Two graphs may reach the same point with different rounding.
        keys = [row.tobytes() for row in (rows.view(np.int64) + 2**7) & ~(2**8 - 1)]
        new = {key: i for i, key in enumerate(keys) if key not in own}
        # One call is kept back for the look at whether the function has changed.
        if new and not slopes and self.calls + len(new) + len(self.seen) > self.budget:
            raise BudgetError(
                f"max_evaluations={self.budget:.0f} is too few calls of {site.function.name} for "
                "this method. Raise it, or use method='auto' or tv.form with search='local'."
            )
        self.calls += len(new) * (not slopes)
        unknown = rows[[i for i in new.values() if rows[i].tobytes() not in earlier]]
        for row, value in zip(unknown, self._computed(site, unknown, slopes), strict=True):
            earlier[row.tobytes()] = value
        own.update((key, earlier[rows[i].tobytes()]) for key, i in new.items())
        return np.array([own[key] for key in keys]).reshape(len(rows), width)

    def _asked(self, site: Site, rows: Array, slopes: bool) -> Array:
        """A history repeats its states, and NaN is no input to call with."""
        function = site.function
        out = np.full((len(rows), function.size * (rows.shape[1] if slopes else 1)), np.nan)
        fresh = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]
        ask = np.flatnonzero(fresh & ~np.isnan(rows).any(axis=1))
        if not len(ask):
            return out
        if site in self.surrogates:
            out[ask] = self.surrogates[site](rows[ask])
        elif function.vectorized and not self.counts_every_call:
            out[ask] = self._uncounted(site, rows[ask], slopes)
        else:
            out[ask] = self._cached(site, rows[ask], slopes)
        return out[np.maximum.accumulate(np.arange(len(rows)) * fresh)]

    def values(self, site: Site, rows: Array) -> Array:
        """(N, size) for `rows` (N, columns)."""
        if self.dry_run_inputs is None:
            return self._asked(site, rows, False)
        self.dry_run_inputs.setdefault(site, []).append(rows)
        return np.full((len(rows), site.function.size), np.nan)

    def slopes(self, site: Site, rows: Array) -> Array:
        """(N, size, columns), by the user's gradient."""
        return self._asked(site, rows, True).reshape(len(rows), -1, rows.shape[1])

    def dry_run(self, act: Callable[[], Any]) -> None:
        """Learn the spread of each function's inputs from what `act` would call it with."""
        self.dry_run_inputs = listed = dict[Site, list[Array]]()
        try:
            act()
        finally:
            self.dry_run_inputs = None
        self.typical |= {site: np.vstack(rows) for site, rows in listed.items()}


_CURRENT: ContextVar[Session | None] = ContextVar("session", default=None)


def current() -> Session:
    """Outside an analysis, as in `pm.sample`, each call stands alone."""
    return _CURRENT.get() or Session(remembers=False)


@contextmanager
def opened(session: Session) -> Iterator[Session]:
    token = _CURRENT.set(session)
    try:
        yield session
    finally:
        _CURRENT.reset(token)
