"""beta and pf year by year, against a target."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import RED, Axes
from tvreliab.results.verdict import allowed_in_steps, target_of


def _by_year(result: Any, ax: Any, target: Any, name: str | None, as_beta: bool) -> Axes:
    def stairs(pf: Array) -> Array:
        """One value for each edge of the steps; NaN where there is nothing to draw."""
        values = -ndtri(pf) if as_beta else np.where(pf > 0, pf, np.nan)
        return np.repeat(np.where(np.isfinite(values), values, np.nan), 2)

    curve, worst = result.curve, result.worst
    edges = np.append(result.period[0], curve["time"].values)
    time = np.repeat(edges, 2)[1:-1]
    allowed = None if target is None else allowed_in_steps(target, result._years)
    with canvas.panels(ax, 1) as (ax,):
        if not as_beta:
            ax.set_yscale("log")
        y = stairs(curve["pf"].values)
        if np.isfinite(y).any():
            (line,) = ax.plot(time, y, label=result.method if name is None else str(name))
            style = {"color": line.get_color(), "label": "95% interval", "linewidth": 0}
            band = stairs(curve["lower"].values), stairs(curve["upper"].values)
            ax.fill_between(time, *band, alpha=0.25, **style)
            k = int(edges.searchsorted(worst.time)) - 1
            figure = f"beta = {worst.beta:.2f}" if as_beta else f"pf = {worst.pf:.2e}"
            words = f"worst {result._noun}, to {worst.time:g}: {figure}"
            ax.plot(edges[k : k + 2].mean(), y[2 * k], "o", color=line.get_color(), label=words)
        else:
            canvas.say(ax, "No step has a probability between 0 and 1 to draw.")
        if allowed is not None:
            words = f"target beta {target_of(target).beta:g} for one year"
            ax.plot(time, stairs(allowed), color=RED, linestyle="--", label=words)
            until = result._met_until(curve["pf"].values, target)
            if until is not None and until > edges[0]:
                ax.axvline(until, color=RED, linestyle=":", label=f"met until {until:g}")
        ax.update_datalim([(t, 1.0) for t in result.period], updatey=False)
        ax.autoscale_view()
        ax.grid(alpha=0.25)
        quantity = "reliability index beta" if as_beta else "failure probability"
        canvas.label(ax, time_label(result.time_unit), f"{quantity} in the {result._noun}")
        canvas.head(ax, result._title(), result.diagnostics)
        canvas.legend(ax)
    return ax


def beta(
    result: Any, ax: Any, target_beta: Any = None, label: str | None = None, target: Any = None
) -> Axes:
    return _by_year(result, ax, target if target_beta is None else target_beta, label, True)


def pf(
    result: Any, ax: Any, target_beta: Any = None, label: str | None = None, target: Any = None
) -> Axes:
    return _by_year(result, ax, target if target_beta is None else target_beta, label, False)
