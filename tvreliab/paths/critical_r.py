"""Which R fails first in each bin of time, to first order.

A design point says where a structure is most likely to be failed. Where R dominates, most of those
have failed long before, and add nothing to the first failures of a later step. The critical R of a
bin is that of the structures which have got this far, and fail now.

For one branch, R is reduced to a standard normal z along its alpha. Let a be the length of alpha
over R, and c the chance of the branch's on/off combination. Given z, one trial of the loads fails
with the chance

    P(z) = Phi((a z - beta) / sqrt(1 - a^2)).

The bin gives the loads n new trials in that combination. The whole past counts as n0 trials at its
lowest beta, where the chance is P0(z). Then

    alive(z) = (1 - c P0) exp(-n0 P0),
    fails(z) = 1 - exp(-n P) + c max(P - P0, 0).

The last term is failure without any new load, as beta falls to a new low. The integral of
alive(z) fails(z) phi(z) is the chance of a first failure in the bin, and the mean and standard
deviation of z under that integrand describe the critical R. All of this only aims a sampler.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import TINY, Array, chunks, norm, ratio
from tvreliab.numeric.normal import density
from tvreliab.paths.anchors import TimeBins
from tvreliab.period.exposure import activity
from tvreliab.period.search import SearchedPeriod
from tvreliab.period.tracking import more_dangerous

_PAST_TIMES = 4  # at which a branch is followed before the first bin; each costs a search
# The rates of so many points are found in one batch: twelve loads give thousands of branches.
_POINTS_AT_ONCE = 1000

_ALMOST_ALL_R = 1 - 1e-8  # the largest a: the formula needs some scatter of the loads
_LEAST_WEIGHT = 1e-4  # of the posterior at a point: a few samples cannot show that it is zero
_NO_PAST_BETA = 1e3  # stands in for the infinite lowest beta of an empty past, in a logarithm
# First order may see no new failure at all, as where g only improves. This share of the failed
# states is always counted, so that the critical R is then the design point's.
_FALLBACK_SHARE = 1e-9

# The nodes of z. One set is even over all that has any density. Where R dominates, the integrand is
# a narrow peak at z = beta / a, so a second set closes in on that, from 1 down to 0.001.
_EVEN_NODES = np.linspace(0, 1, 48)
_Z_BELOW, _Z_ABOVE = 7, 5  # the range beyond zero and beta; survivors may have a very low z
_CLOSE_NODES = np.sinh(np.linspace(-7, 7, 48)) / 500
_LEAST_A_FOR_A_PEAK = 0.5  # with a smaller a there is no narrow peak, and beta / a is far out

# A bin whose own first failures are less than this share of the average since its stratum began
# takes its anchors from the structures that failed earlier in the stratum.
_FEW_OF_ITS_OWN = 0.25

# A fall of beta to a new low lets a band of z fail that is as wide as the fall. It is a sliver if
# it is a tenth of the narrowest usual seed, or less. A fall below the second limit is rounding.
WIDEST_SLIVER, _THINNEST_SLIVER = 2e-3, 1e-10


class CriticalR(NamedTuple):
    """For each bin: the `chance` of a first failure, and the `mean` and `std` of z given that."""

    chance: Array
    mean: Array
    std: Array


class _Past(NamedTuple):
    """For each interval of a track: the lowest beta before it, and n0."""

    beta: Array
    trials: Array


def _past_of(beta: Array, trials: Array, at_start: Array) -> _Past:
    """n0 keeps the expected number of failures: n0 Phi(-lowest beta) = sum of n Phi(-beta)."""
    lowest_before = np.append(np.inf, np.minimum.accumulate(beta)[:-1])
    lowest_before = np.where(at_start, np.inf, lowest_before)
    log_failures_so_far = np.logaddexp.accumulate(np.log(trials + TINY) + log_ndtr(-beta))
    log_failures_before = np.append(-np.inf, log_failures_so_far[:-1])
    log_trials = log_failures_before - log_ndtr(-np.minimum(lowest_before, _NO_PAST_BETA))
    return _Past(lowest_before, np.where(at_start, 0.0, np.exp(log_trials)))


def _nodes(beta: Array, a: Array) -> Array:
    """(bins, nodes): rising values of z, from `beta` and `a` (bins, 1)."""
    low = np.minimum(beta, 0.0) - _Z_BELOW
    high = np.maximum(beta, 0.0) + _Z_ABOVE
    peak = beta / np.maximum(a, _LEAST_A_FOR_A_PEAK)
    return np.sort(np.hstack([low + (high - low) * _EVEN_NODES, peak + _CLOSE_NODES]), axis=1)


def _r_influence(point: Point) -> float:
    return float(norm(point.alpha[: point.problem.layout.r_size]))


class Track(NamedTuple):
    """A branch in a row of intervals: `_PAST_TIMES` of them before the bins, and then the bins."""

    points: list[Point]  # its design point in each
    trials: Array  # the new trials of the loads in each, were its combination always present
    at_start: Array  # whether each ends at the start of the histories, and so has no past

    @property
    def in_bins(self) -> list[Point]:
        return self.points[_PAST_TIMES:]

    def critical_r(self, safe_until: Array) -> CriticalR:
        """By the module's formula, for structures safe until the bin `safe_until[j]` began."""
        all_beta = np.array([point.beta for point in self.points])
        all_chances = np.array([p.chance * max(p.weight, _LEAST_WEIGHT) for p in self.points])
        all_trials = all_chances * self.trials
        past = _past_of(all_beta, all_trials, self.at_start)

        # From here on, every array has a row for each bin.
        beta = all_beta[_PAST_TIMES:, None]
        trials = all_trials[_PAST_TIMES:, None]
        present = np.minimum(all_chances, 1.0)[_PAST_TIMES:, None]
        past_beta = past.beta[_PAST_TIMES + safe_until, None]
        past_trials = past.trials[_PAST_TIMES + safe_until, None]
        a = np.array([min(_r_influence(point), _ALMOST_ALL_R) for point in self.in_bins])[:, None]

        z = _nodes(beta, a)
        p_now = ndtr((a * z - beta) / np.sqrt(1 - a**2))
        p_past = ndtr((a * z - past_beta) / np.sqrt(1 - a**2))
        alive = (1 - present * p_past) * np.exp(-past_trials * p_past)
        fails = -np.expm1(-trials * p_now) + present * np.maximum(p_now - p_past, 0.0)
        first_failure = alive * fails + _FALLBACK_SHARE * present * p_now

        terms = first_failure * density(z) * np.gradient(z, axis=1)
        chance = terms.sum(axis=1)
        shares = ratio(terms, chance[:, None])
        mean = (shares * z).sum(axis=1)
        std = np.sqrt((shares * (z - mean[:, None]) ** 2).sum(axis=1))
        return CriticalR(chance, mean, std)

    def critical_r_of_anchors(self, first_in_bin: CriticalR, stratum_of_bin: Array) -> CriticalR:
        """The R whose anchors in each bin add to its stratum.

        That is mostly `first_in_bin`, the R which fails first there. But a structure that failed
        earlier in the stratum has failed check points in its later bins too, as after a peak.
        """
        first_bin_of_stratum = stratum_of_bin.searchsorted(stratum_of_bin)
        in_stratum = self.critical_r(first_bin_of_stratum)
        chance_per_bin = in_stratum.chance / np.bincount(stratum_of_bin)[stratum_of_bin]
        mostly_earlier = first_in_bin.chance < _FEW_OF_ITS_OWN * chance_per_bin
        return CriticalR(
            chance=np.where(mostly_earlier, chance_per_bin, first_in_bin.chance),
            mean=np.where(mostly_earlier, in_stratum.mean, first_in_bin.mean),
            std=np.where(mostly_earlier, in_stratum.std, first_in_bin.std),
        )

    def sliver_widths(self) -> Array:
        """(bins,): how far beta falls to a new low, where that is a sliver; elsewhere zero.

        Only a way to fail that no load has a part in can be so sharp.
        """
        beta = np.array([point.beta for point in self.points])
        falls = np.append(0.0, -np.diff(np.minimum.accumulate(beta)))
        sharp = np.array([p.converged and _r_influence(p) > _ALMOST_ALL_R for p in self.points])
        is_sliver = sharp & (falls > _THINNEST_SLIVER) & (falls < WIDEST_SLIVER)
        return np.where(is_sliver, falls, 0.0)[_PAST_TIMES:]


def _trials(points: list[Point], widths: Array, redraw_widths: Array) -> Array:
    """(points,): about how many new trials the loads give a structure with a fixed R.

    A jump of one load is a new trial to the extent of that load's share of the loads' influence,
    and there are at least as many trials as crossings. The rates act for the `widths` of the
    intervals. Those of regular loads act for `redraw_widths`: the time their redraws stand for.
    """
    arrivals, crossings, influence = activity(points)
    rates = np.maximum(ratio(arrivals * influence, norm(influence)[:, None]), crossings)
    regular = rates[:, points[0].problem.layout.regular].sum(axis=1)
    return np.asarray((rates.sum(axis=1) - regular) * widths + regular * redraw_widths)


def tracks_with_a_past(period: SearchedPeriod, bins: TimeBins) -> list[Track]:
    """Each branch, followed from the start of the histories to the end of the bins."""
    plan, start = bins.plan, bins.plan.calendar.start
    past_ends = np.linspace(start, bins.edges[0], _PAST_TIMES)
    bin_ends = bins.low + bins.width
    ends = np.concatenate([past_ends, bin_ends])
    widths = np.concatenate([np.diff(past_ends, prepend=start), bins.width])
    at_start = ends <= start

    redraws = plan.calendar.redraw_times
    redraws_so_far = redraws.searchsorted(plan.closing(ends))
    mean_interval = (ends[-1] - start) / (len(redraws) + 1)
    redraw_widths = mean_interval * np.diff(redraws_so_far, prepend=0)

    # A bin may hold a step of g, so it is judged by the worse of its end and its middle.
    followed = []
    for points in period.follow(np.concatenate([ends, bin_ends - 0.5 * bins.width])):
        at_ends, at_middles = points[_PAST_TIMES : len(ends)], points[len(ends) :]
        followed.append(points[:_PAST_TIMES] + more_dangerous(at_ends, at_middles))

    tracks = []
    for rows in chunks(len(followed), _POINTS_AT_ONCE // len(ends) + 1):
        batch = followed[rows]
        all_points = [point for points in batch for point in points]
        trials = _trials(
            all_points, np.tile(widths, len(batch)), np.tile(redraw_widths, len(batch))
        )
        for points, its_trials in zip(batch, trials.reshape(len(batch), -1), strict=True):
            tracks.append(Track(points, its_trials, at_start))
    return tracks
