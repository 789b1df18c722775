"""The calls of external functions in one analysis: their count, their budget and their cache.

A graph's node cannot be told which analysis it serves, so the session is a context variable. The
node asks `current()` for its values, and the session answers in the first way that applies:

1. In a dry run it only records the inputs, and answers NaN.
2. If the function has a surrogate, that answers.
3. A cheap function is called on the whole batch, and is neither counted nor cached.
4. A costly one is called at the points that neither this analysis nor an earlier one has computed.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from tvreliab.calls.function import Function, Results, Shapes
from tvreliab.errors import ConvergenceError
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.workers.pool import Pool

_CACHE_BYTES = 2**24  # 16 MB. A cache is emptied beyond that, which few costly functions reach.
_ENTRY_BYTES = 64  # a rough allowance for what an entry takes beside its numbers
_FLOAT_BYTES = 8
# In one task of a vectorized function: large enough to be worth sending, and small enough that a
# batch is shared among the workers.
_ROWS_PER_TASK = 256
# Two graphs may reach the same point with different rounding. So points count as the same if they
# agree but for the last bits of each input, which is to about 6e-14 of it.
_IGNORED_BITS = 8

RowFunction: TypeAlias = Callable[[Array], Array]


class BudgetError(ConvergenceError):
    """A further batch of calls would exceed the budget."""


class Site(NamedTuple):
    """A call site: a function, with the shapes of the inputs that the graph gives it.

    The shapes say what the columns of a row mean, so caches and surrogates belong to the pair.
    """

    function: Function
    shapes: Shapes


class _Request(NamedTuple):
    """What is wanted of a call site: its values, or its Jacobians by the user's gradient."""

    site: Site
    jacobians: bool = False

    @property
    def compute(self) -> RowFunction:
        function, shapes = self.site
        return partial(function.jacobians if self.jacobians else function.values, shapes)

    def width(self, columns: int) -> int:
        """The length of the answer for one row of so many `columns`."""
        size = self.site.function.size
        return size * columns if self.jacobians else size

    def cache_in(self, results: Results) -> dict[bytes, Array]:
        return results.jacobians if self.jacobians else results.values


def _rounded_keys(rows: Array) -> list[bytes]:
    """The bytes of each row, with every float rounded to clear its `_IGNORED_BITS`."""
    last_kept_bit = 2**_IGNORED_BITS
    rounded = (rows.view(np.int64) + last_kept_bit // 2) & ~(last_kept_bit - 1)
    return [row.tobytes() for row in rounded]


@dataclass(eq=False)
class Session:
    """The state of one analysis's calls.

    Attributes
    ----------
    pool
        Where the calls are made.
    budget
        The most `calls` that are allowed.
    counts_every_call
        Whether vectorized functions count as costly too. Any other function always does.
    remembers
        Whether this is the session of an analysis. If not, it serves a single evaluation, for which
        neither the results of earlier analyses nor a dry run are worth having.
    calls
        The distinct points at which values were asked for. Those that an earlier analysis has
        computed count too, so that the result does not depend on what was run before.
    coarseness, one_sided
        A factor on the steps of finite differences, and whether those go to one side only. FORM
        sets both.
    handed_over
        Whether real calls have taken over from surrogates that failed their tests.
    surrogates
        What answers in place of each function at present.
    input_samples
        (N, columns) for each call site: the inputs that a dry run met, which show their scatter.
    had_dry_run
        The compiled models for which that has been done.
    checked_gradients
        The call sites whose gradient has been compared with a finite difference.
    results
        What this analysis has asked of each call site, by `_rounded_keys`, in the order of asking.
    """

    pool: Pool = field(default_factory=Pool)
    budget: float = np.inf
    counts_every_call: bool = False
    remembers: bool = True
    calls: int = 0
    coarseness: float = 1.0
    one_sided: bool = False
    handed_over: bool = False
    surrogates: dict[Site, RowFunction] = field(default_factory=dict)
    input_samples: dict[Site, Array] = field(default_factory=dict)
    had_dry_run: set[object] = field(default_factory=set)
    checked_gradients: set[Site] = field(default_factory=set)
    results: dict[Site, Results] = field(default_factory=dict)
    _dry_run_inputs: dict[Site, list[Array]] | None = None
    _packed: dict[_Request, Callable[..., Array]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """A worker gets a fresh session, which knows only what derivatives need."""
        fresh = Session(
            input_samples=self.input_samples,
            had_dry_run=self.had_dry_run,
            checked_gradients=self.checked_gradients,
        )
        return vars(fresh)

    @contextmanager
    def answered_by(self, surrogates: dict[Site, RowFunction]) -> Iterator[None]:
        """A block in which these `surrogates` answer, in place of the present ones."""
        before = self.surrogates
        self.surrogates = surrogates
        try:
            yield
        finally:
            self.surrogates = before

    def exactly(self) -> AbstractContextManager[None]:
        """A block in which the real functions answer."""
        return self.answered_by({})

    @contextmanager
    def limited_to(self, budget: float) -> Iterator[None]:
        """A block with a smaller `budget`, which leaves the other calls for later stages."""
        before = self.budget
        self.budget = budget
        try:
            yield
        finally:
            self.budget = before

    def values(self, site: Site, rows: Array) -> Array:
        """(N, size) for `rows` (N, columns)."""
        if self._dry_run_inputs is None:
            return self._answer(_Request(site), rows)
        self._dry_run_inputs.setdefault(site, []).append(rows)
        return np.full((len(rows), site.function.size), np.nan)

    def jacobians(self, site: Site, rows: Array) -> Array:
        """(N, size, columns), by the user's gradient."""
        flat = self._answer(_Request(site, jacobians=True), rows)
        return flat.reshape(len(rows), -1, rows.shape[1])

    def dry_run(self, evaluate: Callable[[], object]) -> None:
        """Fill `input_samples` with what `evaluate` would call each function with."""
        recorded: dict[Site, list[Array]] = {}
        self._dry_run_inputs = recorded
        try:
            evaluate()
        finally:
            self._dry_run_inputs = None
        self.input_samples |= {site: np.vstack(rows) for site, rows in recorded.items()}

    def known_points(self, site: Site) -> tuple[Array, Array]:
        """The rows (N, columns) that have been asked for, in order, and their values (N, size)."""
        cache = self.results[site].values
        return np.array([np.frombuffer(key) for key in cache]), np.array(list(cache.values()))

    def _answer(self, request: _Request, rows: Array) -> Array:
        """(N, width). A row with a NaN is answered with NaN, since it is no input to call with."""
        site = request.site
        answers = np.full((len(rows), request.width(rows.shape[1])), np.nan)
        # A history repeats its state until a load changes, so only the first of a run is asked.
        starts_run = np.ones(len(rows), dtype=bool)
        starts_run[1:] = (rows[1:] != rows[:-1]).any(axis=1)
        asked = np.flatnonzero(starts_run & ~np.isnan(rows).any(axis=1))
        if not len(asked):
            return answers
        if site in self.surrogates:
            answers[asked] = self.surrogates[site](rows[asked])
        elif site.function.vectorized and not self.counts_every_call:
            answers[asked] = self._uncounted(request, rows[asked])
        else:
            answers[asked] = self._counted(request, rows[asked])
        start_of_run = np.maximum.accumulate(np.where(starts_run, np.arange(len(rows)), 0))
        return answers[start_of_run]

    def _for_workers(self, request: _Request) -> Callable[..., Array]:
        if request not in self._packed:
            self._packed[request] = self.pool.packed(request.compute, shared=True)
        return self._packed[request]

    def _uncounted(self, request: _Request, rows: Array) -> Array:
        """One call of a cheap function. A worker process makes it, as it may end that process."""
        if not self.pool.isolates:
            return request.compute(rows)
        (answers,) = self.pool.map(self._for_workers(request), [(rows,)])
        return answers

    def _computed(self, request: _Request, rows: Array) -> Iterator[Array]:
        """Each row's answer as it arrives, so that an error loses none of those before it."""
        rows_per_task = _ROWS_PER_TASK if request.site.function.vectorized else 1
        tasks = ((rows[part],) for part in chunks(len(rows), rows_per_task))
        with closing(self.pool.map(self._for_workers(request), tasks)) as blocks:
            for block in blocks:
                yield from block

    def _has_changed(self, site: Site, earlier: Results) -> bool:
        """A function may read a file or a global, so its last known point is computed again."""
        if not earlier.values:
            return False
        key, old_value = next(reversed(earlier.values.items()))
        (new_value,) = self._computed(_Request(site), np.frombuffer(key)[None])
        return not np.array_equal(new_value, old_value)

    def _earlier_results(self, site: Site) -> Results:
        """What earlier analyses computed, by exact rows, unless the function has changed since."""
        kept = site.function.kept_results
        if kept is None or not self.remembers:
            return Results.empty()
        is_first_use = site not in self.results
        if is_first_use and site.shapes in kept and self._has_changed(site, kept[site.shapes]):
            kept.clear()
        return kept.setdefault(site.shapes, Results.empty())

    def _charge(self, site: Site, count: int) -> None:
        """Count so many calls, or refuse them all."""
        reserved = len(self.results)  # `_has_changed` may take one call for each call site
        if count and self.calls + count + reserved > self.budget:
            raise BudgetError(
                f"max_evaluations={self.budget:.0f} is too few calls of {site.function.name} for "
                "this method. Raise it, or use method='auto' or tv.form with search='local'."
            )
        self.calls += count

    def _counted(self, request: _Request, rows: Array) -> Array:
        """(N, width) from a costly function. Calls of the user's gradient are free of charge.

        There are two caches. That of this analysis decides what counts as a call. That of earlier
        analyses only saves the work, and matches rows exactly, so that it changes no digit.
        """
        earlier = request.cache_in(self._earlier_results(request.site))
        present = request.cache_in(self.results.setdefault(request.site, Results.empty()))
        width = request.width(rows.shape[1])
        entry_bytes = _FLOAT_BYTES * (rows.shape[1] + width) + _ENTRY_BYTES
        for cache in (present, earlier):
            if len(cache) * entry_bytes > _CACHE_BYTES:
                cache.clear()

        rows = rows + 0.0  # this turns -0.0 into 0.0, whose bytes differ
        keys = _rounded_keys(rows)
        new = {key: i for i, key in enumerate(keys) if key not in present}
        if not request.jacobians:
            self._charge(request.site, len(new))
        unknown = rows[[i for i in new.values() if rows[i].tobytes() not in earlier]]
        for row, answer in zip(unknown, self._computed(request, unknown), strict=True):
            earlier[row.tobytes()] = answer
        for key, i in new.items():
            present[key] = earlier[rows[i].tobytes()]
        return np.array([present[key] for key in keys]).reshape(len(rows), width)


_CURRENT: ContextVar[Session | None] = ContextVar("session", default=None)


def current() -> Session:
    """The running analysis's session. Outside one, as in `pm.sample`, each call has its own."""
    return _CURRENT.get() or Session(remembers=False)


@contextmanager
def opened(session: Session) -> Iterator[Session]:
    """A block in which `session` is the current one."""
    token = _CURRENT.set(session)
    try:
        yield session
    finally:
        _CURRENT.reset(token)
