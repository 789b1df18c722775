"""Importance sampling of check points: when they are, of what kind, and in which state."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tvreliab.instant.adaptive import seed_at
from tvreliab.instant.points import Point
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import Array, dot, pick, ratio, unit
from tvreliab.numeric.mixture import Component, States, broad, scaled
from tvreliab.paths.histories import Anchors, Plan
from tvreliab.period.exposure import exposures, tilts
from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.base import Jumping
from tvreliab.processes.history import Role

_ROLES = np.array([Role.RENEWED, Role.RELEASED, Role.ABOUT_TO_RENEW, Role.ABOUT_TO_RELEASE])
_LEAST_EMPHASIS = 4.0  # below that, a clump is too short to matter
_MOST_EMPHASIS = 300.0  # above that, the other jumps would be drawn too seldom


def emphasis_for(period: SearchedPeriod) -> dict[int, float]:
    """On the renewals of each wave that is much slower than the other loads.

    While such a wave stays high, every jump of the others is a failed check point, and nearly all
    of those come after an earlier failure. Its own renewal is where such a clump begins.
    """
    lead, layout = period.branches[0], period.problem.layout
    rates = period.problem.rates(lead.u[None], lead.t).rate[0]
    jumps = rates[layout.jumping].sum()
    renewed = [i for i in layout.jumping if layout.processes[i].renews_independently]
    slow = [i for i in renewed if 0 < _LEAST_EMPHASIS * rates[i] < jumps]
    return {i: min(float(jumps / rates[i]), _MOST_EMPHASIS) for i in slow}


@dataclass(frozen=True)
class Slots:
    """The period cut into slots: its start, the cells between `edges`, and its end.

    The renewals of process i count `emphasis[i]` times in a history's M, and are drawn as anchors
    that much more often. Any such weights leave the estimate unbiased.
    """

    plan: Plan
    edges: Array
    emphasis: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, period: SearchedPeriod) -> "Slots":
        edges = period.curve_times[[0, -1]]
        if not period.problem.layout.stationary:
            edges = np.union1d(period.curve_times, period.knots[period.knots > edges[0]])
        return cls(plan, edges, {} if period.window is None else emphasis_for(period))

    @cached_property
    def low(self) -> Array:
        return np.concatenate([self.edges[:1], self.edges])

    @cached_property
    def width(self) -> Array:
        return np.concatenate([[0.0], np.diff(self.edges), [0.0]])

    @cached_property
    def bounds(self) -> Array:
        """Slot j has the fixed check times from bounds[j] up to bounds[j + 1]."""
        times = self.plan.fixed[0]
        first, *rest = np.searchsorted(times, self.edges)
        return np.array([first, first + 1, *rest, len(times)])

    def _intensities(self, u: Array, on: Array, t: Array) -> Array:
        """(N, processes, roles): how often a check point of each kind comes, in this state."""
        calendar = self.plan.calendar
        layout = calendar.problem.layout
        rates = calendar.problem.rates(u, calendar.middle_of(t))
        span = calendar.end - calendar.start
        table = np.zeros((len(u), len(layout.processes), len(_ROLES)))
        for process in layout.processes:
            if isinstance(process, Jumping):
                switches = on[:, process.switches]
                table[:, process.index] = process.check_point_rates(
                    rates.of(process), switches, span
                )
        table[:, :, 2:] *= self.plan.moving
        return table

    def measure(self, u: Array, on: Array, slot: Array) -> tuple[Array, Array]:
        """The number of fixed check points in each slot, and roughly that of the random ones."""
        middle = self.low[slot] + 0.5 * self.width[slot]
        random = self._intensities(u, on, middle).sum(axis=(1, 2)) * self.width[slot]
        return np.diff(self.bounds)[slot], random

    def anchors(self, states: States, rng: np.random.Generator) -> tuple[Anchors, Array, Array]:
        """A check point in each state's slot, and its emphasis over the density of its choice.

        The last is about the weight that its history will have: the chance of its combination,
        times the rate of its jump.
        """
        u, on, slot = states
        layout, count = self.plan.calendar.problem.layout, len(u)
        fixed, random = self.measure(u, on, slot)
        share = ratio(fixed, fixed + random, 1.0).clip(0.02, 0.98)
        share = np.where((self.width[slot] > 0) & bool(layout.jumping), share, 1.0)
        share = np.where(fixed > 0, share, 0.0)
        is_fixed, place = rng.random(count) < share, rng.random(count)
        index = np.minimum(self.bounds[slot] + (place * fixed).astype(int), self.bounds[-1] - 1)
        t = np.where(is_fixed, self.plan.fixed[0][index], self.low[slot] + place * self.width[slot])
        roles = np.zeros((count, len(layout.processes)), dtype=int)
        weight = np.where(is_fixed, ratio(fixed, share), 0.0)
        rows, expected = np.flatnonzero(~is_fixed), np.ones(count)
        if layout.switches:
            expected = self.plan.calendar.problem.rates(u, t).chance(on)
        if len(rows) and layout.processes:
            table = self._intensities(u[rows], on[rows], t[rows]).reshape(len(rows), -1)
            emphasis = np.ones((len(layout.processes), len(_ROLES)))
            emphasis[list(self.emphasis), 0] = list(self.emphasis.values())
            kind = pick(table * emphasis.ravel(), rng)
            roles[rows, kind // len(_ROLES)] = _ROLES[kind % len(_ROLES)]
            intensity = table[np.arange(len(rows)), kind]
            expected[rows] *= intensity / emphasis.ravel()[kind]
            chosen = intensity * (1 - share[rows])
            weight[rows] = ratio(self.width[slot[rows]] * (table @ emphasis.ravel()), chosen)
        return Anchors(t, u, on, roles), weight, expected


def centres(points: list[Point], spans: Array) -> Array:
    """The design points, each moved along its plane to the R that is critical for first passage."""
    r = exposures(points, spans).r
    alpha, beta = np.array([p.alpha for p in points]), np.array([p.beta for p in points])
    direction, length = unit(alpha[:, r.shape[1] :])
    left = np.maximum(beta - dot(r, alpha[:, : r.shape[1]]), 0.0)
    distance = np.minimum(left / np.maximum(length, 0.01), np.abs(beta) + 3)
    return np.hstack([r, distance[:, None] * direction + tilts(points)[:, r.shape[1] :]])


def _survivors(period: SearchedPeriod, slots: Array) -> list[Component]:
    """Where a service history was unlikely, only an R safer than the design point's gets by."""
    problem, lead, r_size = period.problem, period.branches[0], period.problem.layout.r_size
    r = -np.arange(6.0)[:, None] * unit(lead.alpha[:r_size])[0]

    def surface(v: Array, rows: Array) -> tuple[Array, Array]:
        g, du, _ = problem.gradient(np.hstack([r[rows], v]), lead.t, lead.on, lead.mode)
        return g, du[:, r_size:]

    inner = np.tile(lead.u[r_size:], (len(r), 1))
    if inner.size:
        solved = nearest_points(surface, inner, tolerance=1e-2, iterations=30)
        inner = solved.u * (solved.beta > 0)[:, None]
    return [Component.plain(1.0, u, lead.on, slots) for u in np.hstack([r, inner])]


def _strayed(branches: list[Point], tracks: list[list[Point]]) -> Array:
    """(branches, slots): where a track has gone over to another branch, whose own serves there."""
    strayed = np.zeros((len(tracks), len(tracks[0])), dtype=bool)
    own, on = np.array([b.alpha for b in branches]), np.array([b.on for b in branches])
    for k, track in enumerate(tracks):
        alpha = np.array([point.alpha for point in track])
        if len(slots := np.flatnonzero(alpha @ own[k] < 0.7)):
            likeness = alpha[slots] @ own.T * (on == on[k]).all(axis=1)
            for i, j, most in zip(
                slots, likeness.argmax(axis=1), likeness.max(axis=1), strict=True
            ):
                strayed[k, i] = most > 0.8 and tracks[j][i].alpha @ alpha[i] > 0.95
    return strayed


def _smeared(component: Component, slots: Slots, even: Array) -> Component:
    """Spread half over the times near its own, and half over all of them."""
    bins = np.searchsorted(np.linspace(slots.edges[0], slots.edges[-1], 51), slots.low)
    kernel = (1.0 + np.abs(np.arange(52)[:, None] - np.arange(52))) ** -2
    near = even * (kernel @ np.bincount(bins, component.slots, 52))[bins]
    return replace(component, slots=0.5 * (even + near / near.sum()))


def seeds(
    period: SearchedPeriod, slots: Slots
) -> tuple[list[Component], list[Component], list[Component]]:
    """Components for the answer itself, for the whole of its curve, and for anything missed."""
    layout, count = period.problem.layout, len(slots.low)
    every = np.arange(count)
    tracks = [[branch] * count for branch in period.branches]
    if not layout.stationary:
        # A slot may hold a step of g, so it is judged by the worse of its start and its middle.
        both = period.follow(np.concatenate([slots.low, slots.low + 0.5 * slots.width]))
        tracks = [[min(own[j::count], key=lambda p: p.beta) for j in every] for own in both]
    points = [point for track in tracks for point in track]
    u, on = np.array([p.u + p.tilt for p in points]), np.array([p.on for p in points])
    masses = np.log(sum(slots.measure(u, on, np.tile(every, len(tracks)))))
    masses = (masses + [p.log_probability for p in points]).reshape(len(tracks), count)
    masses += (period.exposure.log_estimate - period.exposure.log_upper)[:, None]
    masses -= period.discount * slots.low
    if "t" in layout.g_sources:
        masses[_strayed(period.branches, tracks)] = -np.inf
    masses = np.exp(masses - masses.max())
    so_far = np.maximum(np.cumsum(masses.sum(axis=0)), 1e-250)
    groups = []
    for k, (branch, track) in enumerate(zip(period.branches, tracks, strict=True)):
        shape, level = seed_at(branch, 1.0, curved=k < 12), np.zeros(count)
        if k < 8:
            beta = np.array([p.beta for p in track])
            level = np.minimum((beta - beta.min()) // 0.6, 50 if k < 3 else 6)
        for group in sorted(set(level[masses[k] > 0].tolist())):
            mass = masses[k] * (level == group)
            groups.append((track[int(mass.argmax())], shape, group, mass))
    spans = np.array(
        [period.span if group == 0 else p.t - period.start for p, _, group, _ in groups]
    )
    start: list[Component] = []
    curve: list[Component] = []
    middles = centres([point for point, *_ in groups], spans)
    for (_, shape, group, mass), centre in zip(groups, middles, strict=True):
        interest = (1 + group / 4) ** -4  # in probabilities far below the final one
        for own, weights in ((start, mass), (curve, interest * mass / so_far)):
            total = weights.sum()
            form = shape.axes, shape.scales, shape.rest, shape.on
            own.append(Component(total, centre, *form, weights / total))
    size = 1 / count + slots.width / period.span
    anywhere = 0.5 * size / size.sum() + 0.5 * masses.sum(axis=0) / masses.sum()
    explored = scaled([replace(c, slots=anywhere) for c in period.found.explored], 0.15)
    if "t" in layout.g_sources:  # the time at which a branch is dangerous may itself be random
        leading = sorted(start, key=lambda c: -c.weight)[:48]
        leading = [c for c in leading if c.weight > 1e-3 * leading[0].weight]
        explored += scaled([_smeared(c, slots, size / size.sum()) for c in leading], 0.15)
    if period.window is not None and period.exposure.log_estimate.max() > np.log(0.1):
        explored += scaled(_survivors(period, size / size.sum()), 1.0)
    on = period.problem.rates(np.zeros((1, layout.size)), period.start).explored()
    wide = broad(layout.size, abs(period.branches[0].beta), on, anywhere)
    return scaled(start, 1.0) + explored, scaled(curve, 1.0) + explored, wide
