"""Declare the loads and conditions that jump, at regular or at random times.

A declaration checks its arguments, registers the process's amplitude as an ordinary PyMC variable,
and wraps that in a marker which holds the kind of process and its parameters. How the process then
behaves is up to its kind, in `processes/kinds/`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Constant
from scipy.special import gammainc

from tvreliab.declare import checks
from tvreliab.declare.time import moves_randomly, over
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import Translator
from tvreliab.hints import Expression
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.scans import scan_times
from tvreliab.processes.base import Declaration, Process
from tvreliab.processes.kinds import pulses, sequence, wave

# Each pulse slot of a `PoissonPulses` costs a column of u and a switch, so their number trades time
# against pulses that are lost. A result warns if its slots were too few for it.
MAX_PULSES = 64
_LEAST_DEFAULT_SLOTS = 3  # so that the last is seldom used even where two pulses cause the failure
# The chances with which all the slots may be full at an instant.
_TOLERABLE_OVERFLOW = 1e-12  # a load for which `MAX_PULSES` cannot achieve this is refused
_NEGLIGIBLE_OVERFLOW = 1e-16  # the aim, far below any probability of failure of interest
_OVERFLOW_AT_PEAK = 1e-9  # the aim at the largest mean count, which is itself rare or brief
# Allowances for a mean count of pulses that is uncertain, changes in time, or is a `pm.Data`.
_ROOM_TO_GROW = 3  # a factor on the typical count, for a sweep or `pm.set_data`
_EXTREME_SCORE = 3.5  # how far from their medians its variables are tried, in standard deviations
_USUAL_LIFE = 50  # the period is not known yet, so its peak is sought over a usual design life
_PEAK_SCAN_STEPS = 4096  # some 80 to a unit of time, which finds a season of a few days in a year
# Those allowances may take the slots up to this many, or else add so many to the fewest tolerable.
_AFFORDABLE_SLOTS = 40
_SPARE_SLOTS = 8


def amplitude(owner: str, name: str, dist: object, size: tuple[int, ...] = ()) -> Tensor:
    """Register a copy of `dist`, so that two processes given the same one stay independent.

    `size` gives it further leading axes. `owner` names the declaration in an error.
    """
    fresh = change_dist_size(checks.unnamed_distribution(owner, dist), size, expand=True)
    # PyMC annotates the variable with the class of its op.
    return checks.open_model(owner).register_rv(fresh, name + mk.AMPLITUDE)  # type: ignore[arg-type]


def declare(
    name: str,
    kind: type[Process],
    amplitude: Tensor,
    value: Tensor | None = None,
    **parameters: Expression,
) -> Tensor:
    """Add a process of this `kind` to the model. Its `value` is by default its `amplitude`.

    See `processes.base.Declaration` for the `parameters`.
    """
    tensors = {label: as_float(parameter) for label, parameter in parameters.items()}
    declared = Declaration(kind, amplitude if value is None else value, amplitude, tensors)
    return pm.Deterministic(name, mk.Process.declare(declared))


def ErgodicSequence(name: str, dist: Tensor, duration: Expression) -> Tensor:
    """A slow condition that is redrawn at regular times, such as a sea state or a winter.

    It is drawn at the start of service, and again after each `duration`, independently of its
    earlier values. It is a Q-variable: the amplitudes and the rates of other loads may depend on
    it.

    Parameters
    ----------
    name
        Its name in the model and in results.
    dist
        The distribution of each value, made by `.dist(...)`. Its parameters may be uncertain, and
        may depend on time. The elements of a vector are redrawn together.
    duration
        How long each value lasts: a positive number, or a `pm.Data`.

    Returns
    -------
    The value of the sequence at the model's time, for use in expressions.

    Examples
    --------
    The largest of 30 yearly values exceeds 8 with the probability 1 - Phi(3)^30 = 0.0397.

    >>> with pm.Model() as model:
    ...     flood = tv.ErgodicSequence("flood", tv.Normal.dist(mean=5, std=1), duration=1)
    ...     g = tv.limit_state("overtopping", 8 - flood)
    >>> print(f"{tv.failure_probability(model, period=30, seed=1).pf:.2f}")
    0.04
    """
    owner = checks.new_name(name, "ErgodicSequence")
    rate = 1 / checks.positive_scalar(owner, "duration", duration)
    return declare(name, sequence.ErgodicSequence, amplitude(owner, name, dist), rate=rate)


def RectangularWave(
    name: str,
    dist: Tensor,
    rate: Expression,
    duration: Expression | None = None,
    on_fraction: Expression | None = None,
) -> Tensor:
    """A load that is renewed at Poisson times, and is constant between them.

    It is always on, unless `duration` or `on_fraction` is given. Each renewal then starts a pulse,
    and the load is zero between its pulses. The next renewal cuts a pulse short; for pulses that
    add up, use `PoissonPulses`. At the start of service the wave is in its stationary state.

    Parameters
    ----------
    name
        Its name in the model and in results.
    dist
        The distribution of the amplitude, made by `.dist(...)`. Where its parameters change during
        a pulse, the pulse keeps its quantile. The elements of a vector are renewed together.
    rate
        The mean number of renewals in a unit of time. Like the next two, it may depend on time, on
        ordinary variables and on an `ErgodicSequence`.
    duration
        The mean of a pulse's exponential length, if no renewal cut it short.
    on_fraction
        In place of `duration`, the share of the time for which the load is on. That is
        rate * duration / (1 + rate * duration).

    Returns
    -------
    The value of the load at the model's time, for use in expressions.

    Examples
    --------
    Of 4 storms a year, the share Phi(-3) = 0.00135 exceeds the capacity.

    >>> with pm.Model() as model:
    ...     gust = tv.Normal.dist(mean=20, std=5)
    ...     storm = tv.RectangularWave("storm", gust, rate=4, duration=0.002)
    ...     g = tv.limit_state("uplift", 35 - storm)
    >>> print(f"{tv.outcrossing_rate(model, method='form'):.4f}")
    0.0054
    """
    owner = checks.new_name(name, "RectangularWave")
    renewal_rate = checks.positive_scalar(owner, "rate", rate, or_zero=True)
    checks.one_of(owner, required=False, duration=duration, on_fraction=on_fraction)
    timing = {"rate": renewal_rate}
    if duration is not None:
        release_rate = 1 / checks.positive_scalar(owner, "duration", duration)
        timing["release"] = release_rate
        timing["on_fraction"] = renewal_rate / (renewal_rate + release_rate)
    elif on_fraction is not None:
        chance_on = _probability(owner, "on_fraction", on_fraction, or_zero=False)
        timing["release"] = renewal_rate * (1 - chance_on) / chance_on
        timing["on_fraction"] = chance_on
    return declare(name, wave.RectangularWave, amplitude(owner, name, dist), **timing)


def FerryBorges(
    name: str, dist: Tensor, interval: Expression, probability: Expression = 1
) -> Tensor:
    """A load that is redrawn at regular times: the model of Ferry Borges and Castanheta.

    It is drawn at the start of service, and again after each `interval`. In each interval it is
    present with `probability`, and otherwise zero. Loads whose intervals end at the same moment are
    redrawn together.

    Parameters
    ----------
    name
        Its name in the model and in results.
    dist
        The distribution of the load when it is present, made by `.dist(...)`.
    interval
        How long each value lasts: a positive number, or a `pm.Data`.
    probability
        The chance that the load is present in an interval. It may depend on ordinary variables.

    Returns
    -------
    The value of the load at the model's time, for use in expressions.

    Examples
    --------
    Five years hold 60 months, so pf is 1 - (1 - 0.5 Phi(-3))^60 = 0.0397.

    >>> with pm.Model() as model:
    ...     weight = tv.Normal.dist(mean=10, std=2)
    ...     stock = tv.FerryBorges("stock", weight, interval=1 / 12, probability=0.5)
    ...     g = tv.limit_state("floor", 16 - stock)
    >>> print(f"{tv.failure_probability(model, period=5, seed=1).pf:.2f}")
    0.04
    """
    owner = checks.new_name(name, "FerryBorges")
    rate = 1 / checks.positive_scalar(owner, "interval", interval)
    presence = _probability(owner, "probability", probability, or_zero=True)
    value = amplitude(owner, name, dist)
    if isinstance(presence, Constant) and presence.data == 1:  # it needs no on/off switch
        return declare(name, sequence.FerryBorges, value, rate=rate)
    return declare(name, sequence.FerryBorges, value, rate=rate, release=0.0, on_fraction=presence)


def PoissonPulses(
    name: str,
    dist: Tensor,
    rate: Expression,
    duration: Expression,
    *,
    max_pulses: int | None = None,
) -> Tensor:
    """Pulses that begin at Poisson times and add up where they overlap, like vehicles on a bridge.

    The number of pulses that are on at an instant is Poisson, with the mean rate * duration. At the
    start of service the process is in that stationary state.

    Parameters
    ----------
    name
        Its name in the model and in results.
    dist
        The scalar distribution of each pulse's amplitude, made by `.dist(...)`.
    rate
        The mean number of pulses that begin in a unit of time. Like `duration`, it may depend on
        time, on ordinary variables and on an `ErgodicSequence`.
    duration
        The mean of a pulse's exponential length.
    max_pulses
        How many pulses are followed at once, from 2 to 64. An analysis takes longer with more. The
        default is ample for the rate as it is declared, and a result warns if it is too few.

    Returns
    -------
    The sum of the pulses that are on at the model's time, for use in expressions.

    Examples
    --------
    On average 0.2 lorries of 40 tonnes are on the bridge, so the mean load is 8 tonnes.

    >>> with pm.Model() as model:
    ...     weight = tv.Normal.dist(mean=40, std=5)
    ...     lorries = tv.PoissonPulses("lorries", weight, rate=100, duration=0.002)
    >>> print(f"{tv.expectation(lorries, model, 'importance', at=0, seed=1).value:.0f}")
    8
    """
    owner = checks.new_name(name, "PoissonPulses")
    arrival_rate = checks.positive_scalar(owner, "rate", rate, or_zero=True)
    mean_duration = checks.positive_scalar(owner, "duration", duration)
    if checks.unnamed_distribution(owner, dist).ndim:
        raise ModelError(
            f"{owner}: dist must be a scalar. Multiply the process by a vector instead."
        )
    mean_count = arrival_rate * mean_duration
    if max_pulses is None:
        pulse_slots = _default_pulse_slots(owner, mean_count)
    elif type(max_pulses) is int and 2 <= max_pulses <= MAX_PULSES:
        pulse_slots = max_pulses
    else:
        raise ModelError(f"{owner}: max_pulses must be a whole number from 2 to {MAX_PULSES}.")
    # Slot k is on when at least k pulses are, and P(N >= k) = gammainc(k, mean) for a Poisson N.
    on_fractions = pt.gammainc(np.arange(1.0, pulse_slots + 1), mean_count)
    amplitudes = amplitude(owner, name, dist, (pulse_slots,))
    return declare(
        name,
        pulses.PoissonPulses,
        amplitudes,
        value=amplitudes[0],  # what PyMC's own samplers see; an analysis adds up the slots
        rate=arrival_rate,
        release=1 / mean_duration,
        on_fraction=on_fractions,
    )


def _probability(owner: str, label: str, value: object, *, or_zero: bool) -> Tensor:
    probability = checks.positive_scalar(owner, label, value, or_zero=or_zero)
    checks.require(owner, label, probability, lambda x: x <= 1, "at most 1")
    return probability


def _default_pulse_slots(owner: str, mean_count: Tensor) -> int:
    """Enough slots that more pulses at once are out of reach, also if `mean_count` can change."""
    typical = float(_at_start_of_service(owner, mean_count))
    fewest = _rare_count(typical, _TOLERABLE_OVERFLOW)
    if fewest > MAX_PULSES:
        raise ModelError(
            f"{owner}: {typical:.3g} pulses overlap on average, and at most {MAX_PULSES} at once "
            "can be followed. So many add up to a nearly smooth load: use tv.HermiteProcess."
        )
    if checks.is_fixed(mean_count):
        wanted = max(_rare_count(typical, _NEGLIGIBLE_OVERFLOW), _LEAST_DEFAULT_SLOTS)
        return min(wanted, MAX_PULSES)
    wanted = max(
        _rare_count(_ROOM_TO_GROW * typical, _NEGLIGIBLE_OVERFLOW),
        _rare_count(_peak_count(owner, mean_count), _OVERFLOW_AT_PEAK),
        _LEAST_DEFAULT_SLOTS,
    )
    affordable = max(fewest + _SPARE_SLOTS, _AFFORDABLE_SLOTS)
    return min(wanted, affordable, MAX_PULSES)


def _peak_count(owner: str, mean_count: Tensor) -> float:
    """The largest `mean_count` over a usual life, with its variables at or far from the medians."""
    if not moves_randomly([mean_count]):
        start = axis_of(checks.open_model(owner)).start
        times = scan_times(start, start + _USUAL_LIFE, _PEAK_SCAN_STEPS)
        mean_count = over(mean_count, as_float(times), {})
    peak = 0.0
    for scatter in (0.0, _EXTREME_SCORE, -_EXTREME_SCORE):
        peak = max(peak, float(np.nanmax(_at_start_of_service(owner, mean_count, scatter))))
    return peak


def _at_start_of_service(owner: str, tensor: Tensor, scatter: float = 0.0) -> Array:
    """Like `checks.typical_value`, whose time zero may lie long before a rate's formula holds."""
    model = checks.open_model(owner).root
    translate = Translator(model, {})
    return translate.at_median([translate(tensor)], scatter, time=axis_of(model).start)[0]


def _rare_count(mean: float, chance: float) -> int:
    """The least k with P(N >= k) < `chance`, for a Poisson N; at most `MAX_PULSES` + 1."""
    counts = np.arange(1, MAX_PULSES + 1)
    rare_counts = counts[gammainc(counts, mean) < chance]
    return int(rare_counts.min(initial=MAX_PULSES + 1))
