"""The first proposal for the anchors of a block of steps: where each step's first failures lie.

An anchor adds to its stratum only if its history has not failed before:

    P(first failure in the stratum) = E[sum over its failed check points of 1{none earlier} / M].

So a design point is the wrong place to aim where R dominates: most structures near it failed long
ago. `critical_r.py` weighs each branch by the chance of having survived. That gives, for each bin
of time, the chance of a first failure, and the mean and scatter of z, the component of R along the
branch's alpha. This module turns those into the components of a mixture:

- Bins with a like beta and a like z form a group. Its component lies on the tangent plane at that
  z, and is as narrow along z as the critical R is. It has a twin of the usual width.
- Where g levels off, the R that fails in a stratum is a sliver, too thin for those to hit. Each
  sliver gets a component as narrow as itself.
- Safeguards cover what first order cannot see.

Each stratum gets about the same share of the samples, however unlikely failure is in it. The seeds
decide only where the samples go. Each sample is weighted by phi(u) over the density of the whole
mixture, which is nowhere zero, so an error of first order costs precision and causes no bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.instant.adaptive import seed_at
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import TINY, Array, ratio, unit
from tvreliab.numeric.mixture import Component, scaled
from tvreliab.numeric.normal import density
from tvreliab.paths.anchors import TimeBins
from tvreliab.paths.critical_r import WIDEST_SLIVER, CriticalR, tracks_with_a_past
from tvreliab.paths.seeds import BETA_IN_A_GROUP, broad_components
from tvreliab.period.exposure import distance_for_loads
from tvreliab.period.search import SearchedPeriod, fixed_component

# Every component slows each sample a little. So only the weightiest branches get their curvatures,
# their slivers and several groups. The limit on those is about one for each step of a block.
_DETAILED_BRANCHES = 6
_MOST_LEVELS = 14  # of beta, and of z
_MOST_AT_ANY_TIME = 14  # components that are copied to every time
_NEGLIGIBLE = 1e-4  # of a stratum's failures: a bin or a sliver with less gets no component

_STDS_IN_A_GROUP = 2  # critical values of z that are this near still overlap well
_LEVEL_MARGIN = 1.01  # keeps the largest value within the last level
_WIDENING = 1.5  # on the first-order scatter of z: too narrow is far worse than too wide
_NARROWEST = 0.02  # the least scale of a component, as in the fit of a mixture

# The weights of each sort of component, beside one for the main sort. The fit starts mostly from
# the narrow components. Slivers are left out of it, as it cannot keep a component so narrow. They
# lead among those that stay, whose total share of the proposal is small.
_START_WIDE, _START_SAFEGUARDS, _START_ON_JUMPS = 0.2, 0.1, 0.5
_KEPT_SAFEGUARDS, _KEPT_SLIVERS, _KEPT_ON_JUMPS = 0.2, 3.0, 1.0


class StepSeeds(NamedTuple):
    start: list[Component]  # the fit starts from these
    kept: list[Component]  # these stay in the proposal, whatever the fit does
    broad: list[Component]  # the prior and a stretched prior, for anything that was missed


class Slivers(NamedTuple):
    """A component for each sliver, and the first-order chance (strata,) of failing in one.

    If the samples still miss a sliver, that chance becomes the error of its stratum.
    """

    components: list[Component]
    chances: Array


def _levels(values: Array, least_width: float, most: int) -> Array:
    """The level that each value lies in, of at most `most` equal ones of at least this width."""
    width = max(least_width, _LEVEL_MARGIN * float(np.ptp(values)) / most)
    return np.asarray((values - values.min()) // width)


def _groups(points: list[Point], critical: CriticalR, shares: Array, most: int) -> list[Array]:
    """The bins that one component can serve together, with at most `most` levels of beta and z."""
    used = np.flatnonzero(shares > _NEGLIGIBLE)
    if not len(used):
        return []
    beta = np.array([points[j].beta for j in used])
    z_width = max(_STDS_IN_A_GROUP * float(np.median(critical.std[used])), _NARROWEST)
    is_start = used == 0  # failure at the start has no past, and so another distribution of z
    keys = np.column_stack(
        [
            _levels(beta, BETA_IN_A_GROUP, most),
            _levels(critical.mean[used], z_width, most),
            is_start,
        ]
    )
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return [used[group == k] for k in range(group.max() + 1)]


def _centre(point: Point, z: float) -> Array:
    """The point of the tangent plane that is nearest to the origin, given z."""
    r_size = point.problem.layout.r_size
    r_direction, r_influence = unit(point.alpha[:r_size])
    load_direction, load_influence = unit(point.alpha[r_size:])
    distance = distance_for_loads(point.beta, r_influence * z, load_influence)
    return np.asarray(np.concatenate([z * r_direction, distance * load_direction]) + point.tilt)


def _narrow_and_wide(
    points: list[Point], critical: CriticalR, shares: Array, group: Array, shape: Component
) -> tuple[Component, Component]:
    """For the bins in `group`: a component as narrow along z as the critical R, and a usual one."""
    weight = float(shares[group].sum())
    bin_chances = np.zeros(len(shares))
    bin_chances[group] = shares[group] / weight

    # The mean and the standard deviation of z over all the group's bins together.
    mean = float(bin_chances @ critical.mean)
    std = float(np.sqrt(bin_chances @ (critical.std**2 + (critical.mean - mean) ** 2)))
    point = points[group[np.abs(critical.mean[group] - mean).argmin()]]
    wide = replace(shape, weight=weight, mean=_centre(point, mean), bin_chances=bin_chances)

    layout = point.problem.layout
    z_axis = unit(np.where(np.arange(layout.size) < layout.r_size, point.alpha, 0.0))[0]
    if _WIDENING * std >= 1 or not z_axis.any():
        return wide, wide
    scale = max(_WIDENING * std, _NARROWEST)
    return replace(wide, axes=z_axis[None], scales=np.array([scale])), wide


def _sliver_component(point: Point, width: float, in_stratum: Array) -> Component:
    """For the band from the point's beta to beta + `width`, in any of the bins `in_stratum`."""
    return replace(
        seed_at(point, 1.0, curved=False),
        mean=(point.beta + width / 2) * point.alpha + point.tilt,
        axes=point.alpha[None],
        scales=np.array([width]),
        bin_chances=in_stratum / in_stratum.sum(),
    )


def _within_strata(chances: Array, stratum_of_bin: Array) -> Array:
    """`chances` (bins,) or (branches, bins), scaled to add up to one in each stratum."""
    totals = np.bincount(stratum_of_bin, np.atleast_2d(chances).sum(axis=0))
    return ratio(chances, totals[stratum_of_bin])


class Outlook:
    """What first order says of the first failures in each of some bins of time.

    `possible` (bins,) tells which have a check point. `chances` (branches, bins) are those of a
    first failure. They are known before the strata are, and serve to choose them.
    """

    def __init__(self, period: SearchedPeriod, bins: TimeBins) -> None:
        self.period = period
        self.bins = bins
        can_jump = (bins.width > 0) & bool(period.problem.layout.jumping)
        self.possible = can_jump | (np.diff(bins.fixed_bounds) > 0)
        self._tracks = tracks_with_a_past(period, bins)
        self._critical = [track.critical_r(np.arange(len(bins))) for track in self._tracks]
        self.chances = self._chances_of(self._critical)

    def _chances_of(self, critical: list[CriticalR]) -> Array:
        """(branches, bins): never zero in a possible bin, so that every stratum gets samples."""
        chances = np.nan_to_num(np.array([of_branch.chance for of_branch in critical]))
        return np.where(self.possible, chances + TINY, 0.0)

    def slivers(self, stratum_of_bin: Array) -> Slivers:
        """The slivers of R that fail within a stratum. Each has the chance c phi(beta) width."""
        slivers = Slivers([], np.zeros(stratum_of_bin.max() + 1))
        for track in self._tracks[:_DETAILED_BRANCHES]:
            widths, points = track.sliver_widths(), track.in_bins
            for stratum in np.unique(stratum_of_bin[(widths > 0) & self.possible]):
                in_stratum = (stratum_of_bin == stratum) & self.possible
                width = float(widths[in_stratum].sum())
                worst = min((points[j] for j in np.flatnonzero(in_stratum)), key=lambda p: p.beta)
                chance = float(density(np.array(worst.beta))) * width * worst.chance
                matters = chance > _NEGLIGIBLE * self.chances[:, in_stratum].sum()
                if width < WIDEST_SLIVER and matters:
                    slivers.chances[stratum] += chance
                    slivers.components.append(_sliver_component(worst, width, in_stratum))
        return slivers

    def _at_critical_r(
        self, critical: list[CriticalR], shares: Array
    ) -> tuple[list[Component], list[Component]]:
        """The narrow and the wide component of each group, for `shares` (branches, bins)."""
        narrow_components, wide_components = [], []
        for rank, k in enumerate(np.argsort(-shares.sum(axis=1))):
            detailed = rank < _DETAILED_BRANCHES
            points = self._tracks[k].in_bins
            shape = seed_at(self.period.branches[k], 1.0, curved=detailed)
            for group in _groups(points, critical[k], shares[k], _MOST_LEVELS if detailed else 1):
                narrow, wide = _narrow_and_wide(points, critical[k], shares[k], group, shape)
                narrow_components.append(narrow)
                wide_components.append(wide)
        return narrow_components, wide_components

    def seeds(self, stratum_of_bin: Array) -> StepSeeds:
        """Components that give each stratum about the same share of the samples."""
        period, bins = self.period, self.bins
        critical = [
            track.critical_r_of_anchors(first_in_bin, stratum_of_bin)
            for track, first_in_bin in zip(self._tracks, self._critical, strict=True)
        ]
        shares = _within_strata(self._chances_of(critical), stratum_of_bin)
        narrow, wide = self._at_critical_r(critical, shares)

        # Two ways to spread a safeguard over time. `evenly` goes by the number and the widths of
        # the bins. `anywhere` is half that, and half by the chances of first order.
        sizes = np.where(self.possible, 1 / len(bins) + bins.width / bins.width.sum(), 0.0)
        sizes = _within_strata(sizes, stratum_of_bin)
        evenly = sizes / sizes.sum()
        anywhere = sizes + shares.sum(axis=0)
        anywhere /= anywhere.sum()

        safeguards = [
            replace(component, bin_chances=anywhere) for component in period.design_points.explored
        ]
        if "t" in period.problem.layout.g_sources:
            # The time at which a branch is dangerous may itself be random.
            leading = sorted(wide, key=lambda component: -component.weight)[:_MOST_AT_ANY_TIME]
            at_any_time = [replace(component, bin_chances=evenly) for component in leading]
            safeguards += scaled(at_any_time, 1.0)
        on_jumps = [
            replace(fixed_component(branch), bin_chances=evenly)
            for branch in period.branches[:_DETAILED_BRANCHES]
            if not branch.converged
        ]

        return StepSeeds(
            start=scaled(narrow, 1.0)
            + scaled(wide, _START_WIDE)
            + scaled(safeguards, _START_SAFEGUARDS)
            + scaled(on_jumps, _START_ON_JUMPS),
            kept=scaled(wide, 1.0)
            + scaled(safeguards, _KEPT_SAFEGUARDS)
            + scaled(self.slivers(stratum_of_bin).components, _KEPT_SLIVERS)
            + scaled(on_jumps, _KEPT_ON_JUMPS),
            broad=broad_components(period, bins.edges[0], anywhere),
        )
