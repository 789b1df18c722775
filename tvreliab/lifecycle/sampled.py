"""A model's life from sampled histories, over stages that double in length.

While few fail, a stage is cut into strata over each of which the cdf grows by a like factor, and
each is found by path sampling. Once many do, free histories serve. It ends when nothing is left,
when nothing can fail any more, or when histories have grown too long.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.changes import MOST_STAGES, Changes
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.hazards import ALL_FAILED, Hazards, Marks
from tvreliab.lifecycle.horizon import is_over_by
from tvreliab.numeric.arrays import Array, ratio, subdivided
from tvreliab.paths.free import FreeBlock, prior_of_r
from tvreliab.paths.grid import first_plan, obstacle, points_in
from tvreliab.paths.histories import Plan
from tvreliab.paths.step_fitting import grid_density, plan_for, prepared_block
from tvreliab.paths.step_seeds import Outlook
from tvreliab.paths.steps import StepSlots
from tvreliab.paths.strata import (
    ANY_ERROR,
    Stratum,
    doubts_of,
    sample_roughly,
    sample_strata,
    strata_of,
)
from tvreliab.period.knots import SCAN
from tvreliab.period.scenario import Scenario, Window, scenario

Ending = Literal["over", "never", "too long", "cut short"]

LONGEST = 25_000  # check points in a history of a life that ends by then
_SHORT = 1500  # and of one that the formula must finish anyway
_MANY = 0.12  # the share that has failed, from which free histories are the cheaper
_GROWTH = 1.0  # of the log of the cdf, over a stratum
_STEEP = 8.0  # times the cdf before it: a stratum with more than that is cut
_NARROWEST, _MOST_CUTS = 1e-4, 30  # the least share of its stage that it then has; cuts in a stage
_STRATA_IN_A_BLOCK = 6
_BINS, _FREE_BINS = 12, 120  # times of the table in a stratum, and in a stage of free histories
_MOST_REDRAWS, _MOST_CORNERS = 2000, 24  # in a stage, that get times of their own
_USUAL = 3e-7  # a cdf above which values are asked for most
_FAR_TAIL = 1e-8  # a cdf below which twice the error is allowed
_OF_A_STRATUM = 2.0  # its own relative error, over rtol: that sets the noise of the pdf
RTOL = 0.04
_WORK = 5e6  # evaluations that a stratum may spend on getting below that error
_MOST_WORK = 4e7  # and on reaching it
_SHARPEST = 0.4  # of its allowed error
_LEVELS = np.array([0.2, 0.5, 0.9, 1.4, 2.0, 2.8, 3.8, 5.0, 6.5])  # of hazard, for its slope
_LAST_FEW = 15
_PILOT = 200  # free histories that show when a stage's failures come
_THIN = 1e-3  # what may be left for the last hazard, if it adds little to the mean square
_SUDDEN = 2000.0  # a hazard, times the age, that ends a table whose rest does not matter
_TAIL = 0.1  # the share that is left, below which a stage is in the upper tail
_NEGLIGIBLE = 1e-4  # of the mean square life: what may be left at the end of the table


@dataclass
class SampledLife:
    """From `today` on, in the time of a problem whose service history begins at zero.

    `alive` is the probability of having survived to `today`.
    """

    problem: Problem
    today: float
    alive: Estimate
    run: Run
    hazards: Hazards = field(default_factory=lambda: Hazards(*np.zeros((4, 0))))
    ending: Ending = "cut short"
    doubts: list[str] = field(default_factory=list)
    scenes: list[Scenario] = field(default_factory=list)
    _strata: list[Stratum] = field(default_factory=list)
    _edges: list[float] = field(default_factory=list)
    _corners: list[float] = field(default_factory=list)
    _knots: Array = field(default_factory=lambda: np.zeros(0))
    _density: float = 0.0
    _first_order_excess: float = 1.0  # over the samples, in the last stage

    @property
    def end(self) -> float:
        return float(self.hazards.times[-1]) if len(self.hazards.times) else self.today

    @property
    def left(self) -> float:
        return float(np.exp(-self.hazards.steps.sum()))

    @property
    def failed(self) -> float:
        return float(-np.expm1(-self.hazards.steps.sum()))

    @property
    def time_to_vanish(self) -> float:
        """In the upper tail: how long until a thousandth of what is left remains."""
        hazard = self.hazards.last_hazard()
        return 7 / hazard if self.left < _TAIL and hazard > 0 else np.inf

    def _plan(self, scene: Scenario, steps: Array) -> Plan:
        window = Window(self.today, self.today) if self.today else None
        history = replace(scene, start=0.0, window=window)
        return plan_for(history, steps, self._knots, self._density)

    def _table_times(self, plan: Plan, times: Array) -> Array:
        """With the model's knots, and both sides of each redraw."""
        redraws, knots = plan.calendar.redraw_times, self._knots
        redraws = redraws[redraws >= times[0] - plan.instant]
        redraws = redraws[: _MOST_REDRAWS * (len(redraws) <= _MOST_REDRAWS)]
        more = np.concatenate([knots[knots > times[0]][:: 1 + len(knots) // 1000], redraws])
        more = np.union1d(more, redraws + 4 * plan.instant)
        more = more[(more > times[0]) & (more < times[-1])]
        place = times.searchsorted(more)
        apart = np.minimum(more - times[place - 1], times[place] - more) > 2 * plan.instant
        return np.union1d(times, more[apart])

    def _first_order(self, scene: Scenario) -> tuple[Array, Array]:
        """Times through the stage, and about how likely a first failure is in each step to them."""
        shares = np.linspace(0, 1, 49)
        if not scene.start:
            shares = np.union1d(shares, np.geomspace(1e-5, 0.1, 25))
        knots = scene.knots[:: 1 + len(scene.knots) // 200]
        times = np.union1d(scene.start + scene.span * shares[:-1], [*knots, scene.end])
        for refined in (False, True):
            slots = StepSlots(
                self._plan(scene, times[[0, -1]]), times, at_start=not len(self.hazards.times)
            )
            slots = replace(slots, plan=replace(slots.plan, steps=times))
            chances = Outlook(scene, slots).chances.sum(axis=0)[:-1]
            chances /= self.alive.value * self._first_order_excess
            logs = np.log(np.maximum(self.failed + np.cumsum(chances), 0.1 * RAREST))
            logs[: times.searchsorted(scene.start + self._narrowest(scene))] = np.nan
            steep = (np.diff(logs) > _GROWTH) & (np.diff(times) > 3 * scene.span / SCAN)
            if refined or not steep.any():
                break
            finer = subdivided(times, 12)
            times = np.union1d(times, finer[:-1][np.repeat(steep, 12)])
        return times, chances

    def _strata_edges(self, times: Array, chances: Array, end: float) -> Array:
        """Up to `end`. They are spaced by what the cdf has added since the start."""
        at_start = chances[0] if not len(self.hazards.times) else self.hazards.steps[0]
        added = self.hazards.steps[1:].sum() + np.append(0.0, np.cumsum(chances[1:]))
        logs = np.log(np.maximum(added, max(0.1 * RAREST, 0.05 * min(at_start, added[-1]))))
        if self.today and not self.failed:
            logs = logs.clip(np.interp(1.03 * self.today, times, logs))
        logs = logs[times <= end]
        count = int(np.ceil((logs[-1] - logs[0]) / _GROWTH))
        edges = times[logs.searchsorted(np.linspace(logs[0], logs[-1], count + 1)[1:-1])]
        if logs[0] == logs[min(1, len(logs) - 1)] < logs[-1]:  # up to there nothing matters
            edges = np.append(edges, times[logs.searchsorted(logs[0], "right") - 1])
        edges = np.append(edges, self._corners)
        return np.union1d(edges[(edges > times[0]) & (edges < end)], [times[0], end])

    def _shortfall(self, stratum: Stratum, before: float, counted: float) -> float:
        """For the error rtol in the cdf at its end. `before` had failed by its start."""
        tally, run = stratum.tally, self.run
        mass, error = (x / self.alive.value for x in (max(tally.mean, 0.0), tally.std_error))
        if before + mass < 0.1 * RAREST and mass:
            return 0.0
        allowed = run.rtol * min(np.sqrt(mass * (mass + 2 * before)), _OF_A_STRATUM * mass)
        allowed *= 2 if before + mass < _FAR_TAIL else 1
        shortfall = float(ratio(np.array(error), np.array(allowed), 1.0)) ** 2
        affordable = counted * _WORK / stratum.work
        # One hard stratum must not take the whole life's budget. Its error stays in the table.
        most = _MOST_WORK * (RTOL / run.rtol) ** 2 / stratum.work
        if most < 1:
            return 0.0
        return min(max(shortfall, min(shortfall / _SHARPEST**2, affordable), ANY_ERROR), most)

    def _narrowest(self, scene: Scenario) -> float:
        """Just after a service history the cdf grows from nothing, but its hazard is smooth."""
        return max(_NARROWEST * scene.span, 0.03 * self.today * (not self.failed))

    def _too_steep(self, strata: list[Stratum], narrowest: float) -> float | None:
        """A time at which to cut the first stratum over which the cdf grows far too much."""
        before = self.failed * self.alive.value
        for stratum in strata:
            mass, own = stratum.tally.mean, stratum.account()
            wide = len(own.times) > 1 and np.ptp(own.times) > narrowest
            if wide and mass > max(_STEEP * before, 10 * RAREST):
                early = int(own.failed.searchsorted(mass / _STEEP**1.5))
                return float(own.times[min(early, len(own.times) - 2)])
            before += mass
        return None

    def _add_blocks(self, scene: Scenario, edges: Array, narrowest: float) -> float | None:
        """It stops before a block that has to be cut, and returns where."""
        blocks = int(np.ceil((len(edges) - 1) / _STRATA_IN_A_BLOCK))
        for first, last in itertools.pairwise(
            np.linspace(0, len(edges) - 1, blocks + 1).round().astype(int)
        ):
            own, at_start = edges[first : last + 1], not len(self.hazards.times)
            plan = self._plan(scene, own)
            times = self._table_times(plan, subdivided(own, _BINS))
            block = prepared_block(scene, plan, self.run, at_start and not self.today, times)
            strata = strata_of([block])
            sample_roughly(strata, self._quiet_run)
            if (cut := self._too_steep(strata, narrowest)) is not None:
                return cut
            self._sample(strata)
            self._append(times, strata, at_start)
            self._strata += strata
            self._edges += own.tolist()
        return None

    def _add_anchored(self, scene: Scenario, first_order: tuple[Array, Array], end: float) -> None:
        """Up to `end`. Where the design points misled, a part is searched on its own."""
        ends, narrowest = [end], self._narrowest(scene)
        for attempt in itertools.count():
            before, (times, chances) = self.failed, first_order
            edges = self._strata_edges(times, chances, ends[-1])
            cut = self._add_blocks(scene, edges, narrowest if attempt < _MOST_CUTS else np.inf)
            if cut is not None:
                ends.append(cut)
            elif not attempt and self.failed - before > RAREST:
                excess = (
                    self._first_order_excess * chances[times <= end].sum() / (self.failed - before)
                )
                self._first_order_excess = float(np.clip(excess, 0.1, 100))
            if cut is None and ends.pop() == end:
                return
            scene = scenario(self.problem, self.end, ends[-1], only_crossings=True)
            first_order = self._first_order(scene)

    @property
    def _quiet_run(self) -> Run:
        return replace(self.run, progress=lambda done: None)

    def _sample(self, strata: list[Stratum]) -> None:
        def shortfalls() -> list[float]:
            masses = np.array([own.tally.mean for own in strata]).clip(0) / self.alive.value
            before = self.failed + np.cumsum(masses) - masses
            # The work for a sharper value goes to the part of the cdf that is asked for most.
            counted = np.where(before + masses > _USUAL, 1.0, 0.15) * (RTOL / self.run.rtol) ** 2
            return list(map(self._shortfall, strata, before, counted))

        sample_strata(strata, shortfalls, self._quiet_run)

    def _append(self, times: Array, strata: list[Stratum], at_start: bool) -> None:
        """The strata's probabilities are of surviving to today and then failing."""
        steps, errors, biases = np.zeros((3, len(times)))
        for stratum in strata:
            own, place = stratum.tally.account(times), times.searchsorted(stratum.times)
            steps[place], errors[place] = own.steps[place], own.known_errors[0][place]
            # The first step stands for those before the first sample, which may hide as much.
            errors[place[0]] = max(errors[place[0]], stratum.one_sample * (stratum.tally.mean > 0))
            biases[place] = stratum.relative_grid_error * steps[place]
        standing = self.alive.value * self.left
        of_standing = np.hypot((self.alive.std_error or 0.0) / self.alive.value, self._left_error)
        biases = np.hypot(biases, of_standing * steps)
        self._add(times, steps / standing, errors / standing, biases / standing, at_start)

    @property
    def _left_error(self) -> float:
        return float(self.hazards.errors[-1]) if len(self.hazards.times) else 0.0

    def _add(
        self, times: Array, steps: Array, errors: Array, biases: Array, at_start: bool
    ) -> None:
        """From probabilities given survival to the first of `times`."""
        failed = np.cumsum(steps).clip(max=1.0)
        total = np.minimum(-np.log1p(-failed), ALL_FAILED)
        alive = np.maximum(1 - failed + 0.5 * steps, 1e-12)
        more = Hazards(times, np.diff(total, prepend=0.0), (errors / alive) ** 2, biases / alive)
        more = more if at_start else Hazards(*(own[1:] for own in more))
        self.hazards = self.hazards.joined(more)

    def _free_block(self, scene: Scenario, start: float, end: float) -> FreeBlock:
        plan = self._plan(scene, np.array([start, end]))
        if self.problem.layout.indices("smooth"):  # nothing makes up for what this grid misses
            plan = replace(plan, intervals=2 * plan.intervals)
        times = np.linspace(start, end, _FREE_BINS + 1)
        if start > self.today:
            since = np.geomspace(start - self.today, end - self.today, _FREE_BINS // 2)
            times = np.union1d(times, self.today + since[1:-1])
        times = np.append(self._table_times(plan, times), np.inf)
        return FreeBlock(scene, plan, times, prior_of_r(self.problem.layout.r_size))

    def _pilot(self, scene: Scenario) -> tuple[FreeBlock, Array, Array]:
        """A free block for the stage; rising failure times in it, and the share failed by each."""
        block, rng = self._free_block(scene, scene.start, scene.end), self.run.rng
        if self.alive.value * self.left < 0.3:
            block = block.for_survivors(rng)
        states = block.proposal.draw(_PILOT, rng)
        weights, when, _ = block.lives(states.u, rng)
        weights = weights * block.proposal.weights(states)
        if not len(self.hazards.times) and not self.today:  # those that fail at once count too
            when, weights = np.where(weights > 0, when, 0.0), np.ones(_PILOT)
        order = np.argsort(when)
        return block, when[order], ratio(np.cumsum(weights[order]), np.array(weights.sum()), 1.0)

    def _add_free(self, block: FreeBlock) -> None:
        (stratum,), rtol, left = strata_of([block]), self.run.rtol, self.left
        # The cdf's relative error is largest where it has doubled. The tail needs fewer.
        wanted = max(left / (2.5 * max(self.failed, _MANY)), 0.25) / rtol**2

        def shortfalls() -> list[float]:
            tally = stratum.tally
            needed = wanted / max(tally.effective, 1.0)
            affordable = 2 * left * _WORK * (RTOL / rtol) ** 2 / (block.points + 20) / tally.count
            if left < _TAIL:  # it cannot change the cdf by much, so it gets limited work
                needed = min(needed, _WORK / block.points / tally.count)
            return [max(needed, min(affordable, 100 * needed))]

        sample_strata([stratum], shortfalls, self._quiet_run)
        own, times = stratum.tally.account(block.times), block.times[:-1]
        if not (total := own.steps.sum()) > 0:
            self.ending = "over"
            return
        steps, errors = own.steps[:-1] / total, own.known_errors[0][:-1] / total
        lost = stratum.tally.sums["lost"] / stratum.tally.count / total
        self._add(times, steps, errors, steps * ratio(np.array(lost / 3), steps.sum()), False)
        total, times = self.hazards.total[-len(times) :], self.hazards.times[-len(times) :]
        self._edges += [*np.interp(total[0] + _LEVELS, total, times).tolist(), float(times[-1])]
        # The hazard among the last few histories is noise, and must not bend the curve before it.
        few = total - total[0] > np.log(max(stratum.tally.effective / _LAST_FEW, 1.0))
        self._corners += times[np.flatnonzero(few)[:1].clip(1) - 1].tolist()

    def add_stage(self, scene: Scenario) -> None:
        """It may end before `scene` does, if nearly all have failed by then."""
        self.scenes.append(scene)
        self._knots = np.union1d(self._knots, scene.knots[1:-1])
        self._density = max(self._density, grid_density(scene, self.run))
        jumps = np.flatnonzero(np.diff(scene.knots) < 1.5 * scene.span / SCAN)
        if len(jumps) <= _MOST_CORNERS:
            self._corners += scene.knots[np.union1d(jumps, jumps + 1)].tolist()
        times, chances = self._first_order(scene)
        rare_until, end, block = scene.end, scene.end, None
        if self.failed + chances.sum() > 0.3 * _MANY:
            block, when, share = self._pilot(scene)
            failed = self.failed + self.left * share
            if share[when < np.inf].max(initial=0.0) > (0.03 if self.failed > _MANY else _MANY):
                rare_until = scene.start if self.failed > _MANY else when[np.argmax(failed > _MANY)]
            if np.isfinite(when[-1]) and self.failed < 0.9:  # no history need be longer
                end = min(end, max(when[-1] + 0.25 * (when[-1] - when[_PILOT // 2]), times[1]))
        if not len(self.hazards.times):
            rare_until = max(rare_until, times[1])
        rare_until = min(rare_until, scene.end)
        if rare_until > scene.start:
            self._add_anchored(scene, (times, chances), rare_until)
        if block is not None and rare_until < end:
            self._add_free(
                replace(self._free_block(scene, rare_until, end), proposal=block.proposal)
            )

    def close_if_over(self) -> None:
        """End the table where what is left has ceased to matter, if it has."""
        since, alive = self.hazards.times - self.today, np.exp(-self.hazards.total)
        square = np.cumsum(-np.diff(alive, prepend=1.0) * since**2)
        over = (alive * since**2 < _NEGLIGIBLE * square) | (alive < 1e-12)
        # Hardly any history gets this far, so the last hazard must do for the rest.
        thin = alive[-1] < _THIN and alive[-1] * since[-1] ** 2 < 30 * _NEGLIGIBLE * square[-1]
        if self.ending == "over" or over[-1]:
            over[[0, 1, -1]] = False, False, True
            self.hazards = self.hazards.until(int(np.flatnonzero(~over)[-1]) + 2)
            hazard = _SUDDEN / (self.end - self.today)
        elif thin and self.hazards.last_hazard() > 0:
            hazard = self.hazards.last_hazard()
        else:
            return
        self.ending = "over"
        self.go_on_with(hazard)

    def go_on_with(self, hazard: float) -> None:
        """A constant hazard from the end of the table on, whose slope is marked as unknown."""
        added = np.geomspace(0.02, ALL_FAILED, 24)
        times, steps = self.end + added / hazard, np.diff(added, prepend=0.0)
        self._corners += [self.end, *times]
        self.hazards = self.hazards.joined(Hazards(times, steps, steps**2, 0 * steps))

    def marks(self) -> Marks:
        """In the time since today. Many redraws are spread over the time between them."""
        times, barred, corners = self.hazards.times, np.zeros(0), np.array(self._corners)
        rates = self.problem.rates(np.zeros((1, self.problem.size)), 0.0).rate[0]
        for rate in np.sort(rates[self.problem.layout.indices("regular")]):
            cycles = (times - self.problem.service_start) * rate
            off = np.abs(cycles - cycles.round())
            if (off < 1e-9).sum() > 8:
                barred = times[1:-1][(off >= 1e-9)[1:-1] & (times[1:-1] < times[off < 1e-9][-1])]
                break
            corners = np.append(corners, times[off < 1e-6])
        corners = times[times.searchsorted(corners[corners <= times[-1]])]
        own = np.array(self._edges), np.unique(corners), barred, self._knots
        return Marks(*(part - self.today for part in own))


def _points_by(scene: Scenario, run: Run) -> float:
    """In a history from zero to the end of the stage."""
    return points_in(first_plan(replace(scene, start=0.0), 0.02, least=1), scene.branches[0].u)


def _ends_by(problem: Problem, t: float, check: Callable[[float, float], None]) -> bool:
    for end in (t / 4, t / 2, t):
        try:
            check(0.0, end)
        except ModelError:  # the formula could not go further either
            return True
        if is_over_by(problem, end):
            return True
    return False


def follow(
    problem: Problem, today: float, alive: Estimate, run: Run, check: Callable[[float, float], None]
) -> SampledLife:
    """`check(start, end)` refuses a period in which the model is invalid, or prepares it."""
    check(0.0, today)
    life, changes = SampledLife(problem, today, alive, run), Changes.of(problem)
    length, growth, limit = max(changes.first_stage, today / 4), 2.0, 0.0
    if problem.layout.stationary:
        pace = problem.rates(np.zeros((1, problem.size)), 0.0).rate.sum()
        length, growth = max(20 / max(pace, 1e-100), today / 4), 4.0
    if today:
        life._knots = scenario(problem, 0.0, today).knots
    end = today + length
    while len(life.scenes) < MOST_STAGES:
        if life.scenes and problem.evaluations >= run.max_evaluations:
            break
        try:
            check(0.0, end)
            scene = scenario(problem, life.end, end, only_crossings=True)
            points = _points_by(scene, run)
            if points > _SHORT and not limit:
                limit = LONGEST if _ends_by(problem, end * LONGEST / points, check) else _SHORT
                limit = min(max(limit, 2 * points * today / end), LONGEST)
                check(0.0, end)
            if obstacle(first_plan(scene, run.rtol)):
                life.ending = "too long"
                break
            if 0 < limit < points:
                end *= 0.99 * limit / points
                if end - today <= 1.2 * (life.end - today):
                    life.ending = "too long"
                    break
                continue
            _ = scene.knots
        except ModelError as error:
            if not life.scenes:
                raise
            life.doubts += [str(error)] * (life.left > 1e-3)
            break
        life.add_stage(scene)
        life.close_if_over()
        run.progress(life.failed)
        if life.ending == "over":
            break
        quiet = life.hazards.steps[life.hazards.times > scene.start].sum() <= 1e-3 * life.failed
        if quiet and not problem.layout.processes and scene.start >= changes.over:
            life.ending = "never"
            break
        end = min(today + growth * (life.end - today), life.end + life.time_to_vanish)
    life.doubts += doubts_of(life._strata, run.rtol)
    return life
