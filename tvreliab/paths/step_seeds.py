"""Where to look for a first failure within each step of time.

A design point says where a structure is most likely to be failed. Where R dominates, most of those
have failed long before. So each design point is weighed, to first order, by the chance of having
got this far, and that moves its R to the values that fail just now.
"""

from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from tvreliab.instant.adaptive import seed_at
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, chunks, norm, ratio, unit
from tvreliab.numeric.mixture import Component, broad, scaled
from tvreliab.numeric.normal import density
from tvreliab.paths.anchors import Slots
from tvreliab.period.exposure import activity
from tvreliab.period.search import SearchedPeriod

_PAST_TIMES = 4  # at which a branch is followed through the history before the first step
_DETAILED, _MOST_GROUPS = 6, 14  # branches that get more than one component; and how many more
_BETA_IN_A_GROUP = 0.6  # a normal of unit scale serves design points this far apart
_SAFETY = 1.5  # on the first-order scatter of the critical R: too narrow is far worse than too wide
_NARROWEST = 0.02
_POINTS_AT_ONCE = (
    1000  # whose rates are found in one batch: twelve loads give thousands of branches
)
_SLIVER, _ROUNDING = 2e-3, 1e-10  # falls of beta: too thin for that scale to hit, and none at all
_NEGLIGIBLE = 1e-4  # of a step's failures
_ALMOST_ALL_R = 1 - 1e-8  # the largest share of alpha for R: the loads must keep some scatter
_EVEN = np.linspace(0, 1, 48)  # nodes over all of z
_CLOSE = np.sinh(np.linspace(-7, 7, 48)) / 500  # and about its critical value, down to 0.001


class Seeds(NamedTuple):
    """Components to `start` a fit from, `wide` ones that stay, and some for `anywhere` else."""

    start: list[Component]
    wide: list[Component]
    anywhere: list[Component]


class _Critical(NamedTuple):
    """(slots,) each: the chance of a first failure, and the mean and std of z given that."""

    chance: Array
    mean: Array
    std: Array


def _trials(points: list[Point], widths: Array, redraw_widths: Array) -> Array:
    """(points,): about how many new trials the loads give a structure with a fixed R.

    For regular loads an interval counts as `redraw_widths`, the time that its redraws stand for.
    """
    arrivals, crossings, influence = activity(points)
    rates = np.maximum(ratio(arrivals * influence, norm(influence)[:, None]), crossings)
    regular = rates[:, points[0].problem.layout.regular].sum(axis=1)
    return np.asarray((rates.sum(axis=1) - regular) * widths + regular * redraw_widths)


def _critical(track: list[Point], trials: Array, first: Array, opens: Array) -> _Critical:
    """For one branch, at the ends of intervals of so many `trials`. `first` ones have no past.

    The past of each interval ends where the interval `opens` begins.

    R is reduced to one standard normal z along the branch's alpha. Given z, each trial fails with
    the chance P(z) = Phi((a z - beta) / sqrt(1 - a^2)), where a is the length of alpha over R.
    """
    r_size = track[0].problem.layout.r_size
    beta, chance = np.array([(p.beta, p.chance * max(p.weight, 1e-4)) for p in track]).T
    a = np.array([min(float(norm(p.alpha[:r_size])), _ALMOST_ALL_R) for p in track])[:, None]
    trials = chance * trials

    # The past counts as so many trials at its lowest beta.
    lowest = np.where(first, np.inf, np.append(np.inf, np.minimum.accumulate(beta)[:-1]))
    logs = np.logaddexp.accumulate(np.log(trials + 1e-300) + log_ndtr(-beta))
    past_trials = np.exp(np.append(-np.inf, logs[:-1]) - log_ndtr(-np.minimum(lowest, 1e3)))
    lowest, past_trials = lowest[opens], np.where(first, 0.0, past_trials)[opens]

    low, high = np.minimum(beta, 0.0)[:, None] - 7, np.maximum(beta, 0.0)[:, None] + 5
    edge = beta[:, None] / np.maximum(a, 0.5)
    z = np.sort(np.hstack([low + (high - low) * _EVEN, edge + _CLOSE]), axis=1)
    now, before = (ndtr((a * z - b[:, None]) / np.sqrt(1 - a**2)) for b in (beta, lowest))
    present = np.minimum(chance, 1.0)[:, None]
    alive = (1 - present * before) * np.exp(-past_trials[:, None] * before)
    failing = -np.expm1(-trials[:, None] * now) + present * np.maximum(now - before, 0.0)
    # First order may see no new failure at all, as where g only improves.
    terms = (alive * failing + 1e-9 * present * now) * density(z) * np.gradient(z, axis=1)
    total = terms.sum(axis=1)
    shares = ratio(terms, total[:, None])
    mean = (shares * z).sum(axis=1)
    return _Critical(total, mean, np.sqrt((shares * (z - mean[:, None]) ** 2).sum(axis=1)))


class _Track(NamedTuple):
    """A branch at `_PAST_TIMES` times before the slots, and then in each slot."""

    points: list[Point]
    trials: Array
    first: Array

    def critical(self, opens: Array) -> _Critical:
        """In each slot, for structures that were safe until the slot `opens` began."""
        opens = np.append(np.arange(_PAST_TIMES), _PAST_TIMES + opens)
        found = _critical(self.points, self.trials, self.first, opens)
        return _Critical(*(own[_PAST_TIMES:] for own in found))

    def of_anchors(self, own: _Critical, stratum_of_slot: Array) -> _Critical:
        """A structure that has just failed also has anchors in later slots, as after a peak.

        `own` is for those that were safe until each slot began.
        """
        since = self.critical(stratum_of_slot.searchsorted(stratum_of_slot))
        since = since._replace(chance=since.chance / np.bincount(stratum_of_slot)[stratum_of_slot])
        return _Critical(*np.where(own.chance < 0.25 * since.chance, since, own))

    def slivers(self) -> Array:
        """(slots,): how far beta falls to a new low, where that is too thin for the usual seeds.

        Only a way to fail that no load has a part in can be so sharp.
        """
        r_size, beta = self.points[0].problem.layout.r_size, np.array([p.beta for p in self.points])
        falls = np.append(0.0, -np.diff(np.minimum.accumulate(beta)))
        sharp = [p.converged and norm(p.alpha[:r_size]) > _ALMOST_ALL_R for p in self.points]
        thin = (falls > _ROUNDING) & (falls < _SLIVER) & np.array(sharp)
        return np.asarray((falls * thin)[_PAST_TIMES:])


def _followed(period: SearchedPeriod, slots: Slots) -> list[_Track]:
    start = slots.plan.calendar.start
    past = np.linspace(start, slots.edges[0], _PAST_TIMES)
    ends, count = slots.low + slots.width, len(slots.low)
    widths = np.concatenate([np.diff(past, prepend=start), slots.width])
    first, redraws = np.concatenate([past, ends]) <= start, slots.plan.calendar.redraw_times
    passed = redraws.searchsorted(slots.plan.closing(np.concatenate([past, ends])))
    spacing = (ends[-1] - start) / (len(redraws) + 1)
    redraw_widths = spacing * np.diff(passed, prepend=0)
    tracks = []
    for track in period.follow(np.concatenate([past, ends, ends - 0.5 * slots.width])):
        # A slot may hold a step of g, so it is judged by the worse of its end and its middle.
        later = track[_PAST_TIMES:]
        worse = [min(later[j::count], key=lambda point: point.beta) for j in range(count)]
        tracks.append(track[:_PAST_TIMES] + worse)
    found: list[_Track] = []
    for part in chunks(len(tracks), _POINTS_AT_ONCE // len(widths) + 1):
        own = tracks[part]
        points = [point for track in own for point in track]
        trials = _trials(points, np.tile(widths, len(own)), np.tile(redraw_widths, len(own)))
        found += map(_Track, own, trials.reshape(len(own), -1), repeat(first))
    return found


def _groups(track: list[Point], critical: _Critical, shares: Array, most: int) -> list[Array]:
    """The slots that one component can serve together, in at most about `most` groups."""
    used = np.flatnonzero(shares > _NEGLIGIBLE)
    if not len(used):
        return []
    beta, mean = np.array([track[j].beta for j in used]), critical.mean[used]
    scatter = max(2 * float(np.median(critical.std[used])), _NARROWEST)

    def level(values: Array, size: float) -> Array:
        size = max(size, 1.01 * float(np.ptp(values)) / most)
        return np.asarray((values - values.min()) // size)

    levels = level(beta, _BETA_IN_A_GROUP), level(mean, scatter)
    group = np.unique(np.column_stack([*levels, used == 0]), axis=0, return_inverse=True)[1].ravel()
    return [used[group == k] for k in range(group.max() + 1)]


def _centre(point: Point, z: float) -> Array:
    """The point of the tangent plane that is nearest to the origin, given z."""
    r_size = point.problem.layout.r_size
    (weak, a), (loaded, rest) = unit(point.alpha[:r_size]), unit(point.alpha[r_size:])
    distance = np.clip((point.beta - a * z) / np.maximum(rest, 0.01), 0.0, abs(point.beta) + 3)
    return np.asarray(np.concatenate([z * weak, distance * loaded]) + point.tilt)


def _components(
    track: list[Point], critical: _Critical, shares: Array, group: Array, shape: Component
) -> tuple[Component, Component]:
    """For the slots in `group`: one as narrow along z as the critical R is, and a wide one."""
    weight, slots = float(shares[group].sum()), np.zeros(len(shares))
    slots[group] = shares[group] / weight
    mean = float(slots @ critical.mean)
    std = float(np.sqrt(slots @ (critical.std**2 + (critical.mean - mean) ** 2)))
    point = track[group[np.abs(critical.mean[group] - mean).argmin()]]
    wide = replace(shape, weight=weight, mean=_centre(point, mean), slots=slots)
    layout = point.problem.layout
    weak = unit(point.alpha * (np.arange(layout.size) < layout.r_size))[0]
    if _SAFETY * std >= 1 or not weak.any():
        return wide, wide
    scale = max(_SAFETY * std, _NARROWEST)
    return replace(wide, axes=weak[None], scales=np.array([scale])), wide


class Outlook:
    """What first order says of the first failures in each of some slots."""

    def __init__(self, period: SearchedPeriod, slots: Slots) -> None:
        self.period, self.slots = period, slots
        layout = period.problem.layout
        jumps = (slots.width > 0) & bool(layout.jumping)
        self.possible = jumps | (np.diff(slots.bounds) > 0)  # the slots that have a check point
        self._tracks = _followed(period, slots)
        each = np.arange(len(slots.low))
        self._criticals = [track.critical(each) for track in self._tracks]
        self.chances = self._chances(self._criticals)

    def _chances(self, criticals: list[_Critical]) -> Array:
        """(branches, slots)."""
        chances = np.nan_to_num([own.chance for own in criticals])
        return np.asarray((chances + 1e-300) * self.possible)

    def slivers(self, stratum_of_slot: Array) -> tuple[list[Component], Array]:
        """A component for each sliver of R that fails in a stratum, and each stratum's chance."""
        parts, chances = [], np.zeros(stratum_of_slot.max() + 1)
        for track in self._tracks[:_DETAILED]:
            falls = track.slivers()
            for k in np.unique(stratum_of_slot[(falls > 0) & self.possible]):
                own = (stratum_of_slot == k) & self.possible
                width = float(falls[own].sum())
                point = min(
                    (track.points[_PAST_TIMES + j] for j in np.flatnonzero(own)),
                    key=lambda point: point.beta,
                )
                chance = float(density(np.array(point.beta))) * width * point.chance
                if width < _SLIVER and chance > _NEGLIGIBLE * self.chances[:, own].sum():
                    chances[k] += chance
                    centre = (point.beta + width / 2) * point.alpha + point.tilt
                    shape = replace(seed_at(point, 1.0, curved=False), slots=own / own.sum())
                    axes, scales = point.alpha[None], np.array([width])
                    parts.append(replace(shape, mean=centre, axes=axes, scales=scales))
        return parts, chances

    def seeds(self, stratum_of_slot: Array) -> Seeds:
        """Components that give each stratum about the same share of the samples."""
        period, slots, layout = self.period, self.slots, self.period.problem.layout

        def within_strata(chances: Array) -> Array:
            totals = np.bincount(stratum_of_slot, np.atleast_2d(chances).sum(axis=0))
            return ratio(chances, totals[stratum_of_slot])

        criticals = [
            track.of_anchors(own, stratum_of_slot)
            for track, own in zip(self._tracks, self._criticals, strict=True)
        ]
        shares, start, wide = within_strata(self._chances(criticals)), [], []
        for rank, k in enumerate(np.argsort(-shares.sum(axis=1))):
            track, critical = self._tracks[k].points[_PAST_TIMES:], criticals[k]
            detailed = rank < _DETAILED
            shape = seed_at(period.branches[k], 1.0, curved=detailed)
            for group in _groups(track, critical, shares[k], _MOST_GROUPS if detailed else 1):
                narrow, usual = _components(track, critical, shares[k], group, shape)
                start.append(narrow)
                wide.append(usual)

        even = within_strata(self.possible * (1 / len(slots.low) + slots.width / slots.width.sum()))
        everywhere = (even + shares.sum(axis=0)) / (even + shares.sum(axis=0)).sum()
        others = [replace(c, slots=everywhere) for c in period.found.explored]
        if "t" in layout.g_sources:  # the time at which a branch is dangerous may itself be random
            leading = sorted(wide, key=lambda c: -c.weight)[:_MOST_GROUPS]
            others += scaled([replace(c, slots=even / even.sum()) for c in leading], 1.0)
        on = period.problem.rates(np.zeros((1, layout.size)), slots.edges[0]).explored()
        # The tracks slide off a point that lies on a jump of g.
        held = [
            Component.plain(1.0, b.u * (b.beta > 0), b.on, even / even.sum())
            for b in period.branches[:_DETAILED]
            if not b.converged
        ]
        slivers = self.slivers(stratum_of_slot)[0]
        return Seeds(
            scaled(start, 1.0) + scaled(wide, 0.2) + scaled(others, 0.1) + scaled(held, 0.5),
            scaled(wide, 1.0) + scaled(others, 0.2) + scaled(slivers, 3.0) + scaled(held, 1.0),
            broad(layout.size, abs(period.branches[0].beta), on, everywhere),
        )
