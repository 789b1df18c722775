"""beta, pf and the hazard over a period, against a target."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label, year_in
from tvreliab.results.plots import canvas, over_time
from tvreliab.results.plots.canvas import GREY, RED
from tvreliab.results.plots.over_time import Scale, on_scale
from tvreliab.results.targets import CheckedTarget, TargetBeta, checked_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes
    from tvreliab.results.probability import ProbabilityResult

_Z95 = 1.959964  # Phi^-1(0.975)
_LARGEST_EXPONENT = 50.0  # of an interval's factor, which must not overflow where a value is tiny
_LEAST_PF = 1e-300  # a target's pf may underflow, and zero has no place on a log axis
_TARGET_SEGMENTS = 100  # enough for the curve of a yearly target to look smooth
_LOG_AXIS_RATIO = 30  # of the largest hazard to the least; beyond it a linear axis hides the least


class _Series(NamedTuple):
    """`pf` at each `time`, and its 95% `interval` as (2, times) if it was sampled."""

    time: Array
    pf: Array
    interval: Array | None


def _interval_factor(values: Array, std_errors: Array) -> Array:
    """The 95% interval runs from values / factor to values * factor, like that of a result."""
    return np.asarray(np.exp(np.minimum(_Z95 * std_errors / values, _LARGEST_EXPONENT)))


def _series(result: ProbabilityResult) -> _Series:
    """The result's curve, or its one value if it has none."""
    curve = result.curve
    if curve is None:
        end = result.period[1] if result.period else result.at or 0.0
        interval = None if result.interval is None else np.array(result.interval)[:, None]
        return _Series(np.array([end]), np.array([result.pf]), interval)
    time = curve["time"].values
    pf = curve["pf"].values
    if result.interval is None or "std_error" not in curve:
        return _Series(time, pf, None)
    factor = _interval_factor(pf, curve["std_error"].values)
    band = np.minimum([pf / factor, pf * factor], 1.0)
    band[:, -1] = result.interval  # which may be a binomial one, and must be drawn as it is printed
    return _Series(time, pf, band)


def _off_scale_in_words(result: ProbabilityResult) -> str:
    if result.pf >= 1:
        return "Failure is certain: pf = 1, and beta is minus infinity."
    sentence = "No failure was found: pf = 0, and beta is infinite."
    if result.interval and result.interval[1]:
        sentence += f" With 95% confidence, pf < {result.interval[1]:.2g}."
    return sentence


def _finish_axes(ax: Axes, result: ProbabilityResult, time: Array, quantity: str) -> None:
    """Label the axes. That of time spans the period, has one tick for an instant, or has none."""
    timeless = result.period is None and result.at is None
    canvas.label_axes(ax, "" if timeless else time_label(result.time_unit), quantity)
    if result.period and result.period[1] > result.period[0]:
        over_time.span_period(ax, result.period)
    else:
        ax.set_xticks([] if timeless else time[-1:])
    canvas.add_grid(ax)


def _draw_series(
    ax: Axes, result: ProbabilityResult, series: _Series, scale: Scale, label: str
) -> None:
    """The line with a dot at its end and its interval; or a sentence where it is off the scale."""
    one_point = result.curve is None
    heights = on_scale(series.pf, scale)
    if one_point and scale == "beta" and np.isfinite(result.beta):
        heights = np.array([result.beta])  # from form, that is not -Phi^-1(pf)

    if np.isfinite(heights).any():
        last = int(np.flatnonzero(np.isfinite(heights))[-1])
        words = f"{label}: {over_time.figure_in_words(result.pf, result.beta, scale)}"
        (line,) = ax.plot(series.time, heights, marker="o", markevery=[last], label=words)
        if scale == "pf":  # within less than a decade, a log axis has no round ticks
            ax.update_datalim([(series.time[last], heights[last] / 10)])
        if series.interval is not None:
            lower, upper = on_scale(series.interval, scale)
            if one_point:
                colour = line.get_color()
                ax.vlines(series.time, lower, upper, color=colour, label=over_time.INTERVAL_LABEL)
            else:
                over_time.shade_interval(ax, line, series.time, lower, upper)
    if not np.isfinite(heights[-1]):
        canvas.add_sentence(ax, _off_scale_in_words(result))


def _draw_target(ax: Axes, result: ProbabilityResult, scale: Scale, target: CheckedTarget) -> None:
    """The target's level. A yearly one also gets the curve 1 - exp(-rate years) that it allows."""
    words = f"target beta {target.beta:g}"
    if target.yearly_rate:
        words += " for one year"
    level = target.beta if scale == "beta" else max(float(ndtr(-target.beta)), _LEAST_PF)
    ax.axhline(level, color=RED, linestyle="--", label=words)
    if target.yearly_rate and result.period:
        start, end = result.period
        time = np.linspace(start, end, _TARGET_SEGMENTS + 1)[1:]
        years = (time - start) / year_in(result.time_unit)
        allowed = on_scale(-np.expm1(-target.yearly_rate * years), scale)
        ax.plot(time, allowed, color=RED, linestyle=":", label="its rate, over the years so far")


def _plot(
    result: ProbabilityResult, given: GivenAxes, scale: Scale, target_beta: object, label: object
) -> Axes:
    """The plot of the probability of having failed, on either scale."""
    target = None if target_beta is None else checked_target(target_beta)
    with canvas.panel(given) as ax:
        if scale == "pf":
            ax.set_yscale("log")
        series = _series(result)
        _draw_series(ax, result, series, scale, result.method if label is None else str(label))
        if target is not None:
            _draw_target(ax, result, scale, target)
        _finish_axes(ax, result, series.time, over_time.SCALE_LABELS[scale])
        canvas.add_title(ax, result._title(), result.diagnostics)
        canvas.add_legend(ax)
    return ax


def beta(
    result: ProbabilityResult,
    ax: GivenAxes,
    target_beta: TargetBeta | None = None,
    label: str | None = None,
) -> Axes:
    return _plot(result, ax, "beta", target_beta, label)


def pf(
    result: ProbabilityResult,
    ax: GivenAxes,
    target_beta: TargetBeta | None = None,
    label: str | None = None,
) -> Axes:
    return _plot(result, ax, "pf", target_beta, label)


def _draw_hazard(ax: Axes, curve: xr.Dataset, known: Array, noisy: Array, label: str) -> None:
    """The `known` hazards as stairs with their interval, and grey over the `noisy` steps.

    Each value is a mean over the step before its time, so the first is left out.
    """

    def stairs(values: Array) -> Array:
        return np.repeat(np.where(known, values, np.nan)[1:], 2)

    edges = curve["time"].values
    rate = curve["hazard"].values
    time = over_time.stair_times(edges)
    (line,) = ax.plot(time, stairs(rate), label=label)
    if "hazard_std_error" in curve:
        factor = _interval_factor(rate, curve["hazard_std_error"].values)
        over_time.shade_interval(ax, line, time, stairs(rate / factor), stairs(rate * factor))
    words = "mostly noise: not drawn"
    for k in np.flatnonzero(noisy[1:]):
        ax.axvspan(edges[k], edges[k + 1], color=GREY, alpha=0.2, linewidth=0, label=words)


def _draw_target_hazard(ax: Axes, target: CheckedTarget, length: float, unit: str | None) -> float:
    """Draw and return the constant hazard that just meets the target in a period of `length`."""
    if target.yearly_rate:
        level = target.yearly_rate / year_in(unit)
        meaning = "for one year"
    else:
        level = -np.log(ndtr(target.beta)) / length
        meaning = "as a constant rate"
    ax.axhline(level, color=RED, linestyle="--", label=f"target beta {target.beta:g} {meaning}")
    return level


def hazard(
    result: ProbabilityResult,
    ax: GivenAxes,
    target_beta: TargetBeta | None = None,
    label: str | None = None,
) -> Axes:
    """The failure rate of the survivors, on a log axis if it varies widely."""
    target = None if target_beta is None else checked_target(target_beta)
    curve = result.curve
    assert curve is not None  # a result without one does not offer this plot
    time = curve["time"].values
    rate = curve["hazard"].values
    if time[-1] == time[0]:
        raise OptionError("A period of no length has no hazard.")
    noisy = np.zeros(len(time), dtype=bool)
    if "hazard_is_noise" in curve:
        noisy = curve["hazard_is_noise"].values
    known = np.isfinite(rate) & ~noisy
    levels = list(rate[known & (rate > 0)])

    with canvas.panel(ax) as ax:
        if levels:
            _draw_hazard(ax, curve, known, noisy, result.method if label is None else str(label))
        elif noisy.any():
            sentence = "The hazard is mostly sampling noise. Use tv.annual_reliability."
            canvas.add_sentence(ax, sentence)
        else:
            sentence = "pf does not grow in this period, so there is no hazard to show."
            canvas.add_sentence(ax, sentence)
        if target is not None:
            levels.append(_draw_target_hazard(ax, target, time[-1] - time[0], result.time_unit))

        # A log axis hides a step with no hazard. Only the first, at indices 0 and 1, may be lost.
        never_zero = (rate[2:][known[2:]] > 0).all()
        if never_zero and levels and max(levels) > _LOG_AXIS_RATIO * min(levels) > 0:
            ax.set_yscale("log", nonpositive="mask")
        elif levels and ax.get_yscale() == "linear":
            ax.update_datalim([(time[0], 0.0)])
            ax.yaxis.set_major_formatter("{x:.2g}")
        _finish_axes(ax, result, time, f"failures per {result.time_unit or 'unit of time'}")
        canvas.add_title(ax, "Hazard: the failure rate of the survivors", result.diagnostics)
        canvas.add_legend(ax)
    return ax
