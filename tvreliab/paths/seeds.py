"""The first proposal for the anchors of a whole period, from its design points.

A proposal is a mixture. Each component is a normal density of u, with an on/off combination and a
chance for each bin of time. Each branch is followed through the bins, and first order says how much
of pf it gives in each: its mass there. Bins in which its beta is alike share a component.

These seeds only decide where the samples go. A poor seed costs precision, and causes no bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.instant.adaptive import seed_at
from tvreliab.instant.points import Point
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.mixture import Component, broad, scaled
from tvreliab.paths.anchors import TimeBins
from tvreliab.period.exposure import centres
from tvreliab.period.search import SearchedPeriod
from tvreliab.period.tracking import more_dangerous

BETA_IN_A_GROUP = 0.6  # a normal of unit scale serves design points this far apart

# Every component slows each sample a little, and a curvature costs a Hessian. So the detail goes to
# the weightiest branches: so many get their curvatures, several groups, and many groups.
_CURVED_BRANCHES, _GROUPED_BRANCHES, _FINELY_GROUPED_BRANCHES = 12, 8, 3
_LAST_GROUP, _LAST_FINE_GROUP = 6, 50  # the latter spans 30 of beta, which is all that can matter

# The curve's seeds lose interest in the times that lie far below the total, as (1 + group / 4)^-4.
# That leaves a sixteenth to a beta that is 2.4 above its least.
_INTEREST_GROUPS, _INTEREST_POWER = 4, -4
_LEAST_MASS = 1e-250  # keeps the mass so far a safe divisor

# Cosines between two alphas. A track has gone over to another branch where it has left its own
# direction, is near the other's, and all but coincides with the other's track.
_LEFT_ITS_OWN, _NEAR_ANOTHER, _ON_ITS_TRACK = 0.7, 0.8, 0.95

# The weights of the safeguards, beside one for the design points. They are small, since they waste
# their samples if first order is right, and large enough for a pilot to notice if it is not.
_EXPLORED_WEIGHT = 0.15
_SMEARED_WEIGHT = 0.15
_MOST_SMEARED, _LEAST_SMEARED_SHARE = 48, 1e-3  # components, and their weight over the largest
_SMEARING_EDGES = 51  # of equal stretches of the period: nearness in time is counted in those

_UNLIKELY_SURVIVAL = 0.1  # a first-order pf from which survival shifts R enough to need seeds
_SURVIVOR_DISTANCES = np.arange(6.0)  # of R towards safety, one standard deviation apart
_SURVIVOR_TOLERANCE, _SURVIVOR_ITERATIONS = 1e-2, 30  # a seed of unit scale needs no more


class PeriodSeeds(NamedTuple):
    for_total: list[Component]  # in proportion to what each adds to pf; the fit starts from them
    for_curve: list[Component]  # in proportion to what each adds to the curve at its own time
    broad: list[Component]  # the prior and a stretched prior, for anything that was missed


class _Group(NamedTuple):
    """The bins in which one branch's beta is alike. Group 0 has its lowest beta."""

    number: float
    point: Point  # the design point of the bin with the most mass
    shape: Component
    masses: Array  # (bins,), zero outside the group


def _tracks_through_bins(period: SearchedPeriod, bins: TimeBins) -> list[list[Point]]:
    """For each branch, its design point in each bin."""
    count = len(bins)
    if period.problem.layout.stationary:
        return [[branch] * count for branch in period.branches]
    # A bin may hold a step of g, so it is judged by the worse of its start and its middle.
    tracks = period.follow(np.concatenate([bins.low, bins.middles]))
    return [more_dangerous(track[:count], track[count:]) for track in tracks]


def _on_another_branch(branches: list[Point], tracks: list[list[Point]]) -> Array:
    """(branches, bins): where a track has gone over to another branch, and would count twice."""
    gone_over = np.zeros((len(tracks), len(tracks[0])), dtype=bool)
    branch_alphas = np.array([branch.alpha for branch in branches])
    combinations = np.array([branch.on for branch in branches])
    for k, track in enumerate(tracks):
        alphas = np.array([point.alpha for point in track])
        departed = np.flatnonzero(alphas @ branch_alphas[k] < _LEFT_ITS_OWN)
        if not len(departed):
            continue
        same_combination = (combinations == combinations[k]).all(axis=1)
        cosines = np.where(same_combination, alphas[departed] @ branch_alphas.T, 0.0)
        for j, to_branches in zip(departed, cosines, strict=True):
            other = to_branches.argmax()
            if to_branches[other] > _NEAR_ANOTHER:
                gone_over[k, j] = tracks[other][j].alpha @ alphas[j] > _ON_ITS_TRACK
    return gone_over


def _masses(period: SearchedPeriod, bins: TimeBins, tracks: list[list[Point]]) -> Array:
    """(branches, bins): about what the anchors of each add to pf, over the largest.

    That is the number of check points, times the chance that one has failed, times 1 / M. The
    branch's fair estimate of pf over its high one, which counts every failed point, stands
    for 1 / M.
    """
    points = [point for track in tracks for point in track]
    u = np.array([point.u + point.tilt for point in points])
    on = np.array([point.on for point in points])
    fixed, at_jumps = bins.check_point_counts(u, on, np.tile(np.arange(len(bins)), len(tracks)))
    log_failed_points = np.log(fixed + at_jumps) + [point.log_probability for point in points]

    log_masses = log_failed_points.reshape(len(tracks), len(bins))
    log_masses += (period.exposure.log_estimate - period.exposure.log_upper)[:, None]
    log_masses -= period.discount * bins.low
    if "t" in period.problem.layout.g_sources:
        log_masses[_on_another_branch(period.branches, tracks)] = -np.inf
    return np.asarray(np.exp(log_masses - log_masses.max()))


def _groups(branches: list[Point], tracks: list[list[Point]], masses: Array) -> list[_Group]:
    """Cut each track into groups of bins, by how far its beta lies above its least."""
    groups = []
    for rank, (branch, track) in enumerate(zip(branches, tracks, strict=True)):
        shape = seed_at(branch, 1.0, curved=rank < _CURVED_BRANCHES)
        group_of_bin = np.zeros(len(track))
        if rank < _GROUPED_BRANCHES:
            beta = np.array([point.beta for point in track])
            last_group = _LAST_FINE_GROUP if rank < _FINELY_GROUPED_BRANCHES else _LAST_GROUP
            group_of_bin = np.minimum((beta - beta.min()) // BETA_IN_A_GROUP, last_group)
        for number in sorted(set(group_of_bin[masses[rank] > 0].tolist())):
            in_group = np.where(group_of_bin == number, masses[rank], 0.0)
            groups.append(_Group(number, track[int(in_group.argmax())], shape, in_group))
    return groups


def _component(group: _Group, centre: Array, bin_weights: Array) -> Component:
    total = bin_weights.sum()
    return replace(group.shape, weight=total, mean=centre, bin_chances=bin_weights / total)


def _smeared(component: Component, bins: TimeBins, even: Array) -> Component:
    """With half of its chance on the times near its own, and half spread as `even` (bins,) is."""
    stretch = np.searchsorted(np.linspace(bins.edges[0], bins.edges[-1], _SMEARING_EDGES), bins.low)
    stretches = np.arange(_SMEARING_EDGES + 1)
    nearness = (1.0 + np.abs(stretches[:, None] - stretches)) ** -2
    near = even * (nearness @ np.bincount(stretch, component.bin_chances, len(stretches)))[stretch]
    return replace(component, bin_chances=0.5 * (even + near / near.sum()))


def _for_survivors(period: SearchedPeriod, bin_chances: Array) -> list[Component]:
    """Components at ever safer values of R, each with the design point of the loads for that R.

    Where a service history was unlikely, only an R safer than the design point's gets through it.
    """
    problem, lead, r_size = period.problem, period.branches[0], period.problem.layout.r_size
    r = -_SURVIVOR_DISTANCES[:, None] * unit(lead.alpha[:r_size])[0]

    def surface(loads: Array, rows: Array) -> tuple[Array, Array]:
        gradient = problem.gradient(np.hstack([r[rows], loads]), lead.t, lead.on, lead.mode)
        return gradient.g, gradient.du[:, r_size:]

    loads = np.tile(lead.u[r_size:], (len(r), 1))
    if loads.size:
        solved = nearest_points(
            surface, loads, tolerance=_SURVIVOR_TOLERANCE, iterations=_SURVIVOR_ITERATIONS
        )
        loads = np.where((solved.beta > 0)[:, None], solved.u, 0.0)
    return [Component.plain(1.0, u, lead.on, bin_chances) for u in np.hstack([r, loads])]


def broad_components(period: SearchedPeriod, t: float, bin_chances: Array) -> list[Component]:
    """Components that reach every state, with each combination that is likely at the time `t`."""
    size = period.problem.size
    on = period.problem.rates(np.zeros((1, size)), t).explored()
    return broad(size, abs(period.branches[0].beta), on, bin_chances)


def period_seeds(period: SearchedPeriod, bins: TimeBins) -> PeriodSeeds:
    """Components for pf itself, for the whole of its curve, and for anything missed."""
    tracks = _tracks_through_bins(period, bins)
    masses = _masses(period, bins, tracks)
    groups = _groups(period.branches, tracks, masses)

    # The critical R depends on how long the loads have acted. A group other than the worst matters
    # for the curve at its own time, and so has had only the time until then.
    spans = [period.span if g.number == 0 else g.point.t - period.start for g in groups]
    group_centres = centres([group.point for group in groups], np.array(spans))
    mass_so_far = np.maximum(np.cumsum(masses.sum(axis=0)), _LEAST_MASS)
    for_total, for_curve = [], []
    for group, centre in zip(groups, group_centres, strict=True):
        interest = (1 + group.number / _INTEREST_GROUPS) ** _INTEREST_POWER
        for_total.append(_component(group, centre, group.masses))
        for_curve.append(_component(group, centre, interest * group.masses / mass_so_far))

    # `even` gives half to the bins alike, and half by their widths, so that none goes without.
    even = 1 / len(bins) + bins.width / period.span
    even /= even.sum()
    anywhere = 0.5 * even + 0.5 * masses.sum(axis=0) / masses.sum()
    explored = [
        replace(component, bin_chances=anywhere) for component in period.design_points.explored
    ]
    safeguards = scaled(explored, _EXPLORED_WEIGHT)
    if "t" in period.problem.layout.g_sources:
        # The time at which a branch is dangerous may itself be random.
        leading = sorted(for_total, key=lambda component: -component.weight)[:_MOST_SMEARED]
        leading = [c for c in leading if c.weight > _LEAST_SMEARED_SHARE * leading[0].weight]
        safeguards += scaled([_smeared(c, bins, even) for c in leading], _SMEARED_WEIGHT)
    log_pf = period.exposure.log_estimate.max()
    if period.window is not None and log_pf > np.log(_UNLIKELY_SURVIVAL):
        safeguards += scaled(_for_survivors(period, even), 1.0)

    return PeriodSeeds(
        for_total=scaled(for_total, 1.0) + safeguards,
        for_curve=scaled(for_curve, 1.0) + safeguards,
        broad=broad_components(period, period.start, anywhere),
    )
