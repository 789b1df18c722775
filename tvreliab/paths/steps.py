"""Path sampling of the first failures in a block of neighbouring steps of time.

The block is cut into strata, each of one step or of a few with like chances. For each stratum,

    P(first failure in it) = E[sum over its failed check points of 1{no earlier failure} / M],

where M counts the failed check points within it (`estimator.py`). A stratum's anchors lie within
it, so its estimate is independent of the others'. Each value counts for the step in which its
history first fails. The strata share one proposal, one batch, and histories that end with the
block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Component, Mixture, States
from tvreliab.paths.anchors import TimeBins
from tvreliab.paths.counting import LOST
from tvreliab.paths.estimator import Estimator, Failures, Samples
from tvreliab.paths.grid import ANCHOR_POINTS, typical_points
from tvreliab.paths.guess import Guess, features_of
from tvreliab.paths.histories import SKIPPED
from tvreliab.paths.plan import Plan
from tvreliab.paths.strata import BUILT, IN_SLIVERS, VALUE_ALONE, steps_of_stratum

# The least chance of building an anchor's history, over that of a typical one. It bounds the weight
# of an anchor whose value was badly misjudged.
_LEAST_RELATIVE_CHANCE = 0.1
# The limits on the typical anchors that are drawn for each history that is built. With the first,
# even an anchor of half the typical value gets a very short history. The second bounds the weights.
_LEAST_ANCHORS_PER_HISTORY, _MOST_ANCHORS_PER_HISTORY = 0.5, 10.0
# The root mean square of a share whose guessed mean is q is taken as q^0.7. It would be q^0.5 if
# the share were always zero or one, and q if the guess were exact.
_RMS_POWER = 0.7


@dataclass(frozen=True)
class StepSlots(TimeBins):
    """Bins that hold the check points after their start and up to their end, as a step does.

    The first bin holds those at the very first edge, if failure `at_start` is wanted, and is
    otherwise empty. The last bin is always empty.
    """

    at_start: bool = False

    @cached_property
    def closing(self) -> Array:
        """(bins,): the last check time before the first bin, and within each bin but the last."""
        at_edges = self.plan.closing(self.edges)
        before_first = self.edges[0] - self.plan.instant if self.at_start else at_edges[0]
        return np.append(before_first, at_edges)

    @cached_property
    def fixed_bounds(self) -> Array:
        closing = np.append(self.closing, self.closing[-1])
        return self.plan.fixed.times.searchsorted(closing, "right")


def shares_of_strata(proposal: Mixture, stratum_of_bin: Array) -> Array:
    """(strata,): the chance that the proposal's anchor lies in each."""
    return np.bincount(stratum_of_bin, sum(c.weight * c.bin_chances for c in proposal.components))


def with_shares(proposal: Mixture, stratum_of_bin: Array, wanted: Array) -> Mixture:
    """The same density within each stratum, with shares of the strata in the `wanted` ratios."""
    factors = ratio(wanted, shares_of_strata(proposal, stratum_of_bin))[stratum_of_bin]
    bin_chances = np.array([c.bin_chances for c in proposal.components])  # (components, bins)
    bin_weights = bin_chances * factors
    totals = bin_weights.sum(axis=1)
    bin_chances = ratio(bin_weights, totals[:, None])
    components = zip(proposal.components, totals.tolist(), bin_chances, strict=True)
    return Mixture(
        [
            Component(c.weight * total, c.mean, c.axes, c.scales, c.rest, c.on, chances)
            for c, total, chances in components
            if total > 0
        ]
    )


class Drawn(NamedTuple):
    """A batch. All but `counts` have a row for each failed anchor whose history was built."""

    counts: Array  # (strata,): the anchors that were drawn in each, safe ones included
    stratum: Array
    states: States
    failures: Failures
    weights: Array  # phi(u) over the stratum's proposal, and over the chance of being built
    chances: Array  # of being built
    samples: Samples


@dataclass(frozen=True)
class Block:
    """A `strata.Sampler` that draws anchors. That protocol describes `times` and `ends`.

    An anchor costs far less than its history. So the history is built only with a chance p that
    follows the anchor's likely value over the stratum's typical one, and then counts 1 / p times.
    That is unbiased for any p > 0. Unlike in `thinning.py`, no guess is added for the others,
    because only a history can say in which step, if any, its first failure falls.
    """

    estimator: Estimator
    times: Array
    ends: Array
    stratum_of_bin: Array
    proposal: Mixture
    typical_values: Array  # (strata,); where one is zero, every history is built
    guess: Guess | None = None
    sliver_chances: Array | None = None  # (strata,): see `step_seeds.Slivers`

    @property
    def plan(self) -> Plan:
        return self.estimator.plan

    @cached_property
    def _shares(self) -> Array:
        return shares_of_strata(self.proposal, self.stratum_of_bin)

    @property
    def possible(self) -> Array:
        return self._shares > 0

    @cached_property
    def points(self) -> float:
        return typical_points(self.plan, self.estimator.period)

    @cached_property
    def anchors_per_history(self) -> float:
        """For typical anchors. The best ratio goes as the square root of the ratio of the costs."""
        best = np.sqrt(self.points / ANCHOR_POINTS)
        return float(np.clip(best, _LEAST_ANCHORS_PER_HISTORY, _MOST_ANCHORS_PER_HISTORY))

    def likely_values(self, failures: Failures, weights: Array) -> Array:
        """(N,): about what each anchor would add, in root mean square, with these `weights`."""
        value_alone: Array = weights * failures.value_alone
        if self.guess is None:
            return value_alone
        shares = self.guess(features_of(self.estimator.period, failures))
        return np.asarray(value_alone * shares**_RMS_POWER)

    def draw(self, wanted: Array, count: int, rng: np.random.Generator) -> Drawn:
        """`count` samples, for the strata in about the `wanted` (strata,) proportions."""
        states = with_shares(self.proposal, self.stratum_of_bin, wanted).draw(count, rng)
        counts = np.bincount(self.stratum_of_bin[states.bin], minlength=len(self.ends))
        failures = self.estimator.failures(states, rng)
        states = states.take(failures.hits)
        stratum = self.stratum_of_bin[states.bin]
        # Each stratum is averaged over its own samples, whose density is the proposal's given that
        # stratum. So `wanted` does not enter the weights.
        weights = self.proposal.weights(states) * self._shares[stratum]

        likely_values = self.likely_values(failures, weights)
        relative = ratio(likely_values, self.typical_values[stratum], np.inf)
        relative = np.maximum(relative, _LEAST_RELATIVE_CHANCE)
        chances = np.minimum(relative / self.anchors_per_history, 1.0)
        built = np.flatnonzero(rng.random(len(chances)) < chances)
        failures = failures.take(built)
        return Drawn(
            counts=counts,
            stratum=stratum[built],
            states=states.take(built),
            failures=failures,
            weights=(weights / chances)[built],
            chances=chances[built],
            samples=self.estimator.completed(failures, rng),
        )

    def values(self, drawn: Drawn) -> Array:
        """What each sample adds to its stratum."""
        return np.asarray(drawn.weights * drawn.samples.extrapolated)

    def _note_steps(self, tally: Tally, drawn: Drawn, rows: Array, stratum: int) -> None:
        """Count each of `rows` for the step of its first failure, within its own stratum."""
        steps = steps_of_stratum(self.ends, stratum)
        step = self.plan.step_of(self.times, drawn.samples.failure_times[rows])
        step = step.clip(steps.start, steps.stop - 1)
        tally.note_failures(len(self.times), step, self.values(drawn)[rows])

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None:
        """Draw `count` samples, and add each to its stratum in `tally.strata`."""
        drawn = self.draw(wanted, count, rng)
        values, states, samples = self.values(drawn), drawn.states, drawn.samples
        tally.count += count
        for k in np.flatnonzero(drawn.counts).tolist():
            rows = np.flatnonzero(drawn.stratum == k)
            weights, value_alone = drawn.weights[rows], drawn.failures.value_alone[rows]
            sliver_chance = 0.0 if self.sliver_chances is None else self.sliver_chances[k]

            of_stratum = tally.strata.setdefault(k, Tally())
            of_stratum.add(values[rows], int(drawn.counts[k]))
            of_stratum.signed = False  # the grid's correction is small beside the value
            of_stratum.note(LOST, weights @ samples.lost[rows, 0])
            of_stratum.note(SKIPPED, (weights * value_alone) @ samples.skipped[rows])
            of_stratum.note(BUILT, len(rows))
            of_stratum.note(IN_SLIVERS, sliver_chance * drawn.counts[k])
            of_stratum.note(VALUE_ALONE, weights @ value_alone)
            margins = drawn.failures.margins[rows]
            of_stratum.note_states(states.u[rows], states.on[rows], margins, values[rows])
            self._note_steps(of_stratum, drawn, rows, k)


@dataclass(frozen=True)
class SlidingBlock(Block):
    """Equal steps of a stationary model whose loads only jump, all from anchors in the last one.

    The end of such a history is itself a history, of a structure that was built later. So an
    anchor in the last step is a first failure in step k too, if its history has been safe for as
    long as a structure has served when step k begins. One history thus serves every step, and the
    errors of the steps are correlated.
    """

    def _values_by_step(self, drawn: Drawn) -> Array:
        """(samples, times): what each adds to the step that ends at each time."""
        # When a structure was built for which the last step is step k.
        built_at = self.plan.calendar.start + self.times[-1] - self.times
        is_first = drawn.samples.safe_since[:, None] <= built_at + self.plan.instant
        is_first[:, 0] = False  # the first time ends no step of this block
        values = drawn.weights * drawn.samples.values_ignoring_past
        return np.where(is_first, values[:, None], 0.0)

    def values(self, drawn: Drawn) -> Array:
        return np.asarray(self._values_by_step(drawn).sum(axis=1))

    def _note_steps(self, tally: Tally, drawn: Drawn, rows: Array, stratum: int) -> None:
        tally.note_curve(np.cumsum(self._values_by_step(drawn)[rows], axis=1))
