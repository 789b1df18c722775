"""What the plots of a probability over time share, be it for a period or year by year."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.special import ndtri

from tvreliab.numeric.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The scale on which a probability is drawn.
Scale = Literal["beta", "pf"]

SCALE_LABELS = {"beta": "reliability index beta", "pf": "failure probability"}
INTERVAL_LABEL = "95% interval"


def on_scale(pf: Array, scale: Scale) -> Array:
    """The heights at which to draw `pf`. They are NaN, a gap in the line, where it is off scale."""
    heights = -ndtri(pf) if scale == "beta" else np.where(pf > 0, pf, np.nan)
    return np.where(np.isfinite(heights), heights, np.nan)


def figure_in_words(pf: float, beta: float, scale: Scale) -> str:
    return f"beta = {beta:.2f}" if scale == "beta" else f"pf = {pf:.2e}"


def stair_times(edges: Array) -> Array:
    """The start and the end of each step in turn, to go with `np.repeat(heights, 2)`."""
    return np.repeat(edges, 2)[1:-1]


def shade_interval(ax: Axes, line: Line2D, time: Array, lower: Array, upper: Array) -> None:
    """The 95% interval, in the colour of its `line`."""
    ax.fill_between(
        time, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=INTERVAL_LABEL
    )


def span_period(ax: Axes, period: tuple[float, float]) -> None:
    """Show the whole period, even where a part of it has nothing to draw."""
    ax.update_datalim([(time, 1.0) for time in period], updatey=False)
    ax.autoscale_view()
