"""beta and pf year by year, against a target."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas, over_time
from tvreliab.results.plots.canvas import RED
from tvreliab.results.plots.over_time import Scale
from tvreliab.results.targets import TargetBeta, allowed_in_steps, checked_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.annual import AnnualResult
    from tvreliab.results.plots.canvas import GivenAxes


def _edges(result: AnnualResult) -> Array:
    """The start of the period, and the end of each step."""
    return np.append(result.period[0], result.curve["time"].values)


def _stairs(pf: Array, scale: Scale) -> Array:
    """The height at the start and at the end of each step."""
    return np.repeat(over_time.on_scale(pf, scale), 2)


def _draw_years(ax: Axes, result: AnnualResult, scale: Scale, label: str) -> None:
    """The steps with their interval, and a dot in the middle of the worst."""
    curve = result.curve
    heights, lower, upper = (_stairs(curve[key].values, scale) for key in ("pf", "lower", "upper"))
    if not np.isfinite(heights).any():
        canvas.add_sentence(ax, "No step has a probability between 0 and 1 to draw.")
        return
    edges = _edges(result)
    time = over_time.stair_times(edges)
    (line,) = ax.plot(time, heights, label=label)
    over_time.shade_interval(ax, line, time, lower, upper)

    worst = result.worst
    index = int(edges.searchsorted(worst.time)) - 1
    middle = edges[index : index + 2].mean()
    figure = over_time.figure_in_words(worst.pf, worst.beta, scale)
    words = f"worst {result._step_noun}, to {worst.time:g}: {figure}"
    ax.plot(middle, heights[2 * index], "o", color=line.get_color(), label=words)


def _draw_target(ax: Axes, result: AnnualResult, scale: Scale, target: TargetBeta) -> None:
    """What the target allows in each step, and the time at which it is first missed."""
    allowed = _stairs(allowed_in_steps(target, result._step_years), scale)
    words = f"target beta {checked_target(target).beta:g} for one year"
    ax.plot(over_time.stair_times(_edges(result)), allowed, color=RED, linestyle="--", label=words)
    met_until = result._met_until(result.curve["pf"].values, target)
    if met_until is not None and met_until > result.period[0]:
        ax.axvline(met_until, color=RED, linestyle=":", label=f"met until {met_until:g}")


def _plot(
    result: AnnualResult, given: GivenAxes, scale: Scale, target: TargetBeta | None, label: object
) -> Axes:
    """The plot of every year, on either scale."""
    if target is not None:
        checked_target(target)  # before anything is drawn on the caller's axes
    with canvas.panel(given) as ax:
        if scale == "pf":
            ax.set_yscale("log")
        _draw_years(ax, result, scale, result.method if label is None else str(label))
        if target is not None:
            _draw_target(ax, result, scale, target)
        over_time.span_period(ax, result.period)
        canvas.add_grid(ax)
        quantity = f"{over_time.SCALE_LABELS[scale]} in the {result._step_noun}"
        canvas.label_axes(ax, time_label(result.time_unit), quantity)
        canvas.add_title(ax, result._title(), result.diagnostics)
        canvas.add_legend(ax)
    return ax


def beta(
    result: AnnualResult,
    ax: GivenAxes,
    target_beta: TargetBeta | None = None,
    label: str | None = None,
    target: TargetBeta | None = None,
) -> Axes:
    """`target` is another name for `target_beta`, as `remaining_life` calls it."""
    return _plot(result, ax, "beta", target if target_beta is None else target_beta, label)


def pf(
    result: AnnualResult,
    ax: GivenAxes,
    target_beta: TargetBeta | None = None,
    label: str | None = None,
    target: TargetBeta | None = None,
) -> Axes:
    return _plot(result, ax, "pf", target if target_beta is None else target_beta, label)
