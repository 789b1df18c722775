"""The choice of time nodes: as few as give pilot samples of R the same answer as more would.

Every node costs an inner problem for each sample and branch. So an interval is split only if a
trial node within it changes the weighted sum over the pilot samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvreliab.crossing.inner import InnerResults
from tvreliab.crossing.time_integral import CrossingCount
from tvreliab.numeric.arrays import TINY, Array, subdivided

_MOST_NODES = 6000  # bounds the work and the memory for one sample; beyond it, the result warns
# No interval under this share of the period is split. At a step in time, splitting would never end.
_SHORTEST_INTERVAL = 2e-5

# A trial node lies just off the middle. Exact halving of a whole number of cycles would meet the
# same phase each time, and see no change.
_SPLIT_AT = 0.4871
# It moves to a time of the curve within this share of the interval, as the curve is then exact
# there. Neither part is left with much less than a seventh of the interval.
_MOVE_TO_CURVE = 0.35

# A change counts only if it is this many times the samples' own scatter. A lower figure chases
# noise with ever more nodes, and a higher one overlooks real changes.
_SIGNIFICANT = 1.8
# The error of one point of the curve does not add up with others, so it may be so many tolerances.
_CURVE_TOLERANCES = 3
# A probability under this share of the largest needs no relative accuracy.
_NEGLIGIBLE = 1e-9
# The last test cuts every interval into so many parts, whose ends are not the trial nodes.
_PARTS = 3


@dataclass(frozen=True)
class Refiner:
    """Adds nodes until the integral over time has settled to the relative `tolerance`.

    `evaluate(times)` gives the pilot samples' inner results (samples, times, combinations), with
    the same noise at every call. `weights` (samples,) are their importance weights.
    """

    evaluate: Callable[[Array], InnerResults]
    weights: Array
    curve_times: Array
    nested: bool
    tolerance: float
    budget_spent: Callable[[], bool]

    def __call__(self, nodes: Array) -> tuple[Array, bool]:
        """The refined `nodes`, and whether the integral has settled with them."""
        while True:
            nodes, settled = self._refined_locally(nodes)
            if not settled or len(self.weights) == 1:
                return nodes, settled
            # Where each sample has its dip at another time, few of them speak for any one
            # interval. So all intervals are also split at once.
            finer = subdivided(nodes, _PARTS)
            results = self.evaluate(finer)
            fine = self._count(results, finer, np.arange(len(finer))).probability(nodes[-1:])
            old_nodes = np.arange(0, len(finer), _PARTS)
            coarse = self._count(results, finer, old_nodes).probability(nodes[-1:])
            if abs(self.weights @ (fine - coarse)) <= 2 * self.tolerance * (self.weights @ fine):
                return nodes, True
            if self._must_stop(finer):
                return nodes, False
            nodes = finer

    def _must_stop(self, nodes: Array) -> bool:
        return len(nodes) > _MOST_NODES or self.budget_spent()

    def _count(self, results: InnerResults, times: Array, chosen: Array) -> CrossingCount:
        """The count that the `chosen` ones of `times` give as nodes."""
        return CrossingCount.of(_at_nodes(results, chosen), times[chosen], self.nested)

    def _refined_locally(self, nodes: Array) -> tuple[Array, bool]:
        """Split each interval until a further node in it no longer changes the answer."""
        results = self.evaluate(nodes)
        untested = np.arange(len(nodes) - 1)
        while len(untested):
            trials = _trial_nodes(nodes[untested], nodes[untested + 1], self.curve_times)
            # In these two, the old nodes come first and the trial nodes after them.
            all_times = np.concatenate([nodes, trials])
            all_results = _joined(results, self.evaluate(trials))
            in_order = np.argsort(all_times)

            coarse = CrossingCount.of(results, nodes, self.nested)
            fine = self._count(all_results, all_times, in_order)
            is_needed = self._needed(coarse, fine, untested, trials)
            is_kept = np.concatenate([np.ones(len(nodes), dtype=bool), is_needed])
            kept = in_order[is_kept[in_order]]

            is_new = kept >= len(nodes)
            untested = np.flatnonzero(is_new[:-1] | is_new[1:])
            nodes = all_times[kept]
            results = _at_nodes(all_results, kept)
            if len(untested) and self._must_stop(nodes):
                return nodes, False
        return nodes, True

    def _needed(
        self, coarse: CrossingCount, fine: CrossingCount, intervals: Array, trials: Array
    ) -> Array:
        """(trials,): whether each of these `intervals` of `coarse` needs its trial node.

        It does if the node changes the probability of failing within the interval. The change
        allowed is `tolerance` times the sum of that probability and an even share of the
        probability so far. It also does if the node is a time of the curve, and changes the curve.
        """
        nodes, weights = coarse.nodes, self.weights
        first_part = intervals + np.arange(len(intervals))  # its index among the fine intervals
        parts = fine.by_interval
        old = coarse.by_interval[:, intervals]
        new = parts[:, first_part] + parts[:, first_part + 1]
        if self.nested:  # from counts to probabilities of a first failure
            surviving = 1 - fine.probability(nodes[intervals])
            old = -surviving * np.expm1(-old)
            new = -surviving * np.expm1(-new)
        so_far = weights @ fine.probability(nodes[intervals + 1])
        negligible = max(_NEGLIGIBLE * so_far.max(), TINY)
        scale = weights @ new + (so_far + negligible) / len(nodes)
        changes_integral = self._exceeds(new - old, self.tolerance * scale)

        at_trials = fine.probability(trials)
        allowed = _CURVE_TOLERANCES * self.tolerance * (weights @ at_trials + negligible)
        changes_curve = self._exceeds(at_trials - coarse.probability(trials), allowed)
        changes_curve &= np.isin(trials, self.curve_times)

        can_split = np.diff(nodes)[intervals] > _SHORTEST_INTERVAL * (nodes[-1] - nodes[0])
        return np.asarray((changes_integral | changes_curve) & can_split)

    def _exceeds(self, change: Array, allowed: Array) -> Array:
        """(k,): whether the weighted sum of `change` (samples, k) is too large, and not noise."""
        excess = np.abs(self.weights @ change) / allowed
        if len(change) == 1:
            return np.asarray(excess > 1)
        noise = np.sqrt(np.square(self.weights[:, None] * change / allowed).sum(axis=0))
        return np.asarray(excess > np.fmax(1, _SIGNIFICANT * noise))


def _trial_nodes(starts: Array, ends: Array, curve_times: Array) -> Array:
    """A time near the middle of each interval; one of `curve_times` if that is close."""
    middle = starts + _SPLIT_AT * (ends - starts)
    nearest = curve_times[np.abs(middle[:, None] - curve_times).argmin(axis=1)]
    return np.where(np.abs(nearest - middle) < _MOVE_TO_CURVE * (ends - starts), nearest, middle)


def _at_nodes(results: InnerResults, chosen: Array) -> InnerResults:
    return InnerResults(*(field[..., chosen, :] for field in results))


def _joined(first: InnerResults, second: InnerResults) -> InnerResults:
    """The results at the times of `first`, followed by those at the times of `second`."""
    pairs = zip(first, second, strict=True)
    return InnerResults(*(np.concatenate(pair, axis=-2) for pair in pairs))
