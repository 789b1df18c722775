"""Find all the design points that matter, at given times and for every combination of loads.

A design point is a point of the surface g = 0 that is locally nearest to the origin of standard
normal space. There may be many, and missing one makes pf too low. A *descent* is a local search for
one from a given start; `descents.py` carries descents out, and this module chooses their starts.

Each *case*, which is a time and a combination of intermittent loads, has a surface of its own. g is
the least of its *modes*, the members of a series system. The mode `SYSTEM` means g itself. A
*branch* is what g becomes when one option of a maximum, switch or the like inside it is forced.

1. Descend from the origin on each mode of each case, and from the caller's hints.
2. Descend from the origin on each branch, and then on g itself from where that led.
3. In the weightiest cases, look further. Descend from opposite the known points, from beside
   saddles, and from random places. Cast rays from the origin, and descend from where they cross the
   surface *unexplained*, that is, short of the tangent plane of every known point.
4. Keep crossings that are still unexplained as unconverged points. They are no design points, but
   samplers can aim at them, and FORM can warn of them.
5. Drop the points that add almost nothing, and sort the rest by what they add.

The random numbers have a fixed seed, so the search is repeatable. It is thorough, but proves
nothing. Distances are in standard deviations. Where the origin itself fails, beta is negative, and
the search is for the nearest safe points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.cases import Case, CaseKey, cases_at
from tvreliab.instant.descents import Descents, Start
from tvreliab.instant.points import FLAT, Point
from tvreliab.instant.rays import PLANE_MARGIN, RAY_REACH, first_changes, ray_directions
from tvreliab.numeric.arrays import TINY, Array, norm, unit
from tvreliab.numeric.mixture import Component
from tvreliab.numeric.normal import FAR

# points -> the logs of an upper estimate, and of a best estimate, of what each adds to the answer
Weigh = Callable[[list[Point]], tuple[Array, Array]]

# Points are dropped while together they add less than this share of what the weightiest adds. It is
# a hundredth of the default rtol.
_NEGLIGIBLE = 2e-4
_RANKING_DIGITS = 6  # symmetric points differ by rounding, which must not decide their order

# Steps 1 and 2. Each mode costs a descent, so of very many only those nearest to failing get one.
_MOST_MODES = 300
_SAMPLES_TO_RANK_MODES = 100  # these give a margin's mean over its scatter to about a tenth
_SAMPLES_TO_RANK_BRANCHES = 40  # fewer, as each evaluates all the branches
_INTO_FAILURE = 1e-2  # past a branch's point, so that g takes that branch even where it jumps

# Step 3 costs hundreds of rays in each case, and more the more variables there are. So it has a
# budget of cases times variables, within these numbers of cases.
_CASES_TIMES_VARIABLES = 4000
_LEAST_CASES = 8
_MOST_CASES = 48
# With no point known, rays are tested at these distances: closely where beta usually lies, and then
# ever more widely, out to the least probability that a float holds.
_BLIND_RADII = (0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 13, 17, 23, 30, 37)
_STEPS_ON_A_RAY = 10  # otherwise. A failure region thinner than one step may be passed over.
# Each start costs one descent. These numbers trade that against the chance of missing a point.
_POINTS_WITH_FURTHER_STARTS = 4
_RANDOM_PAIRS = 6
_ROUNDS = 3
_CROSSINGS_IN_A_ROUND = 12  # times the number of the round, as each success suggests more to find
_USUAL_BETA = 3.0  # the distance of random starts where no point is known
# A start beside a saddle lies about 24 degrees round from it, and at about the same distance.
_SADDLE_RADIAL = 0.9
_SADDLE_SIDEWAYS = 0.4
# Crossings within about 20 degrees, or this near, would probably descend to the same point.
_DISTINCT_ANGLE = 0.35
_DISTINCT_DISTANCE = 0.3

# Step 4.
_MOST_UNCONVERGED = 8  # in a case; each becomes a component of a sampler's proposal
# A crossing within 45 degrees of a known point, and no nearer, is that point's surface bending
# round the origin. The slack covers the error of the crossing.
_SAME_REGION_COSINE = 0.7
_SAME_REGION_SLACK = 0.01
_SMOOTH_GAP = 0.02  # a larger |g| / |grad g| at a crossing shows that g jumps there
# How much further out than the nearest point a crossing is still kept. Where g is smooth, a descent
# from it has led to a known point, so it matters only if it is nearly as near.
_KEPT_IF_SMOOTH = 0.5
_KEPT_AT_A_JUMP = 1.5


@dataclass(frozen=True)
class DesignPointSet:
    """What a search has found.

    Attributes
    ----------
    points
        Those that matter, the weightiest first. They may include saddles and unconverged points;
        `Point.is_minimum` tells the true design points.
    blank
        The cases in which no surface was found: they seem to be safe everywhere, or nowhere.
    explored
        Normal densities over the failures that subset simulation met, if `exploration.py` ran it.
    searched
        Every point of each case, including the negligible, for a later search to go on from.
    """

    points: list[Point]
    blank: list[Case]
    explored: list[Component] = field(default_factory=list)
    searched: dict[CaseKey, list[Point]] = field(default_factory=dict)

    def combinations(self) -> Array:
        """(count, switches): every combination of loads that may matter, each once."""
        rows = [point.on for point in self.points] + [case.on for case in self.blank]
        return np.array(list({row.tobytes(): row for row in rows}.values()))


def at_an_instant(points: list[Point]) -> tuple[Array, Array]:
    """The `Weigh` of one instant: both estimates are the first-order probability."""
    logs = np.array([point.log_probability for point in points])
    return logs, logs


def find_design_points(
    problem: Problem,
    times: Array,
    weigh: Weigh = at_an_instant,
    hints: list[Point] | None = None,
    earlier: DesignPointSet | None = None,
    rough: bool = False,
) -> DesignPointSet:
    """Search at each of `times`, by the steps in the module's docstring.

    `weigh` ranks the points. Each of the `hints` is a further start, at every time, for its own
    combination of loads. A case that an `earlier` search has covered keeps its points, and gets
    step 3 again only if a hint adds one. `rough` points are just accurate enough to aim a sampler.
    """
    cases = cases_at(problem, times)
    if not problem.size:
        return DesignPointSet(points=[], blank=cases)
    covered = earlier.searched if earlier else {}
    new_cases = [case for case in cases if case.key not in covered]
    descents = Descents(problem, rough)
    descents.by_case = {key: list(points) for key, points in covered.items() if points}

    origin = np.zeros(problem.size)
    starts = [Start(case, mode, origin) for case in new_cases for mode in _modes(descents, case)]
    descents.descend(starts + _hinted_starts(hints or [], cases))
    _descend_from_branches(descents, [case for case in new_cases if case.safe])

    changed = [
        case
        for case in _weightiest_cases(descents, cases, weigh)
        if case.key not in covered or descents.points_of(case) != covered[case.key]
    ]
    _look_further(descents, changed)

    return DesignPointSet(
        points=_ranked(descents.all_points(), weigh),
        blank=[case for case in cases if not descents.points_of(case)],
        searched={case.key: descents.points_of(case) for case in cases},
    )


def _modes(descents: Descents, case: Case) -> list[int]:
    """The modes to descend on. Where the origin fails, only g itself tells where safety begins."""
    problem = descents.problem
    count = len(problem.layout.modes)
    if count == 1 or not case.safe:
        return [SYSTEM]
    if count <= _MOST_MODES:
        return list(range(count))
    u = descents.rng.standard_normal((_SAMPLES_TO_RANK_MODES, problem.size))
    return _nearest_to_failing(problem.margins(u, case.t, case.on)).tolist()


def _nearest_to_failing(margins: Array) -> Array:
    """The columns of sampled `margins` (N, modes) with the least mean over standard deviation."""
    return np.argsort(margins.mean(axis=0) / margins.std(axis=0))[:_MOST_MODES]


def _hinted_starts(hints: list[Point], cases: list[Case]) -> list[Start]:
    by_combination: dict[bytes, list[Case]] = {}
    for case in cases:
        by_combination.setdefault(case.on.tobytes(), []).append(case)
    return [
        Start(case, hint.mode, hint.u)
        for hint in hints
        for case in by_combination.get(hint.on.tobytes(), [])
    ]


def _descend_from_branches(descents: Descents, cases: list[Case]) -> None:
    """Step 2. A branch's point is only a lead, since g may not take that branch there."""
    problem = descents.problem
    leads: list[tuple[Case, Point]] = []
    with problem.branching() as branched:
        if cases and branched is not None:
            leads = _points_of_branches(descents, branched, cases)

    def just_beyond(point: Point) -> Array:
        return point.u + _INTO_FAILURE * point.alpha

    descents.descend(
        [Start(case, SYSTEM, just_beyond(lead)) for case, lead in leads if lead.corner is None]
    )
    for case, lead in leads:
        if lead.corner is not None:
            descents.descend_to_corner(Start(case, SYSTEM, lead.u))
        beyond = just_beyond(lead)[None]
        # No descent reaches a jump of g, but a ray through the lead finds it.
        if len(_unexplained(descents, case, beyond)):
            direction, distance = unit(beyond)
            g = partial(problem.g, t=case.t, on=case.on)
            _keep_unconverged(descents, case, first_changes(g, direction, distance))


def _points_of_branches(
    descents: Descents, branched: Problem, cases: list[Case]
) -> list[tuple[Case, Point]]:
    """Rough design points of the branches. `branched` has g's own modes, and then one for each."""
    of_branches = Descents(branched, rough=True, reference=descents)
    first_branch = len(descents.problem.layout.modes)
    u = of_branches.rng.standard_normal((_SAMPLES_TO_RANK_BRANCHES, branched.size))
    origin = np.zeros(branched.size)
    starts = []
    for case in cases:
        margins = branched.margins(u, case.t, case.on)
        # A branch that equals a mode or an earlier branch at every sample leads nowhere new.
        _, distinct = np.unique(np.nan_to_num(margins), axis=1, return_index=True)
        branches = np.sort(distinct[distinct >= first_branch])
        nearest = branches[_nearest_to_failing(margins[:, branches])]
        starts += [Start(case, mode, origin) for mode in nearest]
    of_branches.descend(starts)
    return [(case, point) for case in cases for point in of_branches.points_of(case)]


def _weightiest_cases(descents: Descents, cases: list[Case], weigh: Weigh) -> list[Case]:
    """The cases for step 3, in the order of their weightiest points.

    A case with no point may hide anything, so it ranks in the middle of the most that are taken. A
    case with only negligible points comes last. The likelier combination wins a tie.
    """
    ranks: dict[CaseKey, int] = {}
    for rank, point in enumerate(_ranked(descents.all_points(), weigh)):
        ranks.setdefault(point.case, rank)

    def priority(case: Case) -> tuple[float, float]:
        otherwise = np.inf if descents.points_of(case) else _MOST_CASES / 2
        return ranks.get(case.key, otherwise), -case.chance

    affordable = _CASES_TIMES_VARIABLES // descents.problem.size
    return sorted(cases, key=priority)[: max(_LEAST_CASES, min(_MOST_CASES, affordable))]


def _look_further(descents: Descents, cases: list[Case]) -> None:
    """Steps 3 and 4. The rays are cast once, and each round's new points explain more of them."""
    crossings = [(case, _ray_crossings(descents, case)) for case in cases]
    starts = [Start(case, SYSTEM, u) for case in cases for u in _further_starts(descents, case)]
    for round_number in range(1, _ROUNDS + 1):
        for case, u in crossings:
            unexplained = _unexplained(descents, case, u)
            chosen = _well_apart(unexplained, _CROSSINGS_IN_A_ROUND * round_number)
            starts += [Start(case, SYSTEM, crossing) for crossing in chosen]
        count_before = len(descents.all_points())
        descents.descend(starts)
        starts = []
        if len(descents.all_points()) == count_before:
            break
    for case, u in crossings:
        _keep_unconverged(descents, case, _unexplained(descents, case, u))


def _ray_crossings(descents: Descents, case: Case) -> Array:
    """(crossings, size): where rays first cross the surface, out to where it stops mattering."""
    problem = descents.problem
    nearest = min(descents.points_of(case), key=lambda point: abs(point.beta), default=None)
    radii: Array
    if nearest is None:
        favoured = np.zeros(problem.size)
        radii = np.array(_BLIND_RADII)
    else:
        favoured = nearest.alpha
        reach = min(np.hypot(nearest.beta, RAY_REACH), FAR)
        radii = np.linspace(0, reach, _STEPS_ON_A_RAY + 1)[1:]
    directions = ray_directions(problem.size, favoured, descents.rng)
    # The variables of a load that is off have no effect, so no ray spends its length on them.
    directions = unit(directions * problem.layout.active(case.on[None]))[0]

    def positive_on_the_side_of_the_origin(u: Array) -> Array:
        g = problem.g(u, case.t, case.on)
        if case.safe:
            return g
        return np.where(g > 0, -g, np.fmax(-g, TINY))  # zero and NaN are failure too

    return first_changes(positive_on_the_side_of_the_origin, directions, radii)


def _further_starts(descents: Descents, case: Case) -> list[Array]:
    """Places opposite the first points found, on both sides of their saddles, and at random."""
    points = descents.points_of(case)
    size = descents.problem.size
    radius = max(min((abs(point.beta) for point in points), default=_USUAL_BETA), 1.0)
    first_points = points[:_POINTS_WITH_FURTHER_STARTS]
    starts = [-point.u for point in first_points]
    for point in first_points:
        is_saddle = point.stiffness < -FLAT  # the least 1 + beta * curvature is negative
        if is_saddle:
            _, directions = point.principal  # in the order of rising curvature
            downhill = directions[0] if point.beta > 0 else directions[-1]
            sideways = _SADDLE_SIDEWAYS * radius * downhill
            starts += [_SADDLE_RADIAL * point.u + sideways, _SADDLE_RADIAL * point.u - sideways]
    if size > 1:
        z = descents.rng.standard_normal((_RANDOM_PAIRS, size))
        starts += list(radius * unit(np.vstack([z, -z]))[0])
    return starts


def _unexplained(descents: Descents, case: Case, u: Array) -> Array:
    """The rows of `u` that lie beyond no known point's tangent plane, the nearest first."""
    for point in descents.points_of(case):
        u = u[~point.explains(u, PLANE_MARGIN)]
    return u[np.argsort(norm(u))]


def _well_apart(u: Array, count: int) -> list[Array]:
    """Up to `count` rows of `u`, in order, skipping those close to one already taken."""
    chosen: list[Array] = []
    while len(u) and len(chosen) < count:
        chosen.append(u[0])
        too_close = max(_DISTINCT_DISTANCE, _DISTINCT_ANGLE * float(norm(u[0])))
        u = u[norm(u - u[0]) > too_close]
    return chosen


def _keep_unconverged(descents: Descents, case: Case, crossings: Array) -> None:
    """Step 4: keep failure that no design point accounts for, as where g jumps or is NaN.

    Such a point has no usable normal, so its alpha is the direction of its ray.
    """
    for u in _well_apart(crossings, _MOST_UNCONVERGED):
        direction, distance = unit(u)
        in_a_known_region = any(
            abs(point.beta) < distance + _SAME_REGION_SLACK
            and point.u @ direction > _SAME_REGION_COSINE * abs(point.beta)
            for point in descents.points_of(case)
        )
        g, gradient, _ = descents.problem.gradient(u[None], case.t, case.on)
        smooth = abs(g[0]) < _SMOOTH_GAP * unit(gradient[0])[1]
        reach = descents.nearest_distance(case) + (_KEPT_IF_SMOOTH if smooth else _KEPT_AT_A_JUMP)
        if not in_a_known_region and distance < reach:
            beta = case.side * float(distance)
            descents.keep(case, SYSTEM, u, case.side * direction, beta, converged=False)


def _ranked(points: list[Point], weigh: Weigh) -> list[Point]:
    """Step 5. Points are dropped by their upper estimates, and sorted by their best ones."""
    if not points:
        return []
    log_upper, log_estimate = weigh(points)
    lightest_first = np.argsort(log_upper, kind="stable")
    added_so_far = np.cumsum(np.exp(log_upper[lightest_first] - log_estimate.max()))
    kept = lightest_first[~(added_so_far < _NEGLIGIBLE)]  # a NaN drops nothing
    order = sorted(kept, key=lambda i: (-round(float(log_estimate[i]), _RANKING_DIGITS), i))
    return [points[i] for i in order]
