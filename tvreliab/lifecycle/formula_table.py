"""The distribution of a weighted sample of lives by the formula, as a table with its errors.

The cdf is the weighted mean of the structures' own. Its errors come from the scatter between the
sample's replicates. Where R all but fixes each life, that mean is a staircase, whose slope would be
mostly noise; so the table drops the times that tell nothing beyond their noise.

`hazards` does the same job for sampled histories. It stays apart because its errors are different:
there each step has an independent variance, while here the same structures serve every time.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import median_filter

from tvreliab.lifecycle.distributions import RAREST, Tabulated, cumulative_hazard_of
from tvreliab.lifecycle.hazards import UNRESOLVED, Hazards, intervals_beside, slope_turns
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.r_sample import RSample, replicate_error, replicate_weights
from tvreliab.numeric.arrays import TINY, Array, ratio

_NEIGHBOURS = 5  # intervals whose median error is a floor for the middle one's

# A sudden change.
_SUDDEN_TURN = np.log(2)  # the slope doubles or halves from one interval to the next
_TURN_ERRORS = 3  # standard errors by which it must do more than that
_TOO_NOISY = 0.5  # a relative error at which a turn says nothing

# Dropping times.
_SMOOTH = 0.03  # the relative error of a density that needs no smoothing
_WITHIN_NOISE = 3.5  # standard errors: more than usual, since each comes from only eight replicates
_LARGEST_MISS = 0.08  # in ln H, that dropping a time may cause however noisy it is
_THINNING_ROUNDS = 4  # each may drop every other time, so an interval gets up to 16 times wider
_FEWEST_TIMES = 4  # more than so many must be left after the opening

# The share of a moment that one structure may carry. With more, the moment is set by the strongest
# that happened to be drawn, and is taken as infinite.
_LARGEST_SHARE = 0.1

# Times soon after the formula takes over, as shares of that age. What has failed since then starts
# from zero, and the table must follow its logarithm.
_SOON_AFTER = np.geomspace(1e-4, 1, 40)


class Moments(NamedTuple):
    """The `mean` and the `std` of a life, and the standard error of the mean if that is finite."""

    mean: float
    std: float
    mean_error: float | None


class _ReplicatedCdf(NamedTuple):
    """The `failed` and `alive` shares (1 + replicates, times): the whole sample's, then each one's.

    The `times` begin at zero, and `added` (times,) is the whole sample's H(t) - H(0).
    """

    times: Array
    failed: Array
    alive: Array
    added: Array

    @classmethod
    def of(cls, lives: Lives, weights: Array) -> "_ReplicatedCdf":
        times, failed, alive = lives.mixed(np.vstack([weights, replicate_weights(weights)]))
        cumulative = cumulative_hazard_of(failed[0], alive[0])
        return cls(times, failed, alive, np.maximum.accumulate(cumulative - cumulative[0]))

    def at(self, kept: Array) -> "_ReplicatedCdf":
        return _ReplicatedCdf(*(part[..., kept] for part in self))

    def deviations(self) -> Array:
        """(replicates, times): how far each replicate's H is from the whole's, over `added`."""
        failed, alive = self.failed, self.alive
        of_cdf = np.where(failed[0] < 0.5, failed[1:] - failed[0], alive[0] - alive[1:])
        return ratio(of_cdf, alive[0] * self.added)

    def step_errors(self) -> Array:
        """(intervals,): the relative error of what fails in each."""
        steps = np.where(self.failed[0, 1:] < 0.5, np.diff(self.failed), -np.diff(self.alive))
        errors = ratio(replicate_error(steps[1:]), np.abs(steps[0]))
        # The replicates can agree by chance, so no error may be far below its neighbours'.
        return np.maximum(errors, median_filter(errors, _NEIGHBOURS))

    def sudden(self) -> Array:
        """(intervals,): those beside a time at which the slope turns suddenly, beyond its noise."""
        errors = self.step_errors()[1:]
        noise = np.hypot(errors[1:], errors[:-1])
        steps = np.diff(self.added[1:])
        turns = slope_turns(self.times[1:], self.added[1:]) > _SUDDEN_TURN + _TURN_ERRORS * noise
        turns &= np.maximum(steps[1:], steps[:-1]) > RAREST
        turns &= noise < _TOO_NOISY
        return intervals_beside(turns)


def _first_kept(cdf: _ReplicatedCdf, errors: Array) -> int:
    """The index of the first time after zero to keep. `errors` are the relative ones of `added`.

    Beside a larger failure at time zero, what the earliest times add is lost in its noise. They can
    go if a constant hazard up to the first sharp time, as the table then assumes, agrees with them.
    """
    times, added = cdf.times, cdf.added
    sharp = max(int(np.argmax((added > 0) & (errors < 2 * _SMOOTH))), 1)
    share = times[:sharp] / times[sharp]
    noise = np.maximum(
        errors[:sharp] * added[:sharp], errors[sharp] * added[sharp] * np.sqrt(share)
    )
    is_steady = (np.abs(added[:sharp] - share * added[sharp]) <= _WITHIN_NOISE * noise).all()
    is_dwarfed = added[sharp] < cdf.failed[0, 0]
    return sharp if is_steady and is_dwarfed and sharp < len(times) - _FEWEST_TIMES else 1


def _informative(cdf: _ReplicatedCdf) -> Array:
    """The indices of the times to keep.

    In each round, every other time is on trial. It goes if an interval beside it is rough, and the
    curve through the other times meets it within its noise. The curve is ln added over ln t.
    """
    x = np.log(cdf.times.clip(TINY))
    y = np.log(cdf.added.clip(TINY))
    deviations = cdf.deviations()
    errors = replicate_error(deviations)
    kept = np.append(0, np.arange(_first_kept(cdf, errors), len(x)))
    for _ in range(_THINNING_ROUNDS):
        places = np.arange(2, len(kept) - 1, 2)
        before, tried, after = kept[places - 1], kept[places], kept[places + 1]
        others = np.delete(kept, places)[1:]
        miss = y[tried] - PchipInterpolator(x[others], y[others])(x[tried])

        share = (x[tried] - x[before]) / (x[after] - x[before])
        off_the_chord = (
            deviations[:, tried]
            - (1 - share) * deviations[:, before]
            - share * deviations[:, after]
        )
        # A noisy neighbour is no reason to give up a time that is itself accurate.
        noise = np.minimum(replicate_error(off_the_chord), errors[tried])
        is_met = np.abs(miss) < np.minimum(_WITHIN_NOISE * noise, _LARGEST_MISS)

        step_errors = cdf.at(kept).step_errors()
        is_rough = np.maximum(step_errors[places - 1], step_errors[places]) > _SMOOTH
        kept = np.delete(kept, places[is_rough & is_met & (cdf.added[before] > 0)])
    return kept


def sudden_changes(lives: Lives, weights: Array) -> Array:
    """Which intervals, of the table and then its tail, lie beside a step or a corner of the cdf."""
    return _ReplicatedCdf.of(lives, weights).sudden()


def tabulated(lives: Lives, weights: Array) -> Tabulated:
    """The life of a structure that is drawn from the weighted sample."""
    cdf = _ReplicatedCdf.of(lives, weights)
    cdf = cdf.at(_informative(cdf))
    return Tabulated(
        times=cdf.times[1:],
        first=float(cumulative_hazard_of(cdf.failed[0], cdf.alive[0])[0]),
        added=cdf.added[1:],
        cdf_errors=ratio(replicate_error(cdf.failed[1:]), cdf.failed[0]),
        step_errors=np.maximum(cdf.step_errors(), np.where(cdf.sudden(), UNRESOLVED, 0.0)),
    )


def formula_moments(lives: Lives, sample: RSample) -> Moments:
    """The moments over the sample. One that rests on a few structures is infinite."""
    weights = sample.weights
    # Without R the replicates are all the same structure, so none of them is an outlier.
    largest_share = _LARGEST_SHARE if sample.r.shape[1] else np.inf

    def expected(values: Array) -> float:
        terms = weights * values
        return float(terms.sum()) if terms.max() < largest_share * terms.sum() else np.inf

    means = np.where(weights > 0, lives.means(1), 0.0)
    mean = expected(means)
    if not np.isfinite(mean):
        return Moments(np.inf, np.inf, None)
    square = expected(np.where(weights > 0, lives.means(2), 0.0))
    error = float(replicate_error(replicate_weights(weights) @ means))
    return Moments(mean, float(np.sqrt(max(square - mean * mean, 0.0))), error)


def later_hazards(table: Tabulated, since: float) -> Hazards:
    """The steps of a table after the time `since`, to be joined to a life that goes up to then."""
    times = table.times[table.times > 2 * since]
    if since:
        times = np.append(since * (1 + _SOON_AFTER), times)
    steps = np.diff(table.added_by(np.append(since, times)))
    errors = table.errors(times)
    # A part of one of the table's steps gets its share of that step's variance.
    table_steps = np.diff(table.added, prepend=0.0)[table.times[:-1].searchsorted(times)]
    variances = errors.of_pdf.clip(max=1.0) ** 2 * steps * np.maximum(table_steps, steps)
    # The same samples serve every time, so the error of the cdf is common to neighbouring steps.
    return Hazards(times, steps, variances, errors.of_cdf * steps)
