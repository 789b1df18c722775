"""The failure probability over time given R, for a batch of samples of R."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.hazard import History
from tvreliab.crossing.inner import Fields, Inner
from tvreliab.crossing.lines import line_fields
from tvreliab.crossing.nodes import Refiner
from tvreliab.crossing.planes import plane_fields
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError
from tvreliab.instant.approximations import minima
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, chunks, ratio
from tvreliab.period.search import SearchedPeriod


class Outcome(NamedTuple):
    """For each sample: the answer at each wanted time, and what it comes from."""

    curve: Array  # (N, times)
    correction: Array  # (N,): what was added to the last of them for the bias of inner noise
    branches: Array  # (N, branches): shares that sum to one
    centres: Array  # (N, branches, inner size): the inner design points
    doubtful: Array  # (N,): a share


def design_branches(period: SearchedPeriod, user: str, others: Sequence[Point] = ()) -> list[Point]:
    """The branches that are true design points, and `others`. They must include the lead."""
    branches, lead = [*minima(period.branches), *others], period.branches[0]
    if not (branches and (lead.converged or branches[0].beta < lead.beta + 0.02)):
        raise ConvergenceError(
            f"The search for a design point did not converge, so {user} has nothing to "
            "linearise. Leave the choice at 'auto'."
        )
    return branches


@dataclass(frozen=True)
class Conditional:
    """`level` is "form", "sorm" or "auto"; the last samples `draws` lines in each inner problem."""

    inner: Inner
    level: str
    nested: bool
    nodes: Array
    draws: int
    from_zero: bool = False  # leave P(t1) out of the upper bound, which leaves E[N+]

    @classmethod
    def of(
        cls, period: SearchedPeriod, level: str, nested: bool, counted: bool = True
    ) -> "Conditional":
        layout = period.problem.layout
        fixed = layout.r_size if nested else 0
        branches = period.branches
        if level != "auto":
            certain = [b for b in branches if not b.converged and b.beta <= -8]
            branches = design_branches(period, level.upper(), certain)
        nodes = period.knots
        if not layout.stationary:
            # Where beta falls steeply, no pilot sample can vouch for the early part of the curve.
            # Nor for the time between two nodes, where R all but fixes the life.
            steep = nested and (period.steepness > 2.5 or period.set_by_r)
            nodes = np.union1d(nodes, period.curve_times[:: 1 if steep else 10])
            nodes = np.union1d(nodes, period.window or [])
            nodes = nodes if period.steps is None else np.union1d(nodes, period.steps)
            nodes = nodes[np.diff(nodes, append=np.inf) > 1e-9 * period.span]
        inner = Inner(period, branches, fixed, counted)
        return cls(inner, level, nested, nodes, draws=2 if inner.size <= 1 else 8)

    def rows_at_once(self, times: int) -> int:
        inner = self.inner
        width = inner.problem.size + 16 + (inner.size**2 if self.level == "sorm" else 0)
        lines = self.draws * inner.keep.sum() if self.level == "auto" else 0
        return max(1, int(2**21 / (times * width * (2 * len(inner.branches) + lines))))

    def _some_fields(self, r: Array, times: Array, seed: int) -> tuple[Fields, Array]:
        if self.level == "auto":
            return line_fields(self.inner, r, times, self.draws, seed)
        fields, centres = plane_fields(self.inner, r, times, self.level == "sorm")
        return Fields(*(field[None] for field in fields)), centres

    def fields(self, r: Array, times: Array, seed: int) -> tuple[Fields, Array]:
        """(halves, N, times, combinations). One seed gives the same noise at any times."""
        asked = times
        if self.inner.problem.layout.stationary:
            times = times[:1]
        blocks = [
            [
                self._some_fields(r[rows], times[part], seed + rows.start)
                for part in chunks(len(times), self.rows_at_once(rows.stop - rows.start))
            ]
            for rows in chunks(len(r), self.rows_at_once(1))
        ]
        table = np.block([[[np.array(fields)] for fields, _ in row] for row in blocks])
        centres = np.concatenate([np.concatenate([c for _, c in row], 1) for row in blocks])
        repeat = len(asked) // len(times)
        return Fields(*np.repeat(table, repeat, axis=-2)), np.repeat(centres, repeat, axis=1)

    def __call__(self, r: Array, times: Array, seed: int) -> Outcome:
        size = max(
            self.rows_at_once(1 if self.inner.problem.layout.stationary else len(self.nodes)), 8
        )
        parts = [self._outcome(r[rows], times, seed + rows.start) for rows in chunks(len(r), size)]
        return Outcome(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def _outcome(self, r: Array, times: Array, seed: int) -> Outcome:
        halves, centres = self.fields(r, self.nodes, seed)
        fields, window = mean_of(halves), self.inner.period.window
        discount = self.inner.period.discount

        def answer(own: Fields) -> Array:
            history = History.of(own, self.nodes, self.nested, self.inner.redraw_times)
            if discount:
                return history.discounted(discount, window) * np.ones(len(times))
            return history.at(times, self.from_zero, window)

        curve = answer(fields)
        correction = np.zeros(curve.shape)
        if len(halves.bare) > 1:
            # Noise biases a non-linear function of the fields, twice as much in each half.
            correction = curve - answer(halves).mean(axis=0)
        steps = np.diff(self.nodes)
        width = 0.5 * (np.append(steps, 0.0) + np.append(0.0, steps))[:, None]
        share = width / self.inner.period.span
        weight = share * fields.failed + width * (fields.jumps + fields.out)
        total = weight.sum(axis=(1, 2))
        # Within a combination, the branches share by their first-order probabilities.
        closeness = np.exp(-0.5 * np.square(centres).sum(axis=-1)) + 1e-300
        by_branch = (weight / self.inner.by_combination(closeness))[
            ..., self.inner.group
        ] * closeness
        busiest = by_branch.argmax(axis=1)[:, None, :, None]
        return Outcome(
            curve + correction,
            correction[:, -1],
            ratio(by_branch.sum(axis=1), total[:, None]),
            np.take_along_axis(centres, busiest, axis=1)[:, 0],
            ratio((share * fields.doubtful).sum(axis=(1, 2)), total),
        )

    def resolved(
        self, r: Array, weights: Array, run: Run
    ) -> tuple["Conditional", list[Diagnostic]]:
        """With time nodes that are fine enough for these weighted samples."""
        period = self.inner.period
        if period.problem.layout.stationary:
            return self, []
        nodes, enough = Refiner(
            lambda times: mean_of(self.fields(r, times, 0)[0]),
            weights,
            period.curve_times,
            self.nested,
            max(0.2 * run.rtol, 2e-4),
            lambda: period.problem.evaluations > 0.7 * run.max_evaluations,
        )(self.nodes)
        cure = (
            "Raise max_evaluations, or analyse a shorter period" if run.adjustable else "Raise rtol"
        )
        diagnostics = [
            Diagnostic(
                Code.TIME_INTEGRAL_UNSETTLED,
                f"The integral over time has not settled with {len(nodes):,} nodes, and its error is "
                f"not in the standard error. {cure}.",
            )
        ]
        return replace(self, nodes=nodes), [] if enough else diagnostics


def mean_of(halves: Fields) -> Fields:
    return Fields(*(field.mean(axis=0) for field in halves))
