"""The functions of a lifetime, over time."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Protocol

import numpy as np

from tvreliab.diagnostics import Diagnostic, announce, collecting
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY
from tvreliab.results.plots.kinds import Kinds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes

# By the method of a lifetime that each plot draws.
_AXIS_LABELS = {
    "cdf": "probability of having failed",
    "pdf": "density of the time to failure",
    "hazard": "failure rate of the survivors",
    "renewal_density": "failure rate, with rebuilding",
}

# Where to look for the end of a life, on a log scale: in multiples of its mean, or at any time that
# a unit could give if the mean is infinite.
_SEARCH_IN_MEANS = (1e-9, 100.0)
_SEARCH_IN_TIME = (1e-12, 1e30)
_SEARCH_POINTS = 1000  # 3% apart in the first range, and 10% in the second

# By default a plot ends a little after nearly all have failed, unless a heavy tail would then
# squeeze the bulk of the distribution against the left edge.
_NEARLY_ALL = 0.99
_END_MARGIN = 1.2
_MOST_MEDIANS = 10

_PLOTTED_POINTS = 401  # about one for each pixel of the axes
_VISIBLE_SHARE = 0.2  # of the largest value; the noise of a smaller one hardly shows


class Life(Protocol):
    """What these plots need of a `tv.Lifetime`, which is defined in a later layer."""

    @property
    def start(self) -> float: ...
    @property
    def mean(self) -> float: ...
    @property
    def std(self) -> float: ...
    @property
    def remaining(self) -> float: ...
    @property
    def failure_rate(self) -> float: ...
    @property
    def method(self) -> str: ...
    @property
    def time_unit(self) -> str | None: ...
    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]: ...
    def cdf(self, t: Array) -> Array: ...


def _default_length(life: Life) -> float:
    """How long until nearly all that ever fail have; at most a few medians, for a heavy tail."""
    if 0 < life.remaining < np.inf:
        ages = life.remaining * np.geomspace(*_SEARCH_IN_MEANS, _SEARCH_POINTS)
    else:
        ages = np.geomspace(*_SEARCH_IN_TIME, _SEARCH_POINTS)
    with collecting():  # a rough cdf will do here
        failed = np.nan_to_num(life.cdf(life.start + ages)) - life.cdf(np.array(life.start))
    ever_failed = failed.max()
    if not ever_failed > 0:
        return 1.0
    median = ages[np.argmax(failed >= 0.5 * ever_failed)]
    nearly_all = ages[np.argmax(failed >= _NEARLY_ALL * ever_failed)]
    return float(min(_END_MARGIN * nearly_all, _MOST_MEDIANS * median))


def _plotted_times(kind: str, life: Life, until: object) -> Array:
    """From the start of the life to the user's `until`, or to an end that suits the plot."""
    if until is None:
        lives = 2 if kind == "renewal_density" else 1  # to show the second generation's failures
        until = life.start + _default_length(life) * lives
    if isinstance(until, Real) and not isinstance(until, bool):
        end = float(until)
        if life.start < end < np.inf:
            return np.linspace(life.start, end, _PLOTTED_POINTS)
    raise OptionError(f"until must be a positive time, after {life.start:g}, not {until!r}.")


def _plot(
    kind: str, life: Life, ax: GivenAxes, until: float | None = None, label: str | None = None
) -> Axes:
    """The method `kind` of a lifetime. It warns of sampling noise only where that would show."""
    function = getattr(life, kind)
    time = _plotted_times(kind, life, until)
    with collecting():
        values = function(time)
    visible = values > _VISIBLE_SHARE * values[np.isfinite(values)].max(initial=0.0)
    with collecting() as noise:
        function(time[visible])
    announce(noise)

    with canvas.panel(ax) as ax:
        words = life.method if label is None else str(label)
        ax.plot(time, np.where(np.isfinite(values), values, np.nan), label=words)
        if kind == "renewal_density":
            ax.axhline(life.failure_rate, color=GREY, linestyle="--", label="1 / mean")
        elif life.mean <= time[-1]:
            ax.axvline(life.mean, color=GREY, linestyle="--", label="mean")
        ax.update_datalim([(life.start, 0.0)])
        ax.autoscale_view()
        ax.yaxis.set_major_formatter("{x:.3g}")
        canvas.add_grid(ax)
        canvas.label_axes(ax, time_label(life.time_unit), _AXIS_LABELS[kind])
        title = f"Lifetime: mean {life.mean:.4g}, std {life.std:.4g}"
        canvas.add_title(ax, title, (*life.diagnostics, *noise))
        canvas.add_legend(ax)
    return ax


KINDS: Kinds = {kind: partial(_plot, kind) for kind in _AXIS_LABELS}
