"""Path sampling of the first failures in a block of neighbouring steps of time.

The block is cut into strata, each of one step or of a few with like chances. A stratum's anchors
lie within it, so its estimate is independent of the others'. Each value counts for the step in
which its history first fails. The strata share one proposal, one batch, and histories that end
with the block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Component, Mixture, States
from tvreliab.paths.anchors import Slots
from tvreliab.paths.estimator import Estimator, Failures, Samples
from tvreliab.paths.grid import points_in
from tvreliab.paths.histories import Plan
from tvreliab.paths.thinning import ANCHOR_POINTS, Guess, features_of

_LEAST_CHANCE = 0.1  # of building an anchor's history, beside that of a typical one
_MOST_PICKY = 10.0  # anchors that are drawn for each typical history that is built


@dataclass(frozen=True)
class StepSlots(Slots):
    """Slots that hold the check points after their start and by their end, as a step does.

    The first slot holds those at the very first edge, if failure `at_start` is wanted.
    """

    at_start: bool = False

    @cached_property
    def closing(self) -> Array:
        """The last check time before the first slot, and within each slot but the empty last."""
        plan, first = self.plan, self.edges[0]
        closing = plan.closing(self.edges)
        if self.at_start:
            return np.append(first - plan.instant, closing)
        return np.append(closing[0], closing)

    @cached_property
    def bounds(self) -> Array:
        return self.plan.fixed[0].searchsorted(np.append(self.closing, self.closing[-1]), "right")


def shares_of_strata(proposal: Mixture, stratum_of_slot: Array) -> Array:
    return np.bincount(stratum_of_slot, sum(c.weight * c.slots for c in proposal.components))


def tilted(proposal: Mixture, stratum_of_slot: Array, wanted: Array) -> Mixture:
    """The same within each stratum, with the `wanted` shares of the strata."""
    factors = ratio(wanted, shares_of_strata(proposal, stratum_of_slot))[stratum_of_slot]
    slots = np.array([c.slots for c in proposal.components]) * factors  # (components, slots)
    totals = slots.sum(axis=1)
    shares = ratio(slots, totals[:, None])
    return Mixture(
        [
            Component(c.weight * total, c.mean, c.axes, c.scales, c.rest, c.on, own)
            for c, total, own in zip(proposal.components, totals.tolist(), shares, strict=True)
            if total > 0
        ]
    )


class Drawn(NamedTuple):
    """The failed anchors whose histories were built, of `counts` (strata,) that were drawn."""

    counts: Array
    stratum: Array
    states: States
    failures: Failures
    weights: Array  # phi(u) over the stratum's proposal, and over the chance of being built
    chances: Array
    samples: Samples


@dataclass(frozen=True)
class Block:
    """Its account is over `times`. Stratum k has the steps after `ends[k - 1]` up to `ends[k]`.

    Stratum 0 is failure at the first time itself. An anchor costs far less than its history, so
    that is built only with a chance that follows its `promise` over the stratum's `typical` one. It
    then counts for as much more.
    """

    estimator: Estimator
    times: Array
    ends: Array
    stratum_of_slot: Array
    proposal: Mixture
    typical: Array
    guess: Guess | None = None
    slivers: Array | None = None  # (strata,): see `Outlook.slivers`

    @property
    def plan(self) -> Plan:
        return self.estimator.slots.plan

    @cached_property
    def _shares(self) -> Array:
        return shares_of_strata(self.proposal, self.stratum_of_slot)

    @property
    def possible(self) -> Array:
        """(strata,): whether each has any check point."""
        return self._shares > 0

    @cached_property
    def points(self) -> float:
        return points_in(self.plan, self.estimator.period.branches[0].u)

    @cached_property
    def pickiness(self) -> float:
        """How many typical anchors are drawn for each history that is built."""
        return float(np.clip(np.sqrt(self.points / ANCHOR_POINTS), 0.5, _MOST_PICKY))

    def promise(self, failures: Failures, weights: Array) -> Array:
        """About how much each anchor would add, in root mean square."""
        if self.guess is None:
            return weights * failures.alone
        shares = self.guess(features_of(self.estimator.period, failures))
        return np.asarray(weights * failures.alone * shares**0.7)

    def draw(self, wanted: Array, count: int, rng: np.random.Generator) -> Drawn:
        """`count` samples, for the strata in about the `wanted` proportions."""
        states = tilted(self.proposal, self.stratum_of_slot, wanted).draw(count, rng)
        counts = np.bincount(self.stratum_of_slot[states.slot], minlength=len(self.ends))
        failures = self.estimator.failures(states, rng)
        states = states.take(failures.hits)
        stratum = self.stratum_of_slot[states.slot]
        weights = self.proposal.weights(states) * self._shares[stratum]
        chances = ratio(self.promise(failures, weights), self.typical[stratum], np.inf)
        chances = np.minimum(np.maximum(chances, _LEAST_CHANCE) / self.pickiness, 1.0)
        built = np.flatnonzero(rng.random(len(chances)) < chances)
        failures, weights = failures.take(built), (weights / chances)[built]
        samples = self.estimator.completed(failures, rng)
        own = stratum[built], states.take(built), failures, weights, chances[built]
        return Drawn(counts, *own, samples)

    def values(self, drawn: Drawn) -> Array:
        """What each sample adds to its stratum."""
        return drawn.weights * drawn.samples.extrapolated

    def _note_steps(self, tally: Tally, drawn: Drawn, rows: Array, stratum: int) -> None:
        step = self.plan.step_of(self.times, drawn.samples.failure_times[rows])
        step = step.clip(self.ends[stratum - 1] + 1 if stratum else 0, self.ends[stratum])
        tally.note_failures(len(self.times), step, self.values(drawn)[rows])

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None:
        """Add the samples to the strata of `tally`."""
        drawn = self.draw(wanted, count, rng)
        values, states, failures = self.values(drawn), drawn.states, drawn.failures
        tally.count += count
        for k in np.flatnonzero(drawn.counts).tolist():
            rows, own = np.flatnonzero(drawn.stratum == k), tally.strata.setdefault(k, Tally())
            weights = drawn.weights[rows]
            own.add(values[rows], int(drawn.counts[k]))
            own.signed = False  # the grid's correction is small beside the value
            own.note("lost", weights @ drawn.samples.lost[rows, 0])
            own.note("skipped", (weights * failures.alone[rows]) @ drawn.samples.skipped[rows])
            own.note("anchors", len(rows))
            own.note("slivers", 0.0 if self.slivers is None else self.slivers[k] * drawn.counts[k])
            own.note("anchor weights", weights @ failures.alone[rows])
            own.note_states(states.u[rows], states.on[rows], failures.margins[rows], values[rows])
            self._note_steps(own, drawn, rows, k)


@dataclass(frozen=True)
class SlidingBlock(Block):
    """Equal steps of a stationary model whose loads only jump, all from anchors in the last one.

    The end of such a history is itself a history, of a structure that was built later. So an
    anchor in the last step is a first failure in step k too, if its history has been safe for as
    long as a structure has served when step k begins.
    """

    def _by_step(self, drawn: Drawn) -> Array:
        """(samples, times)."""
        built_at = self.plan.calendar.start + self.times[-1] - self.times
        safe = drawn.samples.safe_since[:, None] <= built_at + self.plan.instant
        safe[:, 0] = False
        return np.asarray((drawn.weights * drawn.samples.unweeded)[:, None] * safe)

    def values(self, drawn: Drawn) -> Array:
        return np.asarray(self._by_step(drawn).sum(axis=1))

    def _note_steps(self, tally: Tally, drawn: Drawn, rows: Array, stratum: int) -> None:
        tally.note_curve(np.cumsum(self._by_step(drawn)[rows], axis=1))
