"""Plots with a row for each variable, bound or cost."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, ORANGE, Axes
from tvreliab.results.plots.kinds import elements

MOST = 15
Items = list[tuple[str, float]]


def _ranked(values: Mapping[str, Any], most: Any, about: float = 0.0) -> tuple[Items, Items]:
    """The `most` elements that are farthest from `about`, and the rest."""
    if isinstance(most, bool) or not isinstance(most, Integral) or int(most) < 1:
        raise OptionError(f"most must be a whole number of at least 1, not {most!r}.")
    items = [(name, float(x)) for name, x in elements(values) if np.isfinite(x)]
    items.sort(key=lambda item: -abs(item[1] - about))
    return items[: int(most)], items[int(most) :]


def _bars(ax: Axes, items: Items, colours: Sequence[str], form: str, base: float = 0.0) -> None:
    values = np.array([x for _, x in items])
    drawn = ax.barh(range(len(items)), values - base, 0.7, base, color=colours)
    ax.bar_label(drawn, [form.format(x) for x in values], padding=3, fontsize="small")
    ax.axvline(base, color=GREY, linewidth=0.8)
    low, high = values.min(initial=base), values.max(initial=base)
    spare = 0.2 * (high - low or 1.0)
    ax.set_xlim(low - spare * (low < base), high + spare)
    canvas.rows(ax, [name for name, _ in items])


def _shares(result: Any, ax: Any, shares: Mapping[str, float], most: int, title: str) -> Axes:
    items, rest = _ranked(shares, most)
    colours = [BLUE] * len(items) + [GREY] * bool(rest)
    items += [(f"{len(rest)} more", sum(x for _, x in rest))] * bool(rest)
    with canvas.panels(ax, 1, height=canvas.height_for(len(items))) as (ax,):
        if any(x for _, x in items):
            _bars(ax, [(name, 100 * x) for name, x in items], colours, "{:.1f}%")
            canvas.label(ax, "share, %")
        else:
            canvas.say(ax, f"There are no shares to show: pf = {result.pf:.3g}.")
            ax.set_xticks([])
        canvas.head(ax, title, result.diagnostics, 56)
    return ax


def importance(result: Any, ax: Any, most: int = MOST) -> Axes:
    return _shares(result, ax, result.importance, most, "The uncertainty that drives failure")


def combinations(result: Any, ax: Any, most: int = MOST) -> Axes:
    return _shares(result, ax, result.combinations, most, "pf by the loads that are on")


def modes(result: Any, ax: Any, most: int = MOST) -> Axes:
    return _shares(result, ax, result.modes, most, "pf by failure mode")


def _signed(ax: Axes, items: Items, form: str, base: float) -> None:
    _bars(ax, items, [ORANGE if x > base else BLUE for _, x in items], form, base)


def alpha(result: Any, ax: Any, most: int = MOST) -> Axes:
    items, rest = _ranked(result.alpha, most)
    count = len(getattr(result, "design_points", ()))
    title = f"Alpha at the first of {count} design points" if count > 1 else "Alpha"
    if rest:
        title += f"; {len(rest)} more hold {sum(x * x for _, x in rest):.0%} of its square"
    with canvas.panels(ax, 1, height=canvas.height_for(len(items))) as (ax,):
        _signed(ax, items, "{:+.3f}", 0.0)
        ax.set_xlim(-1.3, 1.3)
        ax.set_xticks([-1, -0.5, 0, 0.5, 1])
        canvas.label(ax, "alpha: negative for resistances, positive for loads")
        canvas.head(ax, title, result.diagnostics, 56)
    return ax


def factors(result: Any, ax: Any, most: int = MOST) -> Axes:
    items, rest = _ranked(result.factors, most, 1.0)
    title = f"Partial factors for beta = {result.beta:.2f}" + f"; {len(rest)} more" * bool(rest)
    with canvas.panels(ax, 1, height=canvas.height_for(len(items))) as (ax,):
        _bars(ax, items, [BLUE], "{:.3f}", 1.0)
        canvas.label(ax, "partial factor")
        canvas.head(ax, title, result.diagnostics, 56)
    return ax


def terms(result: Any, ax: Any) -> Axes:
    items = [(str(name), x) for name, x in result.summary()["present_value"].items() if x]
    colours = [GREY if name == "objective" else BLUE if x > 0 else ORANGE for name, x in items]
    with canvas.panels(ax, 1, height=canvas.height_for(len(items))) as (ax,):
        _bars(ax, items, colours, "{:.5g}")
        canvas.label(ax, "present value")
        canvas.head(ax, "Benefit less costs", result.diagnostics, 56)
    return ax


def bounds(result: Any, ax: Any) -> Axes:
    table = result.summary()
    with canvas.panels(ax, 1, height=canvas.height_for(len(table) + 2)) as (ax,):
        for row, (_, side, _, pf, error) in enumerate(table.itertuples()):
            marker, colour = (">", BLUE) if side == "lower" else ("<", ORANGE)
            spread = 1.96 * error if error and np.isfinite(error) else None
            ax.errorbar(pf, row, xerr=spread, marker=marker, color=colour, markersize=8)
            ax.annotate(f"{pf:.2e}", (pf, row), (0, 7), textcoords="offset points", ha="center")
        if (table["pf"] > 0).all():
            ax.set_xscale("log")
            ax.set_xlim(table["pf"].min() / 4, table["pf"].max() * 4)
        ax.axvspan(result.lower, result.upper, color=GREY, alpha=0.2)
        canvas.rows(ax, [f"{name} ({side})" for name, side in table["side"].items()])
        ax.set_ylim(top=-0.9)
        canvas.label(ax, "failure probability")
        title = f"pf is between {result.lower:.2e} and {result.upper:.2e}"
        canvas.head(ax, title, result.diagnostics, 56)
    return ax


def value(result: Any, ax: Any) -> Axes:
    with canvas.panels(ax, 1, height=canvas.height_for(1)) as (ax,):
        (dot,) = ax.plot(result.value, 0, "o")
        if result.interval:
            ax.hlines(0, *result.interval, color=dot.get_color(), label="95% interval")
        ax.margins(x=0.5)
        canvas.rows(ax, [result.method])
        canvas.label(ax, "value")
        canvas.head(ax, f"Expectation: {result.value:.5g}", result.diagnostics, 56)
        canvas.legend(ax)
    return ax
