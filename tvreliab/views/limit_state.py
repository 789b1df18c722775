"""`plot_limit_state`: a slice of the failure region through the design point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from tvreliab.diagnostics import announce
from tvreliab.figures.slices import Slice, slice_of
from tvreliab.hints import Name, Posterior, PyMCModel
from tvreliab.numeric.arrays import Array
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEIGHT = 4.8  # inches: higher than other plots, since both axes are variables
_RINGS = range(1, 9)  # distances in normal space; beta = 8 is pf = 6e-16
_SKEW_UNSEEN = 0.01  # a grid whose lines lean by less of its size is drawn as a rectangle
_JUST_FAILED = -1e-12  # stands for g = 0, which is failure and must be inside the shading
_LABELLED_POINTS = 4  # the betas of more design points would clutter the plot
_SAME_PLACE_RTOL = 0.02  # design points that are this close share one label
_LABEL_OFFSETS = ((6, 6), (6, -13))  # in points: above and below in turn, to keep neighbours apart


def _outline(values: Array) -> Array:
    """The values along the four edges of a grid, in one loop."""
    return np.concatenate([values[0], values[:, -1], values[-1, ::-1], values[::-1, 0]])


def _hatch_outside_grid(ax: Axes, section: Slice) -> None:
    """Where x and y are dependent the grid is no rectangle, and the rest must not look safe."""
    x, y = section.grid
    upright = np.ptp(x, axis=0).max() < _SKEW_UNSEEN * np.ptp(x)
    level = np.ptp(y, axis=1).max() < _SKEW_UNSEEN * np.ptp(y)
    if upright and level:
        return
    ax.fill(
        [x.min(), x.max(), x.max(), x.min()],
        [y.min(), y.min(), y.max(), y.max()],
        facecolor="0.93",
        edgecolor="0.7",
        hatch="//",
        linewidth=0,
        zorder=0,
        label="not computed",
    )
    ax.fill(_outline(x), _outline(y), "white", linewidth=0, zorder=0)


def _scaled_margin(g: Array) -> Array:
    """g scaled into [-1, 1], and negative wherever it counts as failure: also at 0 and NaN."""
    size = np.abs(g[np.isfinite(g)]).max(initial=0.0) or 1.0
    scaled = np.nan_to_num(g / size, nan=-1.0, posinf=1.0, neginf=-1.0)
    return np.where(scaled == 0, _JUST_FAILED, scaled)


def _draw_region(ax: Axes, section: Slice) -> None:
    """Over two variables: the median, rings of equal distance from it, and the failure region."""
    ax.plot(*section.median, "+", color=BLUE, markersize=10, label="median")
    _hatch_outside_grid(ax, section)
    rings = ax.contour(*section.grid, np.hypot(*section.u), _RINGS, colors=GREY, linewidths=0.4)
    ax.clabel(rings, fmt="%d", fontsize="x-small")
    g = _scaled_margin(section.g)
    if (g < 0).any():
        ax.contourf(*section.grid, g, levels=[-2, 0], colors=RED, alpha=0.15)
    if g.min() < 0 < g.max():
        ax.contour(*section.grid, g, levels=[0], colors=RED)
    # Contours have no entry in a legend, so empty artists stand for them.
    ax.plot([], [], color=GREY, linewidth=0.4, label="standard deviations from it")
    ax.fill([], [], color=RED, alpha=0.3, label="failure")


def _draw_margin(ax: Axes, section: Slice) -> None:
    """Over one variable: g itself, shaded where it is not positive."""
    x = section.grid[0]
    ax.plot(x, np.where(np.isfinite(section.g), section.g, np.nan), color=BLUE)
    ax.axhline(0, color=GREY, linewidth=0.8)
    safe = section.g > 0  # False for a NaN
    ax.fill_between(
        x,
        0,
        1,
        where=(~safe).tolist(),
        transform=ax.get_xaxis_transform(),
        color=RED,
        alpha=0.15,
        linewidth=0,
        label="failure",
    )


def _mark_design_points(ax: Axes, section: Slice) -> None:
    """A dot for each, hollow if it lies outside the slice, and the betas of the first few."""
    for k, (point, within) in enumerate(zip(section.points, section.within, strict=True)):
        x = point[0]
        y = point[1] if len(point) > 1 else 0.0
        label = "design point" if within else "design point outside this slice"
        ax.plot(x, y, "o", color="black", fillstyle="full" if within else "none", label=label)
        if k >= _LABELLED_POINTS:
            continue
        if not any(np.allclose(point, other, _SAME_PLACE_RTOL) for other in section.points[:k]):
            ax.annotate(
                f"beta {section.betas[k]:.2f}",
                (x, y),
                xytext=_LABEL_OFFSETS[k % 2],
                textcoords="offset points",
                fontsize="small",
            )


def _title(section: Slice, at: float | None) -> str:
    """Say where the slice lies in everything that is not on its axes."""
    title = "Limit state" if at is None else f"Limit state at time {at:g}"
    if section.loads:
        title += f", with {canvas.shortened(section.loads)} on"
    if section.held:
        title += "; others at the design point"
    if section.carried:
        title += f", but for {canvas.shortened(', '.join(section.carried))} (dependent)"
    return title


def plot_limit_state(
    model: PyMCModel | None = None,
    x: Name | None = None,
    y: Name | None = None,
    at: float | None = None,
    *,
    space: Literal["physical", "normal"] = "physical",
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a slice of the failure region through the design point.

    The variables that are not on the axes are held at the design point. Grey rings mark distances
    in normal space. If only one variable is random, the plot shows g itself.

    Parameters
    ----------
    model
        The model; by default the one whose `with` block is open.
    x, y
        The variables on the axes, or elements such as "load[2]"; by default the two that matter
        most.
    at
        The instant, if the model varies in time.
    space
        "physical" for the variables' own units, or "normal" for standard normal space.
    limit_state
        The limit state to draw; by default all of them, as a series system.
    posterior
        As for `tv.form`.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("r", mean=25, std=3) - tv.Normal("s", mean=10, std=4))
    >>> ax = tv.plot_limit_state(model)
    >>> ax.get_xlabel(), ax.get_ylabel(), ax.texts[-1].get_text()
    ('s', 'r', 'beta 3.00')
    """
    canvas.panel_count(ax)  # refuses what is not axes, before the search for the design point
    section = slice_of(model, x, y, at, space, limit_state, posterior)
    suffix = ", in normal space" if space == "normal" else ""
    names = [canvas.shortened(label) + suffix for label in section.labels]
    with canvas.panel(ax, _HEIGHT) as ax:
        if len(names) == 1:
            _draw_margin(ax, section)
            canvas.label_axes(ax, names[0], "g")
        else:
            _draw_region(ax, section)
            canvas.label_axes(ax, *names)
            if space == "normal":
                ax.set_aspect("equal")
        _mark_design_points(ax, section)
        canvas.add_title(ax, _title(section, at), section.diagnostics)
        canvas.add_legend(ax)
    announce(section.diagnostics)
    return ax
