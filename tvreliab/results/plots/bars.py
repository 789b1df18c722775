"""Plots with a row for each variable, bound or cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.errors import OptionError
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, ORANGE
from tvreliab.results.plots.kinds import elements

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.annual import AnnualResult
    from tvreliab.results.bounds import BoundsResult
    from tvreliab.results.decisions import CostResult, PartialFactors
    from tvreliab.results.design_point import DesignPointResult
    from tvreliab.results.display import Result
    from tvreliab.results.expectation import ExpectationResult
    from tvreliab.results.plots.canvas import GivenAxes
    from tvreliab.results.probability import ProbabilityResult

_DEFAULT_ROWS = 15  # a figure with so many is about as high as it is wide
_LABEL_ROOM = 0.2  # of the range of the bars, left free for the figure at the end of each
_ALPHA_LIMIT = 1.3  # alpha lies within ±1, and its figure needs the rest
_BOUNDS_MARGIN = 4  # the factor by which a log axis reaches beyond the bounds, for their figures
_Z95 = 1.96  # Phi^-1(0.975)


class _Bar(NamedTuple):
    name: str
    value: float


def _ranked(
    values: Mapping[str, ArrayLike], most: object, base: float = 0.0
) -> tuple[list[_Bar], list[_Bar]]:
    """The `most` finite elements that are farthest from `base`, and the rest."""
    if isinstance(most, bool) or not isinstance(most, Integral) or int(most) < 1:
        raise OptionError(f"most must be a whole number of at least 1, not {most!r}.")
    bars = [_Bar(name, float(x)) for name, x in elements(values) if np.isfinite(x)]
    bars.sort(key=lambda bar: -abs(bar.value - base))
    return bars[: int(most)], bars[int(most) :]


def _draw_bars(
    ax: Axes, bars: list[_Bar], colours: Sequence[str], template: str, base: float = 0.0
) -> None:
    """Bars from `base` to their values, each with its value in the format `template`."""
    values = np.array([bar.value for bar in bars])
    drawn = ax.barh(range(len(bars)), values - base, height=0.7, left=base, color=colours)
    ax.bar_label(drawn, [template.format(x) for x in values], padding=3, fontsize="small")
    ax.axvline(base, color=GREY, linewidth=0.8)
    low = values.min(initial=base)
    high = values.max(initial=base)
    room = _LABEL_ROOM * (high - low or 1.0)
    ax.set_xlim(low - room if low < base else low, high + room)
    canvas.label_rows(ax, [bar.name for bar in bars])


def _add_title(ax: Axes, title: str, result: Result) -> None:
    canvas.add_title(ax, title, result.diagnostics, canvas.TITLE_BESIDE_NAMES)


def _plot_shares(
    result: ProbabilityResult | AnnualResult,
    given: GivenAxes,
    shares: Mapping[str, float],
    most: int,
    title: str,
) -> Axes:
    """The largest shares in per cent, and one grey bar for the rest, so that they add up."""
    bars, rest = _ranked(shares, most)
    colours = [BLUE] * len(bars)
    if rest:
        bars.append(_Bar(f"{len(rest)} more", sum(bar.value for bar in rest)))
        colours.append(GREY)
    with canvas.panel(given, canvas.height_for_rows(len(bars))) as ax:
        if any(bar.value for bar in bars):
            percentages = [_Bar(bar.name, 100 * bar.value) for bar in bars]
            _draw_bars(ax, percentages, colours, "{:.1f}%")
            canvas.label_axes(ax, "share, %")
        else:
            canvas.add_sentence(ax, f"There are no shares to show: pf = {result.pf:.3g}.")
            ax.set_xticks([])
        _add_title(ax, title, result)
    return ax


def importance(
    result: ProbabilityResult | AnnualResult, ax: GivenAxes, most: int = _DEFAULT_ROWS
) -> Axes:
    return _plot_shares(result, ax, result.importance, most, "The uncertainty that drives failure")


def combinations(
    result: ProbabilityResult | AnnualResult, ax: GivenAxes, most: int = _DEFAULT_ROWS
) -> Axes:
    return _plot_shares(result, ax, result.combinations, most, "pf by the loads that are on")


def modes(
    result: ProbabilityResult | AnnualResult, ax: GivenAxes, most: int = _DEFAULT_ROWS
) -> Axes:
    return _plot_shares(result, ax, result.modes, most, "pf by failure mode")


def alpha(
    result: DesignPointResult | PartialFactors, ax: GivenAxes, most: int = _DEFAULT_ROWS
) -> Axes:
    """The largest alphas: loads to the right, and resistances to the left."""
    bars, rest = _ranked(result.alpha, most)
    point_count = len(getattr(result, "design_points", ()))
    title = f"Alpha at the first of {point_count} design points" if point_count > 1 else "Alpha"
    if rest:
        left_out = sum(bar.value * bar.value for bar in rest)
        title += f"; {len(rest)} more hold {left_out:.0%} of its square"
    with canvas.panel(ax, canvas.height_for_rows(len(bars))) as ax:
        _draw_bars(ax, bars, [ORANGE if bar.value > 0 else BLUE for bar in bars], "{:+.3f}")
        ax.set_xlim(-_ALPHA_LIMIT, _ALPHA_LIMIT)
        ax.set_xticks([-1, -0.5, 0, 0.5, 1])
        canvas.label_axes(ax, "alpha: negative for resistances, positive for loads")
        _add_title(ax, title, result)
    return ax


def factors(result: PartialFactors, ax: GivenAxes, most: int = _DEFAULT_ROWS) -> Axes:
    """The partial factors that are farthest from 1."""
    bars, rest = _ranked(result.factors, most, base=1.0)
    title = f"Partial factors for beta = {result.beta:.2f}"
    if rest:
        title += f"; {len(rest)} more"
    with canvas.panel(ax, canvas.height_for_rows(len(bars))) as ax:
        _draw_bars(ax, bars, [BLUE], "{:.3f}", base=1.0)
        canvas.label_axes(ax, "partial factor")
        _add_title(ax, title, result)
    return ax


def _term_colour(bar: _Bar) -> str:
    if bar.name == "objective":
        return GREY
    return BLUE if bar.value > 0 else ORANGE


def terms(result: CostResult, ax: GivenAxes) -> Axes:
    """The benefit to the right, the costs to the left, and their sum."""
    bars = [_Bar(str(name), x) for name, x in result.summary()["present_value"].items() if x]
    with canvas.panel(ax, canvas.height_for_rows(len(bars))) as ax:
        _draw_bars(ax, bars, [_term_colour(bar) for bar in bars], "{:.5g}")
        canvas.label_axes(ax, "present value")
        _add_title(ax, "Benefit less costs", result)
    return ax


def bounds(result: BoundsResult, ax: GivenAxes) -> Axes:
    """Each bound as an arrow that points towards pf, and a band between the sharpest two."""
    table = result.summary()
    # The figure of each bound stands above its arrow, which takes two rows more in all.
    with canvas.panel(ax, canvas.height_for_rows(len(table) + 2)) as ax:
        for row, (_, side, _, pf, error) in enumerate(table.itertuples()):
            marker, colour = (">", BLUE) if side == "lower" else ("<", ORANGE)
            half_width = _Z95 * error if error and np.isfinite(error) else None
            ax.errorbar(pf, row, xerr=half_width, marker=marker, color=colour, markersize=8)
            ax.annotate(
                f"{pf:.2e}", (pf, row), xytext=(0, 7), textcoords="offset points", ha="center"
            )
        if (table["pf"] > 0).all():
            ax.set_xscale("log")
            ax.set_xlim(table["pf"].min() / _BOUNDS_MARGIN, table["pf"].max() * _BOUNDS_MARGIN)
        ax.axvspan(result.lower, result.upper, color=GREY, alpha=0.2)
        canvas.label_rows(ax, [f"{name} ({side})" for name, side in table["side"].items()])
        ax.set_ylim(top=-0.9)
        canvas.label_axes(ax, "failure probability")
        _add_title(ax, f"pf is between {result.lower:.2e} and {result.upper:.2e}", result)
    return ax


def value(result: ExpectationResult, ax: GivenAxes) -> Axes:
    """The expectation as a dot, with its interval if it was sampled."""
    with canvas.panel(ax, canvas.height_for_rows(1)) as ax:
        (dot,) = ax.plot(result.value, 0, "o")
        if result.interval:
            ax.hlines(0, *result.interval, color=dot.get_color(), label="95% interval")
        ax.margins(x=0.5)
        canvas.label_rows(ax, [result.method])
        canvas.label_axes(ax, "value")
        _add_title(ax, f"Expectation: {result.value:.5g}", result)
        canvas.add_legend(ax)
    return ax
