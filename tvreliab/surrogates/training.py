"""Teach surrogates of the external functions, where failure is decided.

Each round finds the design points of the surrogates, and calls the real functions on the failure
surface around them and in the directions that are least known. Those calls first test the
surrogates, and then improve them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.calls.session import BudgetError, Session
from tvreliab.calls.surrogate import fitted
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.rays import ray_directions
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array, dot, failing, norm, ratio, unit
from tvreliab.numeric.mixture import Component
from tvreliab.numeric.normal import hazard
from tvreliab.paths.anchors import centres
from tvreliab.period.exposure import exposures
from tvreliab.period.search import SearchedPeriod, search_period

_TESTED, _SIDE = 14, 6  # states in a round: where most of pf comes from, and where little does
_AXES = 40  # up to this many random values, each is first varied on its own
_SCAN = 64  # intervals of the period, at which a function of time is called
_OUTLIER = 10  # times the size that nine results in ten stay below
_PLAIN_FITS = 2  # rounds before outliers are left out: at first, they may be the only failures
_RECENT = 3  # rounds whose worst error stands for failed surrogates: one alone may be lucky


class Fit(NamedTuple):
    """The relative `error` of pf that the last tests showed, and whether they were passed.

    `unexplained` are where the real functions fail and the surrogates do not.
    """

    error: float
    trusted: bool
    unexplained: list[Component]


class States(NamedTuple):
    """Points at which to evaluate g, and the limit state that each one is meant for."""

    u: Array
    t: Array
    on: Array
    mode: Array

    def take(self, rows: Array | slice) -> "States":
        return States(*(x[rows] for x in self))


def _joined(*parts: States) -> States:
    return States(*map(np.concatenate, zip(*parts, strict=True)))


def usual_spread(problem: Problem, t: float) -> Array:
    """(modes,): about two standard deviations of each margin, whatever its outliers."""
    u = np.random.default_rng(0).standard_normal((200, problem.size))
    usual = np.nan_to_num(problem.margins(u, t, problem.each_on))
    return np.asarray(np.ptp(np.quantile(usual, [0.16, 0.84], axis=0), axis=0))


def _outliers(values: Array) -> Array:
    """Which results are huge, as at a collapse or a pole. One of them spoils a fit everywhere."""
    usual = np.quantile(np.abs(values), 0.9, axis=0)
    huge = ((np.abs(values) > _OUTLIER * usual) & (usual > 0)).any(axis=1)
    # With many results to a call, most calls can hold one that is huge for its kind.
    return np.asarray(huge & (huge.mean() < 0.5))


def _brief_stages(problem: Problem, start: float, end: float) -> Array:
    """A time within each short part of the period in which the functions' inputs are unusual."""
    if not (end > start and problem.compiled.externals_age):
        return np.zeros(0)
    times = np.linspace(start, end, min(4112, max(problem.compiled.rows, 258)))
    u = np.full((len(times), problem.size), 0.5)
    parts = problem.compiled.external_inputs.bind(problem.data)(
        *problem.inputs(u, times, problem.each_on)
    )
    x = np.nan_to_num(np.hstack([0 * times[:, None], *(p.reshape(len(times), -1) for p in parts)]))
    x = ratio(x, np.ptp(x, axis=0))
    gaps, chosen = np.abs(x - np.median(x, axis=0)).max(axis=1), list[float]()
    for _ in range(8):
        if gaps[k := gaps.argmax()] < 0.6:
            break
        gaps = np.minimum(gaps, own := np.abs(x - x[k]).max(axis=1))
        if np.mean(own < 0.5) < 0.2:
            chosen.append(times[k])
    return np.array(chosen)


class _Teacher:
    def __init__(
        self, problem: Problem, start: float, end: float, session: Session, most: float
    ) -> None:
        self.problem, self.start, self.end = problem, start, end
        self.session, self.most = session, most
        self.rng = np.random.default_rng(0)  # so that a second analysis finds its calls cached
        self.stages = _brief_stages(problem, start, end)
        self.log: list[tuple[States, Array]] = []  # what was called, and its real margins

    def _inputs(self) -> int:
        """How many inputs of the functions vary."""
        tables = self.session.typical.values()
        return sum(int((~(np.ptp(rows, axis=0) == 0)).sum()) for rows in tables)

    def _anywhere(self, u: Array, on: Array) -> States:
        """At random times, with one of the combinations `on` each."""
        t = self.rng.uniform(self.start, self.end, len(u))
        if len(self.stages):
            t[::3] = self.rng.choice(self.stages, len(t[::3]))
        return States(u, t, on[self.rng.integers(len(on), size=len(u))], np.zeros(len(u), int))

    def called(self, states: States) -> Array:
        """The real margins at as many of the states as the budget allows."""
        sites = max(len(self.session.typical), 1)
        margins = [np.zeros((0, len(self.problem.layout.modes)))]
        done = 0
        while count := int(
            min(len(states.u) - done, max(self.most - self.session.calls - sites, 0) // sites)
        ):
            with self.session.exactly():
                try:
                    margins.append(
                        self.problem.margins(*(x[done : done + count] for x in states[:3]))
                    )
                except BudgetError:  # a function that the graph uses more than once
                    self.most = 0
                    break
            done += count
        self.log.append((states.take(slice(done)), np.vstack(margins)))
        return self.log[-1][1]

    def refit(self, robust: bool = False) -> None:
        """A `robust` fit leaves out the outliers. They must still be explained in the end."""
        for site, seen in self.session.seen.items():
            rows = np.array([np.frombuffer(key) for key in seen])
            values = np.array(list(seen.values()))
            finite = np.isfinite(values).all(axis=1)
            if not finite.any():
                raise ModelError(
                    f"{site.function.name} gave NaN or infinity wherever it was called."
                )
            rows, values = rows[finite], values[finite]
            kept = ~_outliers(values) if robust else np.ones(len(rows), dtype=bool)
            self.session.surrogates[site] = fitted(rows[kept], values[kept])

    def begin(self) -> None:
        problem, size = self.problem, self.problem.size
        problem.dry_run(self.start, self.end)
        if self.most < (least := min(self._inputs(), size + 1) + 6):
            raise BudgetError(f"max_evaluations must allow at least {least} calls for this model.")
        refuse_undefined_median(problem, np.unique([self.start, self.end]))
        axes = 3 * np.eye(size)[: size * (size <= _AXES)]
        count = self._inputs() + (6 if len(axes) else 30)
        on = np.vstack(
            [problem.each_on, problem.each_on, self.rng.random((2, len(problem.all_on))) < 0.5]
        )
        scattered = self._anywhere(
            1.5 * self.rng.standard_normal((count, size)), on & problem.each_on
        )
        along = self._anywhere(np.vstack([axes, -axes]), on[:1])
        first = _joined(scattered, along._replace(t=0 * along.t + self.end))
        self.called(_joined(first, *(first._replace(t=0 * first.t + t) for t in self.stages)))
        self.refit()

    def _on_the_surface(self, period: SearchedPeriod) -> States:
        """About the design points: by their shares of pf, and then more evenly."""
        points: list[Point] = list(period.branches)
        widths = np.zeros(0)
        if period.span and not self.problem.layout.stationary:
            times = np.linspace(self.start, self.end, 12)
            if self.problem.compiled.externals_age:
                edges = np.union1d(times, period.knots[:: 1 + len(period.knots) // 100])
                times = self.rng.uniform(edges[:-1], edges[1:])
                widths = np.diff(edges) / period.span * 12
            tracks = replace(period, branches=period.branches[:12]).follow(times)
            points += [point for track in tracks for point in track]
        logs = exposures(points, period.span).log_estimate
        if len(widths):
            logs[len(period.branches) :] += np.tile(np.log(widths), len(tracks))
        middles = centres(points, np.full(len(points), period.span))
        chosen = []
        for power, count in ((1.0, _TESTED), (0.25, _SIDE)):
            shares = np.exp(power * (logs - logs.max()))
            levels = (np.arange(count) + self.rng.random()) / count * shares.sum()
            chosen += list(np.cumsum(shares)[:-1].searchsorted(levels))
        t, on, mode = (
            np.array([getattr(points[i], n) for i in chosen]) for n in ("t", "on", "mode")
        )
        u = middles[chosen] + 1.15 * self.rng.standard_normal((len(chosen), self.problem.size))
        for _ in range(5):
            g, du, _ = self.problem.gradient(u, t, on, mode)
            way, length = unit(du)
            u = u - np.nan_to_num(ratio(g, length)).clip(-1, 1)[:, None] * way
        lowest = np.nan_to_num(self.problem.margins(u, t, on), nan=-np.inf).argmin(axis=1)
        return States(u, t, on, np.where(mode < 0, lowest, mode))

    def _unknown(self, period: SearchedPeriod) -> States:
        """A little beyond the design points' distance, as far as can be from all earlier calls."""
        lead, size = period.branches[0], self.problem.size
        reach = np.clip(abs(lead.beta) + 1, 3.0, 7.0) if period.found.points else 6.0
        u = reach * ray_directions(size, lead.alpha, self.rng)
        known = np.vstack([np.zeros(size), *(states.u for states, _ in self.log)])
        gaps = (dot(u, u)[:, None] - 2 * u @ known.T + dot(known, known)).min(axis=1)
        chosen = []
        for _ in range(min(max(8, self._inputs()), 24, len(u))):
            chosen.append(u[gaps.argmax()])
            gaps = np.minimum(gaps, norm(u - chosen[-1]) ** 2)
        return self._anywhere(np.array(chosen), self._combinations(period))

    def _combinations(self, period: SearchedPeriod) -> Array:
        return np.array([self.problem.each_on, *(branch.on for branch in period.branches[:4])])

    def scan(self, period: SearchedPeriod) -> None:
        """Call at the design point through the period, and closely at its start."""
        lead = period.branches[0]
        shares = np.append(np.linspace(0, 1, _SCAN + 1), 0.5 ** np.arange(1, 7) / _SCAN)
        u, on, mode = (np.repeat([x], len(shares), axis=0) for x in (lead.u, lead.on, 0))
        self.called(States(u, self.start + period.span * shares, on, mode))

    def probe(self, period: SearchedPeriod) -> None:
        """Call far out where the surrogates see no failure: a second way to fail is wide there."""
        lead, size = period.branches[0], self.problem.size
        reach = np.clip(max(np.hypot(lead.beta, 3.0), 1.6 * abs(lead.beta)), 0.0, 7.5)
        axes = np.eye(size)[: size * (size <= _AXES)]
        ways = np.vstack([axes, unit(self.rng.standard_normal((min(3 * size, 40), size)))[0]])
        states = self._anywhere(reach * np.vstack([ways, -ways]), self._combinations(period))
        order = np.argsort(np.tile(np.arange(len(ways)), 2), kind="stable")  # the axes first
        safe = self.problem.g(*states[:3]) > 0
        self.called(states.take(order[safe[order]]))

    def _surprises(self, said: Array, real: Array) -> Array:
        """Which states are much nearer to failure than the surrogates say."""
        slack = 0.125 * usual_spread(self.problem, self.end)
        return np.asarray((said > 0) & ~(said - real <= 0.5 * said + slack))

    def unexplained(self) -> States:
        """Of all the calls so far, those that failed where the surrogates are clearly safe."""
        states = _joined(*(own for own, _ in self.log))
        said, real = self.problem.margins(*states[:3]), np.vstack([own for _, own in self.log])
        missed = (self._surprises(said, real) & ~(real > 0)).any(axis=1) & (said > 0).all(axis=1)
        return states.take(np.flatnonzero(missed))

    def leads(self) -> list[Component]:
        """The nearest of those, each moved towards the origin as far as it keeps failing."""
        states = self.unexplained()
        states = states.take(np.argsort(norm(states.u))[:6])
        reach = np.ones((len(states.u), 1))
        for step in 0.5 ** np.arange(1, 5):
            real = self.called(states._replace(u=(reach - step) * states.u))
            reach[: len(real)] -= step * failing(real)[:, None]
        pairs = zip(reach * states.u, states.on, strict=True)
        return [Component.plain(1.0, u, on) for u, on in pairs]

    def test(self, period: SearchedPeriod) -> tuple[Array, bool]:
        """The relative changes of pf that the tests suggest, and whether none was a surprise."""
        problem = self.problem
        states = _joined(self._on_the_surface(period), self._unknown(period))
        said, real = problem.margins(*states[:3]), self.called(states)
        if len(real) < _TESTED // 2:
            return np.zeros(0), False
        u, t, on, mode = (x[: min(_TESTED, len(real))] for x in states)
        way, length = unit(-problem.gradient(u, t, on, mode).du)
        shift = (said[: len(real)] - real)[np.arange(len(u)), mode] / length
        changes = np.nan_to_num(shift * hazard(dot(u, way).clip(-3, 10)), nan=1.0).clip(-3, 3)
        surprises = self._surprises(said[: len(real)], real)
        calm = len(real) == len(states.u) and bool(period.found.points) and not surprises.any()
        return changes, calm


def _error(changes: Array) -> float:
    if not len(changes):
        return np.inf
    effects = np.expm1(changes)
    return float(np.hypot(effects.mean(), 2 * effects.std() / np.sqrt(len(effects))))


def learn(
    problem: Problem,
    start: float,
    end: float,
    session: Session,
    tolerance: float,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Fit:
    """Set the session's surrogates. They are trusted once two rounds in a row have tested well."""
    budget = session.budget
    teacher = _Teacher(problem, start, end, session, budget)
    teacher.begin()
    teacher.most = min(
        budget, max(0.4 * budget, 400), 500 + min(3 * session.calls, 500 + session.calls)
    )
    last, was_calm, error = np.zeros(0), False, np.inf
    errors: list[float] = []
    scanned, probed = not (end > start and problem.compiled.externals_age), False
    for _ in range(40):
        before, period = session.calls, search_period(problem, start, end)
        if not scanned and period.found.points:
            teacher.scan(period)
            teacher.refit()
            scanned, period = True, search_period(problem, start, end)
        changes, calm = teacher.test(period)
        if len(changes):
            error = _error(changes)
        if calm and was_calm and (both := _error(np.append(last, changes))) < tolerance:
            if not probed:
                teacher.probe(period)
                probed = True
            if calm := not len(teacher.unexplained().u):
                return Fit(max(both, error), True, [])
        errors.append(error)
        stuck = len(errors) > 6 and min(errors[-4:]) > max(5 * tolerance, 0.6 * min(errors[:-4]))
        if stuck or (session.calls == before and not calm):
            break
        teacher.refit(robust=len(errors) >= _PLAIN_FITS)
        last, was_calm = changes, calm
        progress(session.calls / teacher.most)
    teacher.most = min(budget, session.calls + 100)
    if not probed:
        teacher.probe(period)
    leads = teacher.leads()
    error = max(errors[-_RECENT:], default=error)
    return Fit(max(error, 1.0) if leads else error, False, leads)
