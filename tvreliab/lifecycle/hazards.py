"""A sampled life as the hazard that each short interval adds, and the distribution made of that.

Stages of a life are sampled one after another, each given survival to its start. In terms of the
cumulative hazard H their results simply add up, and so do their variances.

A table's *curve* is what `Tabulated` lays through its points: a monotone cubic in ln t, of the log
of the H that is added after the start. The *slope* dH/dt of that curve is the hazard rate. Its
*shape* d ln H / d ln t is that of the Weibull distribution which would fit there.

The cdf can use every time of the table. The density cannot: over a short interval, the slope is
mostly noise. So it comes from a second, coarser table, which starts with few times and gets a
further one wherever the samples leave its curve by more than their noise explains.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.distributions import RAREST, TINY_CDF, Tabulated
from tvreliab.numeric.arrays import TINY, Array, ratio, running_sum

ALL_FAILED = 40.0  # a cumulative hazard that leaves nothing, to the last digit of a cdf
# The relative error given to a slope that a table does not follow. `Lifetime` warns from 0.12 on.
UNRESOLVED = 0.5

# Standard errors by which the samples must leave the curve to bend it. Among the thousand or so
# times of a table, chance alone then seldom does.
_SIGNIFICANT = 4.0
_NOISIEST = 0.08  # the relative error of an interval's slope, safely below that at which one warns
_REFINEMENTS = 8  # rounds, each of which may double the times of the coarse table
# This share of an interval's variance is added to the expected one, which is zero at its ends.
_LEAST_VARIANCE = 0.01
_SUDDEN_TURN = np.log(2.5)  # of the shape from one interval to the next, which no cubic follows
_FLATTEST = 1e-6  # a shape that counts as zero, so that flat parts do not turn
_CYCLING = 8  # knots of the model within one interval, taken as a sign that it rises and falls
_FEWEST_TIMES = 3  # zero, and the two that a curve needs


class Hazards(NamedTuple):
    """(times,) each: the `steps` of the cumulative hazard up to each time, and their errors.

    The first time is the start of the life, and its step is failure at the start. `variances` are
    independent. `biases` are standard errors that are fully correlated between the steps, and so
    add up, such as those of the time grid.
    """

    times: Array
    steps: Array
    variances: Array
    biases: Array

    @classmethod
    def empty(cls) -> "Hazards":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))

    @classmethod
    def starting(cls, time: float, step: float = 0.0) -> "Hazards":
        """The start of a life alone, with a `step` that is known exactly."""
        return cls(np.array([time]), np.array([step]), np.zeros(1), np.zeros(1))

    @property
    def total(self) -> Array:
        """The cumulative hazard H."""
        return np.cumsum(self.steps)

    @property
    def errors(self) -> Array:
        """The standard errors of H."""
        return np.hypot(np.sqrt(np.cumsum(self.variances)), np.cumsum(self.biases))

    @property
    def added(self) -> Array:
        """H less its first step. It is summed afresh, since that step may dwarf the others."""
        return running_sum(self.steps[1:])

    @property
    def added_variances(self) -> Array:
        return running_sum(self.variances[1:])

    def joined(self, later: "Hazards") -> "Hazards":
        return Hazards(*(np.append(early, late) for early, late in zip(self, later, strict=True)))

    def part(self, rows: slice) -> "Hazards":
        return Hazards(*(column[rows] for column in self))

    def from_zero(self) -> "Hazards":
        """With its times counted from its first one."""
        return self._replace(times=self.times - self.times[0])

    def last_hazard(self) -> float:
        """The mean hazard over the time in which the last factor e of the survivors failed.

        That is at most the second half of the table, and at least its last interval.
        """
        total = np.maximum.accumulate(self.total)
        start, end = self.times[0], self.times[-1]
        since = max(np.interp(total[-1] - 1, total, self.times), (start + end) / 2)
        since = min(since, self.times[-2])
        return float((total[-1] - np.interp(since, self.times, total)) / (end - since))

    def mean_error(self) -> float:
        """The standard error of the mean life, which is the integral of exp(-H).

        More hazard in one interval takes that share off all the time that is lived after it.
        """
        alive = np.exp(-self.total)
        lived = np.diff(self.times) * (alive[1:] + alive[:-1]) / 2
        lived_later = np.append(np.cumsum(lived[::-1])[::-1], 0.0)
        return float(np.hypot(np.sqrt(self.variances @ lived_later**2), self.biases @ lived_later))


class SlopeTimes(NamedTuple):
    """What is known beforehand of the times that the coarse table should have.

    Corners and barred times take effect only where they equal a time of the fine table exactly.

    Attributes
    ----------
    edges
        Its first candidates: the ends of the strata, between which H was sampled well.
    corners
        Times that it must have, at which the hazard may jump.
    barred
        Times that it must not have: those between the redraws of a regular load.
    knots
        The times at which the model itself changes.
    """

    edges: Array
    corners: Array
    barred: Array
    knots: Array

    @classmethod
    def none(cls) -> "SlopeTimes":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))


def slope_turns(times: Array, added: Array) -> Array:
    """(times - 2,): |ln| of the factor by which the shape changes at each inner time."""
    shapes = np.diff(np.log(added.clip(TINY))) / np.diff(np.log(times))
    return np.abs(np.diff(np.log(shapes.clip(_FLATTEST))))


def intervals_beside(turns: Array) -> Array:
    """Which intervals of a table touch one of the inner times that `turns` marks.

    The first interval, from time zero, has no shape, and so is never among them.
    """
    before_a_turn = np.append(turns, False)
    after_a_turn = np.append(False, turns)
    return np.append(False, before_a_turn | after_a_turn)


def _table(hazards: Hazards, kept: Array, corners: Array | None = None) -> Tabulated:
    """The table through the times with the indices `kept`, the first of which is zero."""
    # A correction for the time grid can make a step negative, but a cdf must not fall.
    total = np.maximum.accumulate(hazards.total.clip(0))[kept]
    added = np.maximum.accumulate(hazards.added.clip(0))[kept]
    step_errors = np.hypot(
        np.sqrt(np.diff(hazards.added_variances[kept]).clip(0)),
        np.diff(np.cumsum(hazards.biases)[kept]),
    )
    steps = np.diff(added)
    # Noise that has flattened a step does not show that the hazard is zero there.
    flattened = (steps == 0) & (step_errors > 0)
    return Tabulated(
        times=hazards.times[kept[1:]],
        first=float(total[0]),
        added=added[1:],
        # With F = 1 - exp(-H), the relative error is dF / F = dH / (exp(H) - 1).
        cdf_errors=hazards.errors[kept] / np.maximum(np.expm1(total), TINY_CDF),
        step_errors=np.where(flattened, UNRESOLVED, ratio(step_errors, steps)),
        corners=corners,
    )


def _first_choice(hazards: Hazards, known: SlopeTimes, allowed: Array) -> Array:
    """The indices that the coarse table starts with.

    They are the corners, and the edges moved to the nearest of the `allowed` indices, less each
    edge that would leave the interval before it noisy. Edges before any failure are kept, and so
    is the last time; if its interval is noisy, the table's `step_errors` say so.
    """
    times, added, variances = hazards.times, hazards.added, hazards.added_variances
    is_corner = np.isin(times, known.corners)
    nearest = np.rint(np.interp(known.edges, times[allowed], np.arange(len(allowed)))).astype(int)
    kept = [0]
    for k in np.union1d(allowed[nearest], np.flatnonzero(is_corner)).tolist():
        step = added[k] - added[kept[-1]]
        noise = np.sqrt(variances[k] - variances[kept[-1]])
        none_have_failed = hazards.steps[0] + added[k] < RAREST
        if k > 0 and (is_corner[k] or noise < _NOISIEST * step or none_have_failed):
            kept.append(k)
    if len(kept) < _FEWEST_TIMES:
        kept.append(allowed[len(allowed) // 2])
    return np.union1d(kept, [len(times) - 1])


def _departures(hazards: Hazards, kept: Array, table: Tabulated) -> Array:
    """(times,): by how many standard errors the samples leave the curve through the `kept` ones.

    The curve meets the samples at both ends of an interval. So at the share s of the interval's
    rise, a departure has the variance (1 - s)^2 early + s^2 late, where `early` and `late` are the
    variances of the steps before and after that time.
    """
    times, added, variances = hazards.times, hazards.added, hazards.added_variances
    place = kept.searchsorted(np.arange(len(times)))
    before = kept[np.maximum(place - 1, 0)]
    after = kept[np.minimum(place, len(kept) - 1)]
    curve = table.cumulative_hazard(times) - table.first
    share = ratio(curve - added[before], added[after] - added[before]).clip(0, 1)
    early = variances - variances[before]
    late = variances[after] - variances
    observed = (1 - share) ** 2 * early + share**2 * late
    # Where few samples fell, that is too low. The curve's own share then says what to expect.
    expected = (share * (1 - share) + _LEAST_VARIANCE) * (early + late)
    departures = np.abs(ratio(added - curve, np.sqrt(np.maximum(observed, expected))))
    return np.where(added > RAREST, departures, 0.0)


def _unresolved(table: Tabulated, known: SlopeTimes) -> Array:
    """(intervals,): those beside a sudden change of the hazard, and those in which it cycles."""
    turns = slope_turns(table.times, table.added) > _SUDDEN_TURN
    turns &= ~np.isin(table.times[1:-1], known.corners)
    knots_within = np.diff(known.knots.searchsorted(np.append(0.0, table.times)))
    return np.asarray(intervals_beside(turns) | (knots_within > _CYCLING))


def _coarse_table(hazards: Hazards, known: SlopeTimes) -> Tabulated:
    """A table with as few times as the samples allow, so that its slope is not mostly noise."""
    is_allowed = ~np.isin(hazards.times, known.barred)
    indices = np.arange(len(hazards.times))
    kept = _first_choice(hazards, known, indices[is_allowed])
    table = _table(hazards, kept, known.corners)
    for _ in range(_REFINEMENTS):
        # Each interval gets the time of its largest departure, if that is significant.
        departures = np.where(is_allowed, _departures(hazards, kept, table), 0.0)
        interval = np.minimum(kept.searchsorted(indices, "right"), len(kept) - 1) - 1
        largest_by_interval = np.maximum.reduceat(departures, kept[:-1])
        is_largest = departures == largest_by_interval[interval]
        new = np.flatnonzero(is_largest & (departures > _SIGNIFICANT))
        if not len(new):
            break
        kept = np.union1d(kept, new)
        table = _table(hazards, kept, known.corners)
    assert table.step_errors is not None
    least_errors = np.where(_unresolved(table, known), UNRESOLVED, 0.0)
    return replace(table, step_errors=np.maximum(table.step_errors, least_errors))


def distribution_of(hazards: Hazards, known: SlopeTimes) -> Tabulated:
    """The life whose `hazards` begin at time zero: a fine table, and a coarse one for its slope."""
    fine = _table(hazards, np.arange(len(hazards.times)))
    return replace(fine, slopes=_coarse_table(hazards, known))
