"""Choose the states at which the real functions are called, to train and test their surrogates.

A surrogate must be accurate on the failure surface near the design points, since that decides pf.
Elsewhere it only has to know whether there is another way to fail. So there are two kinds of state:
those on the surrogates' failure surface, and those that explore.

Nothing here calls a real function. Wherever the limit state is evaluated, the surrogates answer.
"""

from dataclasses import replace

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.rays import ray_directions
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.period.exposure import centres, exposures
from tvreliab.period.search import SearchedPeriod
from tvreliab.surrogates.states import TimedStates, concatenated

# Every count of states trades calls of a costly function against the chance of missing something.
# Distances are in standard deviations of normal space.

# The first states
_MOST_AXES = 40  # up to this many random values, each is varied on its own, at two calls each
_AXIS_DISTANCE = 3  # a usual reliability index, so that the first fit spans what matters
_SCATTER = 1.5  # of the random states: wider than the variables themselves, to reach the tails
EXTRA_STATES = 6  # beyond one for each input, so that a linear trend can be fitted and judged
_EXTRA_STATES_WITHOUT_AXES = 30
_RANDOM_COMBINATIONS = 2  # of loads that are on; as many again have every load on

# States on the failure surface, in each round
TEST_STATES = 14  # drawn in proportion to the design points' shares of pf
_MINOR_STATES = 6  # drawn more evenly, since a design point that seems minor may not be
_MINOR_POWER = 0.25  # on the shares: one of 1e-4 is then drawn a tenth as often as the leader
_SURFACE_SCATTER = 1.15  # a little wider than the failures lie about a design point
_PROJECTION_STEPS = 5  # by Newton's method, each at most one unit long
_FOLLOWED_BRANCHES = 12  # through time; each costs a design-point search at every time
_FOLLOWED_TIMES = 12
_KNOTS_KEPT = 100  # a longer list of the times at which g changes is thinned to about this

# States that explore, in each round
_EXPLORING_COUNTS = (8, 24)  # one for each input, within these limits
_EXPLORING_DISTANCES = (3.0, 7.0)  # the limits of beta + 1; Phi(-7) is about 1e-12
_DISTANCE_WITHOUT_FAILURE = 6.0  # if the surrogates fail nowhere: far out, to find where g does
_EXPLORED_BRANCHES = 4  # whose combinations of loads are used, beside that with every load on

# The far states of the last check. At the distance hypot(beta, 3), the normal density is 1% of that
# at the design point. A second failure region that matters has grown wide there.
_FAR_OFFSET = 3.0
_FAR_FACTOR = 1.6  # times beta, at least: it finds a plane at beta from 50 degrees off its normal
_FARTHEST = 7.5  # Phi(-7.5) is 3e-14; further out, a solver may well break down for no gain
_FAR_DIRECTIONS_PER_AXIS = 3
_MOST_FAR_DIRECTIONS = 40

# The scan of a function of time
_SCAN_INTERVALS = 64  # so a dip that lasts 2% of the period is met
_SCAN_HALVINGS = 6  # of the first interval, where curing or a root of time changes fastest

# Brief stages. Both limits give a prime number of intervals, which keeps out of step with a season.
_STAGE_SEARCH_TIMES = (258, 4112)
_OFF_MEDIAN = 0.5  # the u at which time is varied; at zero, an effect of time could be switched off
_MOST_STAGES = 8  # each repeats all the first calls
_UNUSUAL = 0.6  # of an input's range: a steady trend stays within half of it from its median
_SIMILAR = 0.5  # of the range: inputs that are nearer than this belong to the same stage
_BRIEF = 0.2  # of the period. Random times fall into a longer stage often enough by themselves.
_STAGE_STRIDE = 3  # one in so many random times is moved into a brief stage


def varying_inputs(session: Session) -> int:
    """How many inputs of the external functions varied in the dry run."""
    samples = session.input_samples.values()
    return sum(int(np.count_nonzero(np.ptp(sample, axis=0) != 0)) for sample in samples)


def _inputs_over_time(problem: Problem, times: Array) -> Array:
    """(times, inputs): those inputs of the functions that depend on time, each over its range."""
    u = np.full((len(times), problem.size), _OFF_MEDIAN)
    program = problem.compiled.external_inputs.bind(problem.data)
    parts = program(*problem.inputs(u, times, problem.each_on))
    constant = np.zeros((len(times), 1))  # so that there is a column even if no input is known
    inputs = np.nan_to_num(np.hstack([constant, *(part.reshape(len(times), -1) for part in parts)]))
    return ratio(inputs, np.ptp(inputs, axis=0))


def _brief_stages(problem: Problem, start: float, end: float) -> Array:
    """A time within each short part of the period in which the functions' inputs are unusual.

    A lift or a repair may govern pf, and yet random times would miss it. We repeatedly take the
    time whose inputs are farthest from the median ones and from all that have been taken.
    """
    if not (end > start and problem.compiled.externals_age):
        return np.zeros(0)
    times = np.linspace(start, end, int(np.clip(problem.compiled.rows, *_STAGE_SEARCH_TIMES)))
    inputs = _inputs_over_time(problem, times)
    novelty = np.abs(inputs - np.median(inputs, axis=0)).max(axis=1)
    stages = []
    for _ in range(_MOST_STAGES):
        k = novelty.argmax()
        if novelty[k] < _UNUSUAL:
            break
        distances = np.abs(inputs - inputs[k]).max(axis=1)
        novelty = np.minimum(novelty, distances)
        if np.mean(distances < _SIMILAR) < _BRIEF:
            stages.append(times[k])
    return np.array(stages)


class ExperimentalDesign:
    """It proposes states of `problem` between the times `start` and `end`.

    Its methods take the `period` whose design points have been found on the present surrogates.
    """

    def __init__(self, problem: Problem, start: float, end: float, session: Session) -> None:
        self._problem = problem
        self._start = start
        self._end = end
        self._session = session
        self._rng = np.random.default_rng(0)  # so that a second analysis finds its calls cached
        self._stages = _brief_stages(problem, start, end)

    def _axes(self) -> Array:
        """The unit vectors of normal space as rows; or none, if there are too many."""
        size = self._problem.size
        return np.eye(size) if size <= _MOST_AXES else np.zeros((0, size))

    def _at_random_times(self, u: Array, combinations: Array) -> TimedStates:
        """The points `u`, each at a random time and with a random one of the `combinations`."""
        t = self._rng.uniform(self._start, self._end, len(u))
        if len(self._stages):
            t[::_STAGE_STRIDE] = self._rng.choice(self._stages, len(t[::_STAGE_STRIDE]))
        on = combinations[self._rng.integers(len(combinations), size=len(u))]
        return TimedStates(u, t, on)

    def _likely_combinations(self, period: SearchedPeriod) -> Array:
        leading = period.branches[:_EXPLORED_BRANCHES]
        return np.array([self._problem.each_on, *(branch.on for branch in leading)])

    def first_states(self) -> TimedStates:
        """Scattered states, and both ways along each axis; and all again in each brief stage.

        Those on the axes are at the end of the period, when a structure that ages is weakest.
        """
        each_on = self._problem.each_on
        some_on = each_on & (self._rng.random((_RANDOM_COMBINATIONS, len(each_on))) < 0.5)
        combinations = np.vstack([np.tile(each_on, (_RANDOM_COMBINATIONS, 1)), some_on])
        axes = _AXIS_DISTANCE * self._axes()
        extra = EXTRA_STATES if len(axes) else _EXTRA_STATES_WITHOUT_AXES
        count = varying_inputs(self._session) + extra

        u = _SCATTER * self._rng.standard_normal((count, self._problem.size))
        scattered = self._at_random_times(u, combinations)
        on_axes = self._at_random_times(np.vstack([axes, -axes]), each_on[None]).at_time(self._end)
        states = concatenated(scattered, on_axes)
        return concatenated(states, *(states.at_time(t) for t in self._stages))

    def _design_points(self, period: SearchedPeriod) -> tuple[list[Point], Array]:
        """Design points throughout the period, and the log of each one's rough part of pf.

        Where the functions themselves depend on time, the times are random, one in each interval
        between the period's knots. So no round tests the surrogates where the last one fitted them.
        """
        problem, branches = self._problem, period.branches
        if not period.span or problem.layout.stationary:
            return branches, exposures(branches, period.span).log_estimate

        times = np.linspace(self._start, self._end, _FOLLOWED_TIMES)
        widths = np.ones(len(times))  # of the interval that each time stands for, over the usual
        if problem.compiled.externals_age:
            edges = np.union1d(times, period.knots[:: 1 + len(period.knots) // _KNOTS_KEPT])
            times = self._rng.uniform(edges[:-1], edges[1:])
            widths = np.diff(edges) / period.span * _FOLLOWED_TIMES
        tracks = replace(period, branches=branches[:_FOLLOWED_BRANCHES]).follow(times)
        points = branches + [point for track in tracks for point in track]
        log_parts = exposures(points, period.span).log_estimate
        log_parts[len(branches) :] += np.tile(np.log(widths), len(tracks))
        return points, log_parts

    def _systematic_sample(self, log_weights: Array, count: int) -> Array:
        """(count,) indices, in proportion to the weights."""
        weights = np.exp(log_weights)
        levels = (np.arange(count) + self._rng.random()) / count * weights.sum()
        return np.cumsum(weights)[:-1].searchsorted(levels)

    def on_the_surface(self, period: SearchedPeriod) -> tuple[TimedStates, Array]:
        """States on the surrogates' failure surface, and the limit state (N,) that is zero at each.

        They are scattered about the design points, and then projected onto the surface. The first
        `TEST_STATES` follow the design points' shares of pf, so that a mean over them estimates an
        effect on pf.
        """
        problem = self._problem
        points, log_parts = self._design_points(period)
        middles = centres(points, np.full(len(points), period.span))
        log_shares = log_parts - log_parts.max()
        chosen = np.append(
            self._systematic_sample(log_shares, TEST_STATES),
            self._systematic_sample(_MINOR_POWER * log_shares, _MINOR_STATES),
        )
        t = np.array([points[i].t for i in chosen])
        on = np.array([points[i].on for i in chosen])
        mode = np.array([points[i].mode for i in chosen])
        noise = self._rng.standard_normal((len(chosen), problem.size))
        u = middles[chosen] + _SURFACE_SCATTER * noise

        for _ in range(_PROJECTION_STEPS):
            g, du, _ = problem.gradient(u, t, on, mode)
            direction, length = unit(du)
            u = u - np.nan_to_num(ratio(g, length)).clip(-1, 1)[:, None] * direction
        # A negative mode stands for the series system, whose margin is that of its lowest member.
        lowest = np.nan_to_num(problem.margins(u, t, on), nan=-np.inf).argmin(axis=1)
        return TimedStates(u, t, on), np.where(mode < 0, lowest, mode)

    def least_known(self, period: SearchedPeriod, called: Array) -> TimedStates:
        """States a little beyond the design points' distance, far from the points `called` before.

        Of many candidates on a sphere, we repeatedly take the one that is farthest from the origin,
        from the `called` points (N, size), and from those that have been taken.
        """
        leading, size = period.branches[0], self._problem.size
        distance = _DISTANCE_WITHOUT_FAILURE
        if period.design_points.points:
            distance = np.clip(abs(leading.beta) + 1, *_EXPLORING_DISTANCES)
        u = distance * ray_directions(size, leading.alpha, self._rng)
        known = np.vstack([np.zeros(size), called])
        squared_gaps = (dot(u, u)[:, None] - 2 * u @ known.T + dot(known, known)).min(axis=1)

        count = int(np.clip(varying_inputs(self._session), *_EXPLORING_COUNTS))
        chosen = []
        for _ in range(min(count, len(u))):
            farthest = u[squared_gaps.argmax()]
            chosen.append(farthest)
            squared_gaps = np.minimum(squared_gaps, norm(u - farthest) ** 2)
        return self._at_random_times(np.array(chosen), self._likely_combinations(period))

    def through_time(self, period: SearchedPeriod) -> TimedStates:
        """The leading design point at even times over the period, and closer ones at its start."""
        leading = period.branches[0]
        even = np.linspace(0, 1, _SCAN_INTERVALS + 1)
        early = 0.5 ** np.arange(1, _SCAN_HALVINGS + 1) / _SCAN_INTERVALS
        t = self._start + period.span * np.append(even, early)
        return TimedStates(np.tile(leading.u, (len(t), 1)), t, np.tile(leading.on, (len(t), 1)))

    def far_and_safe(self, period: SearchedPeriod) -> TimedStates:
        """States far out, both ways along the axes and random directions, that seem to be safe.

        The axes come first and opposite states are neighbours, in case the budget cuts them short.
        """
        beta, size = period.branches[0].beta, self._problem.size
        distance = min(max(np.hypot(beta, _FAR_OFFSET), _FAR_FACTOR * abs(beta)), _FARTHEST)
        count = min(_FAR_DIRECTIONS_PER_AXIS * size, _MOST_FAR_DIRECTIONS)
        random_directions, _ = unit(self._rng.standard_normal((count, size)))
        directions = np.vstack([self._axes(), random_directions])
        u = distance * np.vstack([directions, -directions])
        states = self._at_random_times(u, self._likely_combinations(period))

        in_pairs = np.arange(states.length).reshape(2, -1).T.ravel()
        safe = self._problem.g(*states) > 0
        return states.take(in_pairs[safe[in_pairs]])
