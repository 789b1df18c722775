"""Histograms of draws: of the posterior, and of pf over what is unknown.

They are histograms, and not kernel estimates, so that the edge that a proof load cuts stays sharp.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tvreliab.diagnostics import Diagnostic
from tvreliab.numeric.arrays import Array
from tvreliab.results.draws import ArvizData
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import BLUE, GREY, RED
from tvreliab.results.plots.kinds import elements, picked
from tvreliab.results.plots.options import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels
    from tvreliab.results.probability import ProbabilityResult
    from tvreliab.results.updated import Updated

_BINS = 36  # more would show finer shapes, and more noise
_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}

# The share of the draws beyond each end of a histogram, so that outliers do not set its range.
_POSTERIOR_TAIL = 0.0005
_PRIOR_TAIL = 0.002
# A prior is drawn up to so many widths of the posterior from it, so that a vague one does not
# squeeze the posterior into a line.
_PRIOR_REACH = 3

_NO_SCATTER = 1e-9  # relative to their size, draws within this are equal but for rounding
_CONSTANT_MARGIN = 0.01  # of their size, on either side of such draws
_MOST_DECADES = 20  # of pf below its largest draw; the title counts the draws that are smaller
_LONGEST_DATA_NAMES = 60  # characters, which is about one line of a title


def named_quantiles(draws: Array) -> dict[str, float]:
    """The median and the central 90% range, by which a distribution of pf is summed up."""
    return dict(zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values())), strict=True))


def draws_by_element(container: ArvizData) -> dict[str, Array]:
    """The posterior draws of each scalar or element, with the chains joined."""
    group = container["posterior"].data_vars
    arrays = {str(name): x.transpose("chain", "draw", ...).values for name, x in group.items()}
    return {label: draws.ravel() for label, draws in elements(arrays, leading=2)}


def _central_range(draws: Array, tail: float) -> tuple[float, float]:
    """The range without the share `tail` at each end. It has a width even for a constant."""
    finite = draws[np.isfinite(draws)]
    low, high = np.quantile(finite, [tail, 1 - tail]) if len(finite) else (0.0, 0.0)
    if high - low > _NO_SCATTER * abs(low):
        return float(low), float(high)
    margin = _CONSTANT_MARGIN * abs(low) or 0.5
    return float(low - margin), float(high + margin)


def _draw_density(
    ax: Axes, draws: Array, span: tuple[float, float], label: str, color: str, alpha: float
) -> None:
    """A histogram over `span`, scaled by all the draws, so that it is a part of their density."""
    counts, edges = np.histogram(draws[np.isfinite(draws)], _BINS, span)
    density = counts / len(draws) / np.diff(edges)
    ax.stairs(density, edges, fill=True, color=color, alpha=alpha, label=label)


def _draw_marginal(ax: Axes, label: str, after: Array, before: Array | None) -> None:
    """The posterior of one value, over its prior if there are draws from `before` the data."""
    low, high = _central_range(after, _POSTERIOR_TAIL)
    if before is not None:
        reach = _PRIOR_REACH * (high - low)
        prior_low, prior_high = _central_range(before, _PRIOR_TAIL)
        left = min(low, max(prior_low, low - reach))
        right = max(high, min(prior_high, high + reach))
        _draw_density(ax, before, (left, right), "prior", color=GREY, alpha=0.45)
    _draw_density(ax, after, (low, high), "posterior", color=BLUE, alpha=0.7)
    canvas.label_axes(ax, canvas.shortened(label), "density")
    ax.locator_params(nbins=5)


def marginals(
    given: GivenAxes,
    posterior_draws: Mapping[str, Array],
    prior_draws: Mapping[str, Array],
    names: object,
    data: Sequence[str],
    diagnostics: Sequence[Diagnostic],
) -> Panels:
    """A panel for each of `names`, with the prior where `prior_draws` has it."""
    labels = picked(list(posterior_draws), names, canvas.panel_count(given))
    title = f"Given {canvas.shortened(', '.join(data), _LONGEST_DATA_NAMES)}"
    if names is None and len(labels) < len(posterior_draws):
        title += f" ({len(labels)} of {len(posterior_draws)} shown)"
    with canvas.panels(given, len(labels)) as axes:
        for ax, label in zip(axes, labels, strict=True):
            _draw_marginal(ax, label, posterior_draws[label], prior_draws.get(label))
        width = canvas.FULL_TITLE if len(axes) == 1 else canvas.HALF_TITLE
        canvas.add_title(axes[0], title, diagnostics, width)
        canvas.add_legend(axes[0])
    return canvas.one_or_array(axes)


def posterior(result: Updated, ax: GivenAxes, names: Names | None = None) -> Panels:
    """The posterior alone, since a result does not hold its prior."""
    draws = draws_by_element(result.posterior)
    return marginals(ax, draws, {}, names, result.data, result.diagnostics)


def _mark_pf(ax: Axes, name: str, pf: float, least_drawn: float) -> None:
    """A vertical line at a quantile or at the mean. Below the histogram, only the legend has it."""
    colour, linestyle = {"mean": (RED, "-"), "50%": (GREY, "--")}.get(name, (GREY, ":"))
    x = pf if pf >= least_drawn else np.nan
    words = f"{name}: {pf:.1e}"
    ax.plot(
        [x, x], [0, 1], linestyle, color=colour, label=words, transform=ax.get_xaxis_transform()
    )


def distribution(result: ProbabilityResult, ax: GivenAxes) -> Axes:
    """The draws of pf on a log axis, with their quantiles and their mean."""
    pf = np.ravel(result.distribution["posterior"]["pf"].values)
    title = "pf, over the variables that are unknown"
    with canvas.panel(ax) as ax:
        if (pf > 0).any():
            logs = np.log10(pf)
            low, high = _central_range(logs, tail=0.0)
            span = max(low, high - _MOST_DECADES), high
            counts, log_edges = np.histogram(logs[pf > 0], _BINS, span)
            ax.stairs(100 * counts / len(pf), 10**log_edges, fill=True, color=BLUE, alpha=0.7)
            ax.set_xscale("log")
            least_drawn = 10 ** log_edges[0]
            hidden = len(pf) - counts.sum()
            if hidden:
                title += f"; {hidden / len(pf):.1%} of the draws are below {least_drawn:.0e}"
            for name, level in (named_quantiles(pf) | {"mean": result.pf}).items():
                _mark_pf(ax, name, level, least_drawn)
        else:
            canvas.add_sentence(ax, "pf is zero in every draw.")
        canvas.label_axes(ax, "failure probability", "share of the draws, %")
        canvas.add_title(ax, title, result.diagnostics)
        canvas.add_legend(ax)
    return ax
