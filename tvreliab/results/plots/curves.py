"""beta, pf and the hazard over time."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label, year_in
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, RED, Axes
from tvreliab.results.verdict import target_of

_Z95 = 1.959964


def _points(result: Any) -> tuple[Array, Array, Array | None]:
    """Times, pf, and its interval (2, times). Without a curve there is one time."""
    curve, interval = result.curve, result.interval
    if curve is None:
        time = result.period[1] if result.period else result.at or 0.0
        return np.array([time]), np.array([result.pf]), interval and np.array(interval)[:, None]
    time, pf = curve["time"].values, curve["pf"].values
    if interval is None or "std_error" not in curve:
        return time, pf, None
    factor = np.exp(np.minimum(_Z95 * curve["std_error"].values / pf, 50.0))
    band = np.minimum([pf / factor, pf * factor], 1.0)
    band[:, -1] = interval
    return time, pf, band


def _out_of_range(result: Any) -> str:
    if result.pf >= 1:
        return "Failure is certain: pf = 1, and beta is minus infinity."
    bound = f" With 95% confidence, pf < {result.interval[1]:.2g}." if result.interval else ""
    return "No failure was found: pf = 0, and beta is infinite." + bound * bool(
        result.interval and result.interval[1]
    )


def _time_axis(ax: Axes, result: Any, time: Array, y: str) -> None:
    timeless = result.period is None and result.at is None
    canvas.label(ax, "" if timeless else time_label(result.time_unit), y)
    if result.period and result.period[1] > result.period[0]:
        ax.update_datalim([(t, 1.0) for t in result.period], updatey=False)
        ax.autoscale_view()
    else:
        ax.set_xticks([] if timeless else time[-1:])
    ax.grid(alpha=0.25)


def _over_time(result: Any, ax: Any, target: Any, name: str | None, as_beta: bool) -> Axes:
    def scaled(pf: Any) -> Array:
        values = -ndtri(pf) if as_beta else np.where(np.greater(pf, 0), pf, np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    goal = None if target is None else target_of(target)
    with canvas.panels(ax, 1) as (ax,):
        time, pf, band = _points(result)
        y, name = scaled(pf), result.method if name is None else str(name)
        lone = result.curve is None
        if lone and as_beta and np.isfinite(result.beta):
            y = np.array([result.beta])  # from form, that is not -Phi^-1(pf)
        if not as_beta:
            ax.set_yscale("log")
        if np.isfinite(y).any():
            last = int(np.flatnonzero(np.isfinite(y))[-1])
            end = f": beta = {result.beta:.2f}" if as_beta else f": pf = {result.pf:.2e}"
            (line,) = ax.plot(time, y, marker="o", markevery=[last], label=name + end)
            if not as_beta:  # within less than a decade, a log axis has no round ticks
                ax.update_datalim([(time[last], y[last] / 10)])
            style = {"color": line.get_color(), "label": "95% interval"}
            if band is not None and lone:
                ax.vlines(time, *scaled(band), **style)
            elif band is not None:
                ax.fill_between(time, *scaled(band), alpha=0.25, linewidth=0, **style)
        if not np.isfinite(y[-1]):
            canvas.say(ax, _out_of_range(result))
        if goal is not None:
            words = f"target beta {goal.beta:g}" + " for one year" * bool(goal.rate)
            level = goal.beta if as_beta else max(float(ndtr(-goal.beta)), 1e-300)
            ax.axhline(level, color=RED, linestyle="--", label=words)
            if goal.rate and result.period:
                span = np.linspace(result.period[0], result.period[1], 101)[1:]
                years = (span - result.period[0]) / year_in(result.time_unit)
                same = scaled(-np.expm1(-goal.rate * years))
                ax.plot(
                    span, same, color=RED, linestyle=":", label="its rate, over the years so far"
                )
        _time_axis(ax, result, time, "reliability index beta" if as_beta else "failure probability")
        canvas.head(ax, result._title(), result.diagnostics)
        canvas.legend(ax)
    return ax


def beta(result: Any, ax: Any, target_beta: Any = None, label: str | None = None) -> Axes:
    return _over_time(result, ax, target_beta, label, True)


def pf(result: Any, ax: Any, target_beta: Any = None, label: str | None = None) -> Axes:
    return _over_time(result, ax, target_beta, label, False)


def _draw_hazard(ax: Axes, curve: Any, known: Array, name: str) -> None:
    """Each value is a mean over the step before its time, so the first is left out."""
    time, rate = np.repeat(curve["time"].values, 2)[1:-1], curve["hazard"].values

    def stairs(values: Array) -> Array:
        return np.repeat(np.where(known, values, np.nan)[1:], 2)

    (line,) = ax.plot(time, stairs(rate), label=name)
    if "hazard_std_error" in curve:
        factor = np.exp(np.minimum(_Z95 * curve["hazard_std_error"].values / rate, 50.0))
        style = {"color": line.get_color(), "label": "95% interval", "linewidth": 0}
        ax.fill_between(time, stairs(rate / factor), stairs(rate * factor), alpha=0.25, **style)


def hazard(result: Any, ax: Any, target_beta: Any = None, label: str | None = None) -> Axes:
    goal, curve = None if target_beta is None else target_of(target_beta), result.curve
    time, rate = curve["time"].values, curve["hazard"].values
    if time[-1] == time[0]:
        raise OptionError("A period of no length has no hazard.")
    noise = np.zeros(len(time), dtype=bool)
    if "hazard_is_noise" in curve:
        noise = curve["hazard_is_noise"].values
    with canvas.panels(ax, 1) as (ax,):
        known = np.isfinite(rate) & ~noise
        levels = list(rate[known & (rate > 0)])
        if levels:
            _draw_hazard(ax, curve, known, result.method if label is None else str(label))
        elif noise.any():
            canvas.say(ax, "The hazard is mostly sampling noise. Use tv.annual_reliability.")
        else:
            canvas.say(ax, "pf does not grow in this period, so there is no hazard to show.")
        for k in np.flatnonzero(noise[1:]) if levels else ():
            style = {"color": GREY, "alpha": 0.2, "linewidth": 0}
            ax.axvspan(time[k], time[k + 1], label="mostly noise: not drawn", **style)
        if goal is not None:
            level = -np.log(ndtr(goal.beta)) / (time[-1] - time[0])
            level = goal.rate / year_in(result.time_unit) if goal.rate else level
            words = "for one year" if goal.rate else "as a constant rate"
            ax.axhline(level, color=RED, linestyle="--", label=f"target beta {goal.beta:g} {words}")
            levels.append(level)
        if (rate[2:][known[2:]] > 0).all() and levels and max(levels) > 30 * min(levels) > 0:
            ax.set_yscale("log", nonpositive="mask")
        elif levels and ax.get_yscale() == "linear":
            ax.update_datalim([(time[0], 0.0)])
            ax.yaxis.set_major_formatter("{x:.2g}")
        _time_axis(ax, result, time, f"failures per {result.time_unit or 'unit of time'}")
        canvas.head(ax, "Hazard: the failure rate of the survivors", result.diagnostics)
        canvas.legend(ax)
    return ax
