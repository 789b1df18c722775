"""A sampled life as the hazard that each short interval adds, and its tables."""

from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.distributions import RAREST, Tabulated
from tvreliab.numeric.arrays import Array, ratio

ALL_FAILED = 40.0  # a cumulative hazard that leaves nothing, to the last digit of a cdf
_SIGNIFICANT = 4.0  # standard errors by which the samples must leave a smooth curve to bend it
_NOISIEST = 0.08  # the relative error up to which an interval of the slopes stands on its own
_REFINEMENTS = 8
_UNRESOLVED = 0.5  # the error given to a slope that the table does not follow
_CYCLING = 8  # knots of the model within one interval, which show that it rises and falls there


class Hazards(NamedTuple):
    """(times,) each: the `steps` of the cumulative hazard up to each time, and their errors.

    The first time is zero, and its step is failure at the start. `variances` are independent, and
    `biases` are standard errors that add up, such as those of the time grid.
    """

    times: Array
    steps: Array
    variances: Array
    biases: Array

    @property
    def total(self) -> Array:
        return np.cumsum(self.steps)

    @property
    def errors(self) -> Array:
        """Of the cumulative hazard."""
        return np.hypot(np.sqrt(np.cumsum(self.variances)), np.cumsum(self.biases))

    def joined(self, later: "Hazards") -> "Hazards":
        return Hazards(*(np.append(own, more) for own, more in zip(self, later, strict=True)))

    def until(self, count: int) -> "Hazards":
        return Hazards(*(own[:count] for own in self))

    def last_hazard(self) -> float:
        """The mean over the time in which the last factor e of the survivors failed.

        That is at most the second half of the table.
        """
        total, (start, end) = np.maximum.accumulate(self.total), self.times[[0, -1]]
        since = max(np.interp(total[-1] - 1, total, self.times), (start + end) / 2)
        since = min(since, self.times[-2])
        return float((total[-1] - np.interp(since, self.times, total)) / (end - since))

    def mean_error(self) -> float:
        """Of the mean life. More hazard in one interval takes that share off all later years."""
        alive = np.exp(-self.total)
        years = np.diff(self.times) * (alive[1:] + alive[:-1]) / 2
        later = np.append(np.cumsum(years[::-1])[::-1], 0.0)
        return float(np.hypot(np.sqrt(self.variances @ later**2), self.biases @ later))


class Marks(NamedTuple):
    """Times that the slope of a life must respect.

    It needs a value at the `edges`, may jump at the `corners`, and may be bent anywhere else
    unless that is `barred`. The `knots` are those of the model itself.
    """

    edges: Array
    corners: Array
    barred: Array
    knots: Array


def _table(hazards: Hazards, kept: Array, corners: Array | None = None) -> Tabulated:
    """Through the `kept` times, the first of which is zero."""
    total, errors = np.maximum.accumulate(hazards.total.clip(0))[kept], hazards.errors[kept]
    added = np.maximum.accumulate(np.cumsum(np.append(0.0, hazards.steps[1:])).clip(0))[kept]
    of_steps = np.hypot(
        np.sqrt(np.diff(np.cumsum(np.append(0.0, hazards.variances[1:]))[kept]).clip(0)),
        np.diff(np.cumsum(hazards.biases)[kept]),
    )
    of_cdf = errors / np.maximum(np.expm1(total), 1e-200)
    return Tabulated(
        hazards.times[kept[1:]],
        float(total[0]),
        added[1:],
        of_cdf,
        ratio(of_steps, np.diff(added)),
        corners,
    )


def _first_choice(hazards: Hazards, marks: Marks, free: Array) -> Array:
    """The edges, moved to the nearest free time, less those that would leave an interval noisy."""
    times, variances = hazards.times, np.cumsum(np.append(0.0, hazards.variances[1:]))
    added, fixed = np.cumsum(np.append(0.0, hazards.steps[1:])), np.isin(times, marks.corners)
    nearest = np.rint(np.interp(marks.edges, times[free], np.arange(len(free)))).astype(int)
    kept = [0]
    for k in np.union1d(free[nearest], np.flatnonzero(fixed)).tolist():
        step, noise = added[k] - added[kept[-1]], np.sqrt(variances[k] - variances[kept[-1]])
        if k and (fixed[k] or noise < _NOISIEST * step or hazards.steps[0] + added[k] < RAREST):
            kept.append(k)
    return (
        np.union1d(kept, [free[len(free) // 2], len(times) - 1])
        if len(kept) < 3
        else np.union1d(kept, [len(times) - 1])
    )


def _departures(hazards: Hazards, kept: Array, table: Tabulated) -> Array:
    """(times,): by how many standard errors the samples leave the curve through the `kept` ones."""
    times, variances = hazards.times, np.cumsum(np.append(0.0, hazards.variances[1:]))
    added = np.cumsum(np.append(0.0, hazards.steps[1:]))
    after = kept[np.minimum(kept.searchsorted(np.arange(len(times))), len(kept) - 1)]
    before = kept[np.maximum(kept.searchsorted(np.arange(len(times))) - 1, 0)]
    smooth = table.cumulative_hazard(times) - table.first
    share = ratio(smooth - added[before], added[after] - added[before]).clip(0, 1)
    early, late = variances - variances[before], variances[after] - variances
    # Both ends are pinned. Where few samples fell, the curve's own share says what to expect.
    seen = (1 - share) ** 2 * early + share**2 * late
    expected = (share * (1 - share) + 0.01) * (early + late)
    return np.abs(ratio(added - smooth, np.sqrt(np.maximum(seen, expected)))) * (added > RAREST)


def _unresolved(table: Tabulated, marks: Marks) -> Array:
    """The intervals beside a sudden change of the hazard, and those in which it cycles."""
    edges = np.append(0.0, table.times)
    slopes = np.diff(np.log(table.added.clip(1e-300))) / np.diff(np.log(table.times))
    turns = np.abs(np.diff(np.log(slopes.clip(1e-6)))) > np.log(2.5)
    turns &= ~np.isin(table.times[1:-1], marks.corners)
    sudden = np.concatenate([[False], np.append(turns, False) | np.append(False, turns)])
    return np.asarray(sudden | (np.diff(marks.knots.searchsorted(edges)) > _CYCLING))


def _slopes(hazards: Hazards, marks: Marks) -> Tabulated:
    """A table with as few times as the samples allow, so that its slope is not mostly noise."""
    allowed = ~np.isin(hazards.times, marks.barred)
    kept = _first_choice(hazards, marks, np.flatnonzero(allowed))
    table = _table(hazards, kept, marks.corners)
    for _ in range(_REFINEMENTS):
        departures = _departures(hazards, kept, table) * allowed
        interval = np.minimum(kept.searchsorted(np.arange(len(departures)), "right"), len(kept) - 1)
        worst = np.maximum.reduceat(departures, kept[:-1])[interval - 1]
        new = np.flatnonzero((departures > _SIGNIFICANT) & (departures == worst))
        if not len(new):
            break
        kept = np.union1d(kept, new)
        table = _table(hazards, kept, marks.corners)
    assert table.step_errors is not None
    errors = np.maximum(table.step_errors, _UNRESOLVED * _unresolved(table, marks))
    return Tabulated(table.times, table.first, table.added, table.cdf_errors, errors, marks.corners)


def tables_of(hazards: Hazards, marks: Marks) -> Tabulated:
    """The cdf keeps every time, and so every step. Its slope comes from a coarser table."""
    fine = _table(hazards, np.arange(len(hazards.times)))
    own = fine.times, fine.first, fine.added, fine.cdf_errors, fine.step_errors
    return Tabulated(*own, slopes=_slopes(hazards, marks))
