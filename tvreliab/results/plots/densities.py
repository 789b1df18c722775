"""Histograms of draws: of the posterior, and of pf over what is unknown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.numeric.arrays import Array
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, RED, Axes
from tvreliab.results.plots.kinds import elements, picked

MOST = 6


def draws_in(container: Any) -> dict[str, Array]:
    """The draws of each element, from either of ArviZ's containers."""
    group = container["posterior"].data_vars
    arrays = {str(name): x.transpose("chain", "draw", ...).values for name, x in group.items()}
    return {name: x.ravel() for name, x in elements(arrays, 2)}


def _range(draws: Array, tail: float) -> tuple[float, float]:
    finite = draws[np.isfinite(draws)]
    low, high = np.quantile(finite, [tail, 1 - tail]) if len(finite) else (0.0, 0.0)
    spare = 0.0 if high - low > 1e-9 * abs(low) else 0.01 * abs(low) or 0.5
    return float(low - spare), float(high + spare)


def _histogram(ax: Axes, draws: Array, span: tuple[float, float], **style: Any) -> None:
    """A density of all the draws, also where some lie outside `span`. It keeps a wall sharp."""
    counts, edges = np.histogram(draws[np.isfinite(draws)], 36, span)
    ax.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, **style)


def marginals(
    ax: Any,
    after: Mapping[str, Array],
    before: Mapping[str, Array],
    names: Any,
    data: Sequence[str],
    warnings: Sequence[Diagnostic],
) -> Any:
    """A panel for each of `names`, with the prior where `before` has it."""
    chosen = picked(list(after), names, canvas.room(ax, MOST))
    with canvas.panels(ax, len(chosen)) as axes:
        for own, name in zip(axes, chosen, strict=True):
            low, high = _range(after[name], 0.0005)
            if name in before:  # a vague prior must not squeeze the posterior into a line
                reach, (first, last) = 3 * (high - low), _range(before[name], 0.002)
                span = min(low, max(first, low - reach)), max(high, min(last, high + reach))
                _histogram(own, before[name], span, color=GREY, alpha=0.45, label="prior")
            _histogram(own, after[name], (low, high), color=BLUE, alpha=0.7, label="posterior")
            canvas.label(own, canvas.short(name), "density")
            own.locator_params(nbins=5)
        title = f"Given {canvas.short(', '.join(data), 60)}"
        if names is None and len(chosen) < len(after):
            title += f" ({len(chosen)} of {len(after)} shown)"
        canvas.head(axes[0], title, warnings, 64 if len(axes) == 1 else 36)
        canvas.legend(axes[0])
    return canvas.returned(axes)


def posterior(result: Any, ax: Any, names: Any = None) -> Any:
    return marginals(ax, draws_in(result.posterior), {}, names, result.data, result.diagnostics)


def distribution(result: Any, ax: Any) -> Axes:
    pf = np.ravel(result.distribution["posterior"]["pf"].values)
    with canvas.panels(ax, 1) as (ax,):
        title = "pf, over the variables that are unknown"
        if (pf > 0).any():
            logs = np.log10(pf)
            low, high = _range(logs, 0.0)
            counts, edges = np.histogram(logs[pf > 0], 36, (max(low, high - 20), high))
            ax.stairs(100 * counts / len(pf), 10**edges, fill=True, color=BLUE, alpha=0.7)
            ax.set_xscale("log")
            if hidden := len(pf) - counts.sum():
                title += f"; {hidden / len(pf):.1%} of the draws are below {10 ** edges[0]:.0e}"
            marks = zip(("5%", "50%", "95%"), np.quantile(pf, [0.05, 0.5, 0.95]), strict=True)
            for name, x in [*marks, ("mean", result.pf)]:
                style = {"mean": (RED, "-"), "50%": (GREY, "--")}.get(name, (GREY, ":"))
                place = x if x >= 10 ** edges[0] else np.nan
                ax.plot(
                    [place] * 2,
                    [0, 1],
                    style[1],
                    color=style[0],
                    label=f"{name}: {x:.1e}",
                    transform=ax.get_xaxis_transform(),
                )
        else:
            canvas.say(ax, "pf is zero in every draw.")
        canvas.label(ax, "failure probability", "share of the draws, %")
        canvas.head(ax, title, result.diagnostics)
        canvas.legend(ax)
    return ax
