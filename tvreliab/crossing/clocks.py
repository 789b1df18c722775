"""All the ways in which a model's state can jump, gathered from its processes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvreliab.graph.layout import Layout, Rates
from tvreliab.numeric.arrays import Array
from tvreliab.period.exposure import redraws
from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.clock import Clock, Redraw

# One rate is a multiple of another if their ratio is a whole number up to rounding. A ratio that
# is very large would pass that test by chance.
_ROUNDING = 1e-9
_LARGEST_MULTIPLE = 1e8


def _is_multiple(fast: float, slow: float) -> bool:
    multiple = fast / slow
    return multiple < _LARGEST_MULTIPLE and abs(multiple - round(multiple)) < _ROUNDING * multiple


def _refuse_dependent(separate: list[Redraw], layout: Layout) -> None:
    """Redraws are joined into plain ones, which would drop any memory of the value before."""
    for clock in separate:
        process = layout.processes[clock.process]
        if type(clock) is not Redraw or not process.renews_independently:
            raise TypeError(
                f"{type(process).__name__} may have a Redraw only if it renews independently, and "
                "may not derive from it. Give it no clocks."
            )


def _joint_redraws(period: SearchedPeriod, separate: list[Redraw], counted: bool) -> list[Redraw]:
    """One clock for each set of sequences that are redrawn together, from the slowest on.

    Whenever a sequence is redrawn, so is each one whose rate is a multiple of its own. A faster
    sequence's own clock keeps only the redraws that no slower clock has taken.
    """
    problem = period.problem
    rates = problem.rates(np.zeros((1, problem.size)), period.start).rate[0]
    clocks: dict[tuple[int, ...], Redraw] = {}  # by the processes that each redraws
    for i in sorted((clock.process for clock in separate), key=lambda i: rates[i]):
        together = [clock for clock in separate if _is_multiple(rates[clock.process], rates[i])]
        members = tuple(clock.process for clock in together)
        if members in clocks:
            continue
        rate = rates[i]
        if counted:
            rate = len(redraws(problem, rate, period.start, period.end)) / period.span
        slower = [clock for redrawn, clock in clocks.items() if i in redrawn]
        rate -= sum(clock.scale * rates[clock.process] for clock in slower)
        columns = np.concatenate([clock.columns for clock in together])
        switches = np.concatenate([clock.switches for clock in together])
        clocks[members] = Redraw(i, columns, switches, scale=max(rate, 0.0) / rates[i])
    return list(clocks.values())


@dataclass(frozen=True)
class Clocks:
    """`each` clock of a model, in the order of its processes.

    The first `fixed` columns of u are held, and `v` stands for the others. `slowest` is the
    position of the regular redraw that comes least often, or -1 if there is none.
    """

    layout: Layout
    fixed: int
    each: list[Clock]
    slowest: int

    @classmethod
    def of(cls, period: SearchedPeriod, fixed: int, counted: bool) -> "Clocks":
        """With `counted`, a regular redraw's rate is its number within the period over the span.

        A process that has no outcrossing rate is refused here.
        """
        layout = period.problem.layout
        declared = [clock for process in layout.processes for clock in process.clocks()]
        separate = [clock for clock in declared if isinstance(clock, Redraw)]
        _refuse_dependent(separate, layout)
        regular = _joint_redraws(period, separate, counted)
        each = [*regular, *(clock for clock in declared if not isinstance(clock, Redraw))]
        each.sort(key=lambda clock: clock.process)
        slowest = [clock is regular[0] for clock in each].index(True) if regular else -1
        return cls(layout, fixed, each, slowest)

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Which of a row's random numbers each column of v takes, and which each switch takes.

        A row follows one clock only, so clocks share the numbers. Regular processes may jump
        together, so each of their columns and switches has a number of its own.
        """
        of_columns = np.zeros(self.layout.size - self.fixed, dtype=int)
        of_switches = np.zeros(self.layout.switches, dtype=int)
        for clock in self.each:
            of_columns[clock.columns - self.fixed] = clock.noise_columns
        if regular := [clock for clock in self.each if isinstance(clock, Redraw)]:
            columns = np.unique(np.concatenate([clock.columns for clock in regular]))
            switches = np.unique(np.concatenate([clock.switches for clock in regular]))
            of_columns[columns - self.fixed] = np.arange(len(columns))
            of_switches[switches] = np.arange(len(switches))
        return of_columns, of_switches

    def arrivals(self, rates: Rates, on: Array) -> Array:
        """(N, clocks): the rate at which each clock jumps into the present state."""
        arrivals = np.empty((len(on), len(self)))
        for k, clock in enumerate(self.each):
            process = self.layout.processes[clock.process]
            arrivals[:, k] = clock.rate_into(rates.of(process), on[:, clock.switches])
        return arrivals

    def before(
        self, chosen: Array, v: Array, on: Array, fresh_v: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        """v and on before the jump of each row's `chosen` (N,) clock.

        `fresh_v` and `fresh_on` are independent draws of the whole state.
        """
        v_before, on_before = v.copy(), on.copy()
        for k in np.flatnonzero(np.bincount(chosen)):
            clock, is_chosen = self.each[k], chosen == k
            rows = slice(None) if is_chosen.all() else np.flatnonzero(is_chosen)[:, None]
            columns, switches = (rows, clock.columns - self.fixed), (rows, clock.switches)
            v_before[columns], on_before[switches] = clock.state_before(
                v[columns], on[switches], fresh_v[columns], fresh_on[switches]
            )
        return v_before, on_before

    def kept(self, rates: Rates, on: Array) -> Array:
        """(N, clocks): the chance that a jump into this state left the switches as they were."""
        kept = np.empty((len(on), len(self)))
        for k, clock in enumerate(self.each):
            on_fraction = rates.on_fraction[:, clock.switches]
            kept[:, k] = clock.chance_switches_kept(on_fraction, on[:, clock.switches])
        return kept

    def switches_changed(self, k: int, on: Array) -> Array:
        """(N, switches): those that clock k may have changed, in its jump into this state."""
        clock, changed = self.each[k], np.zeros(on.shape, dtype=bool)
        changed[:, clock.switches] = clock.switches_changed(on[:, clock.switches])
        return changed
