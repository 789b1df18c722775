"""Declare data about a model: load records, and margins that were seen to be positive.

Each function adds a `pm.Potential`, so PyMC's own samplers see the same posterior as an analysis.
The formula of a record's likelihood belongs to the kind of process (`processes/likelihood.py`).
What is the same for every kind is here: gaps, thresholds, and the times of the record.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from tvreliab.declare import checks
from tvreliab.declare.limit_states import margin_of
from tvreliab.declare.load_record import LoadRecord, Quadrature
from tvreliab.diagnostics import Code, Diagnostic, announce
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import Expression, Name
from tvreliab.numeric.arrays import Array
from tvreliab.processes.base import Regular
from tvreliab.processes.likelihood import HasMaxima, HasPulses, PulseRecord

# Rounded readings tie by chance. So a warning needs more repeated maxima than this number plus this
# share of the record; lower values would catch a milder dependence, with more false alarms.
_REPEATS_BY_CHANCE = 2
_SHARE_REPEATED_BY_CHANCE = 0.12

_NEARLY_ZERO = 1e-12  # relative to the record's largest value: far below any reading's precision
_UNEVEN_STEPS = 1.2  # longest over shortest step of an index. Months give 1.11, and a gap 2.

# The redraws of a regular process within one block
_MANY_DRAWS = 20  # from here on they need not be a whole number, as a part of one is under 5%
_WHOLE_NUMBER_TOLERANCE = 1e-6  # for a duration such as 1 / 12, which is rounded
_MOST_DRAWS_FOLLOWED = 400  # each gets a node up to here, which covers the days of a year

_TESTED_BLOCKS = 7  # spread over the record, to test the nodes; all of them would take long


def evidence(name: str, margin: Expression) -> Tensor:
    """Record that `margin > 0` was seen: a proof load was carried, or no crack was found.

    Every analysis of the model is then conditional on it.

    Parameters
    ----------
    name
        The name of this evidence in the model.
    margin
        An expression of the model's variables. Every element of a vector was positive. If it varies
        in time, say when it was seen with `tv.at`.

    Returns
    -------
    The `pm.Potential` that was added to the model.

    Examples
    --------
    A proof load of 270 cuts off the weakest strengths. Under a load of 285, pf falls from
    Phi(-0.5) = 0.31 to (Phi(-0.5) - Phi(-1)) / Phi(1) = 0.18.

    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=300, std=30)
    ...     seen = tv.evidence("proof_load", strength - 270)
    ...     g = tv.limit_state("rupture", strength - 285)
    >>> print(f"{tv.form(model).pf:.2f}")
    0.18
    """
    seen_positive = margin_of(checks.new_name(name, "evidence"), margin, "margin")
    return pm.Potential(name, pt.switch(seen_positive > 0, 0.0, -np.inf))


def observe_maxima(
    process: Name,
    values: Expression,
    block: float = 1,
    *,
    threshold: Expression | None = None,
    start: Expression | None = None,
    times: Expression | None = None,
) -> Tensor:
    """Record the largest value of a process in each of a run of blocks of time, such as years.

    The likelihood follows from the process's declaration, so whatever is uncertain in that is
    learned: the amplitude's parameters, the rate, a trend. The blocks count as independent. The
    record tells nothing about the load that is on the structure now.

    Parameters
    ----------
    process
        A scalar process of the open model, or its name. Its parameters may depend on time and on
        ordinary variables, but not on another process.
    values
        One maximum for each block: a list, an array, a Series or a `pm.Data`. NaN marks a block
        with no record. For an intermittent load, zero means that it was never on.
    block
        The length of a block, in the model's unit of time.
    threshold
        A value up to this says only that it was not exceeded. It is a number, or one for each
        block.
    start
        When the first block began, on the model's clock; the others follow without a break. It
        matters only if the process changes in time. The start of service is then assumed, with a
        warning.
    times
        In place of `start`, when each block began.

    Returns
    -------
    The `pm.Potential` that was added to the model, named "<process>_maxima".

    Examples
    --------
    Here each year has a single value, and the prior counts as one more. So the posterior mean is
    (4 + 5 + 6 + 4) / 4 = 4.75.

    >>> with pm.Model() as model:
    ...     mean = pm.Normal("mean", 4, 1)
    ...     flood = tv.ErgodicSequence("flood", pm.Normal.dist(mean, 1), duration=1)
    ...     seen = tv.observe_maxima(flood, [5, 6, np.nan, 4])
    >>> print(f"{tv.expectation(mean, model, method='taylor').value:.2f}")
    4.75
    """
    record = LoadRecord.of("observe_maxima", process, values)
    kind = record.declared.kind
    block = _block_length(record.owner, block)
    if not issubclass(kind, HasMaxima):
        raise record.refusal("formula for its maxima")
    if record.has_no_values:
        raise ModelError(f"{record.owner}: the record has no values.")
    if kind.can_repeat_a_maximum(record.declared):
        _warn_of_repeats(record)

    # A maximum above the floor has a density. Any other says only that the floor was not exceeded.
    floor = as_float(0.0 if record.declared.intermittent else -np.inf)
    if threshold is not None:
        floor = pt.maximum(floor, _block_thresholds(record, threshold))
    levels = pt.maximum(record.filled, floor)
    # At exactly zero, the log CDF of a positive amplitude has no gradient.
    nearly_zero = _NEARLY_ZERO * (np.nanmax(np.abs(record.present_values)) or 1.0)
    levels = pt.switch(pt.eq(levels, 0), nearly_zero, levels)

    checks.one_of(record.owner, required=False, start=start, times=times)
    if times is None:
        _refuse_uneven_index(record, values)
        starts = _consecutive_starts(record, block, start)
    else:
        starts = record.per_value("times", times)
    offsets, widths = _block_quadrature(record, block, starts, levels)
    marginal = record.marginal(levels[:, None], starts[:, None] + offsets)
    maximum = kind.block_maximum(marginal, as_float(widths))
    terms = pt.switch(record.filled > floor, maximum.log_pdf, maximum.log_cdf)
    return record.add_to_model("maxima", pt.switch(pt.isnan(record.values), 0.0, terms).sum())


def observe_pulses(
    process: Name,
    amplitudes: Expression,
    exposure: ArrayLike | None = None,
    threshold: Expression | None = None,
    *,
    times: Expression | None = None,
) -> Tensor:
    """Record the amplitude of each renewal of a process, such as each storm or each vehicle.

    The likelihood follows from the process's declaration, so whatever is uncertain in that is
    learned. The record tells nothing about the load that is on the structure now.

    Parameters
    ----------
    process
        A scalar process of the open model that jumps, or its name. Its parameters may depend on
        time and on ordinary variables, but not on another process.
    amplitudes
        One for each pulse: a list, an array, a Series or a `pm.Data`. NaN marks a pulse that was
        counted but not measured. It may be empty, if no pulse came during the exposure.
    exposure
        When the process was watched, so that its rate is learned too: T for the times from 0 to T,
        a pair (t1, t2), or a list of such pairs if the record has gaps. Without it, the number of
        pulses says nothing.
    threshold
        Only the pulses above this were recorded.
    times
        When each pulse began, on the model's clock. It is needed if the process changes in time.

    Returns
    -------
    The `pm.Potential` that was added to the model, named "<process>_pulses".

    Examples
    --------
    Seven storms in four years turn a Gamma(2, 0.5) prior of the rate into a Gamma(9, 4.5), whose
    mean is 2.

    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 0.5)
    ...     storm = tv.RectangularWave("storm", pm.Exponential.dist(0.05), rate, duration=0.002)
    ...     seen = tv.observe_pulses(storm, [12, 31, 17, 25, 14, 40, 13], exposure=4)
    >>> print(f"{tv.expectation(rate, model, 'importance', rtol=0.005, seed=1).value:.1f}")
    2.0
    """
    record = LoadRecord.of("observe_pulses", process, amplitudes)
    owner = record.owner
    kind = record.declared.kind
    if not issubclass(kind, HasPulses):
        raise record.refusal("pulses")
    if times is None and record.changes_in_time and record.length:
        raise ModelError(f"{owner}: the process changes in time, so give the times= of its pulses.")
    if exposure is None and record.has_no_values:
        raise ModelError(f"{owner}: there is neither an amplitude nor an exposure.")
    t = pt.zeros_like(record.values) if times is None else record.per_value("times", times)

    # A measured pulse contributes its density, and one that was only counted 1 - F(threshold).
    level = None if threshold is None else _pulse_threshold(record, threshold)
    log_exceedance = as_float(0.0)
    if level is not None:
        log_exceedance = pt.log(record.marginal(level, t).exceedance)
    log_density = record.marginal(record.filled, t).log_pdf
    terms = pt.switch(pt.isnan(record.values), log_exceedance, log_density)
    if level is not None:  # a pm.Data may change after the threshold was checked
        terms = pt.switch(record.values < level, -np.inf, terms)

    if exposure is None:  # each amplitude is then conditional on having been recorded
        return record.add_to_model("pulses", (terms - log_exceedance).sum())
    spans = _watched_spans(owner, exposure)
    if times is not None:
        checks.require(owner, "times", t, lambda x: _lie_within(x, spans), "within the exposure")
    of_times = kind.log_likelihood_of_times(_counted_pulses(record, t, level, spans))
    return record.add_to_model("pulses", terms.sum() + of_times)


# The steps for maxima


def _block_length(owner: str, block: object) -> float:
    is_number = isinstance(block, int | float | np.number) and not isinstance(block, bool)
    if not (is_number and 0 < np.asarray(block) < np.inf):
        raise ModelError(f"{owner}: block must be a positive number, not {block!r}.")
    return float(np.asarray(block))


def _warn_of_repeats(record: LoadRecord) -> None:
    """Repeats of the lowest value do not count, since that may stand for "nothing to report"."""
    values = record.present_values
    above_lowest = values[values > np.nanmin(values)]
    repeats = np.count_nonzero(np.diff(above_lowest) == 0)
    if repeats > _REPEATS_BY_CHANCE + _SHARE_REPEATED_BY_CHANCE * record.length:
        message = (
            f"{record.owner}: {repeats} maxima repeat the one before, as when one pulse spans "
            "several blocks. They count as independent, so the posterior is too narrow. Use longer "
            "blocks, or tv.observe_pulses."
        )
        announce([Diagnostic(Code.MAXIMA_REPEAT, message)])


def _block_thresholds(record: LoadRecord, threshold: Expression) -> Tensor:
    """One threshold for all the blocks, or one for each."""
    axes = threshold.ndim if isinstance(threshold, Tensor) else np.ndim(threshold)
    if axes:
        return record.per_value("threshold", threshold)
    return checks.parameter(record.owner, "threshold", threshold)


def _refuse_uneven_index(record: LoadRecord, values: object) -> None:
    """A Series that skips some years would put every later block at the wrong time."""
    if not (record.changes_in_time and isinstance(values, pd.Series)):
        return
    if values.index.dtype.kind not in "iufM":  # it holds neither numbers nor dates
        return
    steps = np.diff(values.index.to_numpy()).astype(float)
    if len(steps) and not 0 < steps.max() < _UNEVEN_STEPS * steps.min():
        raise ModelError(
            f"{record.owner}: the process changes in time, and the record's index does not "
            "rise in equal steps. Give times=, the model's time at the start of each block."
        )


def _consecutive_starts(record: LoadRecord, block: float, start: Expression | None) -> Tensor:
    """(blocks,): when each began, if they follow each other from `start` or that of service."""
    if start is None:
        start = service_start = axis_of(record.model).start
        if record.changes_in_time:
            _warn_of_assumed_times(record.owner, service_start, block * record.length)
    first = checks.parameter(record.owner, "start", start, scalar=True)
    return first + block * pt.arange(record.values.shape[0])


def _warn_of_assumed_times(owner: str, start: float, length: float) -> None:
    end = start + length
    message = (
        f"{owner}: the record is taken to run from time {start:g} to {end:g}, so the future begins "
        f"at {end:g}. Give start={start:g} to confirm that, or start={start - length:g} for a "
        f"record that ends at time {start:g}."
    )
    announce([Diagnostic(Code.RECORD_TIMES_ASSUMED, message)])


def _block_quadrature(
    record: LoadRecord, block: float, starts: Tensor, levels: Tensor
) -> Quadrature:
    """Nodes that count from a block's start. The blocks have these `starts` and `levels`."""
    if issubclass(record.declared.kind, Regular):
        draws = block * record.present_rate
        count = round(draws)
        is_whole = count >= 1 and abs(draws - count) <= _WHOLE_NUMBER_TOLERANCE
        if draws < _MANY_DRAWS and not is_whole:
            raise ModelError(
                f"{record.owner}: a block must hold a whole number of the process's values, but "
                f"holds {draws:.4g}."
            )
        if record.changes_in_time and draws < _MOST_DRAWS_FOLLOWED:
            middles = block * (np.arange(count) + 0.5) / count
            return Quadrature(middles, np.full(count, block / count))
    tested = np.unique(np.linspace(0, record.length - 1, _TESTED_BLOCKS).astype(int))
    return record.quadrature(
        spans=np.array([[0.0, block]]),
        starts=checks.typical_value(record.owner, starts)[tested],
        levels=checks.typical_value(record.owner, levels)[tested],
        blocks=record.length,
    )


# The steps for pulses


def _pulse_threshold(record: LoadRecord, threshold: object) -> Tensor:
    level = checks.parameter(record.owner, "threshold", threshold, scalar=True)
    smallest = np.nanmin(record.present_values, initial=np.inf)
    wanted = f"at most the smallest amplitude, {smallest:g}"
    checks.require(record.owner, "threshold", level, lambda x: x <= smallest, wanted)
    return level


def _watched_spans(owner: str, exposure: object) -> Array:
    """(spans, 2): the start and the end of each time for which the process was watched."""
    refusal = ModelError(
        f"{owner}: exposure must be a positive length of time, (t1, t2), or a list of such pairs "
        f"that do not overlap, not {exposure!r}."
    )
    try:
        numbers = np.array(exposure, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    spans = np.atleast_2d(numbers if numbers.ndim else np.append(0.0, numbers))
    if spans.ndim != 2 or spans.shape[1] != 2 or not np.isfinite(spans).all():
        raise refusal
    spans = spans[np.argsort(spans[:, 0])]
    is_in_order = (np.diff(spans.ravel()) >= 0).all()
    if not (is_in_order and np.diff(spans).sum() > 0):
        raise refusal
    return spans


def _lie_within(times: Array, spans: Array) -> Array:
    """(times,): whether each lies in one of the `spans`."""
    is_inside = (times[:, None] >= spans[:, 0]) & (times[:, None] <= spans[:, 1])
    return np.asarray(is_inside.any(axis=1))


def _counted_pulses(
    record: LoadRecord, t: Tensor, level: Tensor | None, spans: Array
) -> PulseRecord:
    """What the kind needs for the likelihood that pulses above `level` came at just the times t."""
    levels = None if level is None else checks.typical_value(record.owner, level)[None]
    nodes, widths = record.quadrature(spans, starts=np.zeros(1), levels=levels, blocks=1)
    counted_above = 0.0 if level is None else level
    return PulseRecord(
        owner=record.owner,
        pulse_count=t.shape[0],
        present_count=record.length,
        has_threshold=level is not None,
        at_pulses=record.marginal(counted_above, t),
        over_watch=record.marginal(counted_above, nodes),
        widths=widths,
        present_rate=record.present_rate,
    )
