"""`plot_limit_state`."""

from typing import Any

import numpy as np

from tvreliab.diagnostics import (
    announce,
)
from tvreliab.figures.slices import Slice, slice_of
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, RED, Axes


def _uncovered(ax: Axes, cut: Slice) -> None:
    """Where x and y are dependent the grid is no rectangle, and the rest must not look safe."""
    x, y = cut.grid
    if np.ptp(x, axis=0).max() < 0.01 * np.ptp(x) and np.ptp(y, axis=1).max() < 0.01 * np.ptp(y):
        return
    box = np.array([x.min(), x.max()])[[0, 1, 1, 0]], np.array([y.min(), y.max()])[[0, 0, 1, 1]]
    style = {"linewidth": 0, "zorder": 0}
    ax.fill(*box, facecolor="0.93", edgecolor="0.7", hatch="//", label="not computed", **style)
    ax.fill(*(np.r_[v[0], v[:, -1], v[-1, ::-1], v[::-1, 0]] for v in (x, y)), "white", **style)


def _region(ax: Axes, cut: Slice) -> None:
    size = np.abs(cut.g[np.isfinite(cut.g)]).max(initial=0.0) or 1.0
    g = np.nan_to_num(cut.g / size, nan=-1.0, posinf=1.0, neginf=-1.0)
    g = np.where(g == 0, -1e-12, g)
    _uncovered(ax, cut)
    rings = ax.contour(*cut.grid, np.hypot(*cut.u), range(1, 9), colors=GREY, linewidths=0.4)
    ax.clabel(rings, fmt="%d", fontsize="x-small")
    if (g < 0).any():
        ax.contourf(*cut.grid, g, [-2, 0], colors=RED, alpha=0.15)
    if g.min() < 0 < g.max():
        ax.contour(*cut.grid, g, [0], colors=RED)
    ax.plot([], [], color=GREY, linewidth=0.4, label="standard deviations from it")
    ax.fill([], [], color=RED, alpha=0.3, label="failure")


def _line(ax: Axes, cut: Slice) -> None:
    ax.plot(cut.grid[0], np.where(np.isfinite(cut.g), cut.g, np.nan), color=BLUE)
    ax.axhline(0, color=GREY, linewidth=0.8)
    style = {"color": RED, "alpha": 0.15, "linewidth": 0, "transform": ax.get_xaxis_transform()}
    ax.fill_between(cut.grid[0], 0, 1, where=~(cut.g > 0), label="failure", **style)


def plot_limit_state(
    model: Any = None,
    x: Any = None,
    y: Any = None,
    at: float | None = None,
    *,
    space: str = "physical",
    limit_state: str | None = None,
    posterior: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a slice of the failure region through the design point, and return the axes.

    `x` and `y` name variables or elements, such as "load[2]": by default the two that matter most.
    The others are held at the design point. `space` is "physical" or "normal". Grey rings mark
    distances in normal space. With one variable, it draws g itself. `at`, `limit_state` and
    `posterior` are as for `form`.
    """
    canvas.room(ax, 1)
    cut = slice_of(model, x, y, at, space, limit_state, posterior)
    flat = len(cut.labels) == 1
    with canvas.panels(ax, 1, height=4.8) as (ax,):
        if flat:
            _line(ax, cut)
        else:
            ax.plot(*cut.median, "+", color=BLUE, markersize=10, label="median")
            _region(ax, cut)
        for k, (point, within) in enumerate(zip(cut.points, cut.within, strict=True)):
            place = point[0], 0.0 if flat else point[1]
            words = "design point" if within else "design point outside this slice"
            ax.plot(*place, "o", color="black", fillstyle="full" if within else "none", label=words)
            if k < 4 and not any(np.allclose(point, other, 0.02) for other in cut.points[:k]):
                text = f"beta {cut.betas[k]:.2f}"
                ax.annotate(
                    text,
                    place,
                    (6, -13 if k % 2 else 6),
                    textcoords="offset points",
                    fontsize="small",
                )
        names = [
            canvas.short(name) + ", in normal space" * (space == "normal") for name in cut.labels
        ]
        canvas.label(ax, names[0], "g" if flat else names[1])
        if space == "normal" and not flat:
            ax.set_aspect("equal")
        title = "Limit state" + ("" if at is None else f" at time {at:g}")
        title += f", with {canvas.short(cut.loads or '')} on" * bool(cut.loads)
        title += "; others at the design point" * cut.held
        if cut.carried:
            title += f", but for {canvas.short(', '.join(cut.carried))} (dependent)"
        canvas.head(ax, title, cut.diagnostics)
        canvas.legend(ax)
    announce(cut.diagnostics)
    return ax
