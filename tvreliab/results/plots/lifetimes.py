"""The functions of a lifetime, over time."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from tvreliab.diagnostics import (
    announce,
    collecting,
)
from tvreliab.errors import OptionError
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, Axes

_AXES = {
    "cdf": "probability of having failed",
    "pdf": "density of the time to failure",
    "hazard": "failure rate of the survivors",
    "renewal_density": "failure rate, with rebuilding",
}


def _horizon(life: Any) -> float:
    """How long until nearly all that ever fail have; at most a few medians, for a heavy tail."""
    times = np.geomspace(1e-12, 1e30, 1000)
    if 0 < life.remaining < np.inf:
        times = life.remaining * np.geomspace(1e-9, 100, 1000)
    with collecting():
        failed = np.nan_to_num(life.cdf(life.start + times)) - life.cdf(life.start)
    if not failed.max() > 0:
        return 1.0
    median, most = (times[np.argmax(failed >= share * failed.max())] for share in (0.5, 0.99))
    return float(min(1.2 * most, 10 * median))


def _function(name: str, life: Any, ax: Any, until: Any = None, label: str | None = None) -> Axes:
    if until is None:
        until = life.start + _horizon(life) * (2 if name == "renewal_density" else 1)
    if (
        isinstance(until, bool)
        or not isinstance(until, Real)
        or not life.start < float(until) < np.inf
    ):
        raise OptionError(f"until must be a positive time, after {life.start:g}, not {until!r}.")
    time = np.linspace(life.start, float(until), 401)
    with collecting():
        values = getattr(life, name)(time)
    with collecting() as noisy:  # only where the noise would show
        getattr(life, name)(time[values > 0.2 * values[np.isfinite(values)].max(initial=0.0)])
    announce(noisy)
    with canvas.panels(ax, 1) as (ax,):
        own = life.method if label is None else str(label)
        ax.plot(time, np.where(np.isfinite(values), values, np.nan), label=own)
        if name == "renewal_density":
            ax.axhline(life.failure_rate, color=GREY, linestyle="--", label="1 / mean")
        elif life.mean <= time[-1]:
            ax.axvline(life.mean, color=GREY, linestyle="--", label="mean")
        ax.update_datalim([(life.start, 0.0)])
        ax.autoscale_view()
        ax.yaxis.set_major_formatter("{x:.3g}")
        ax.grid(alpha=0.25)
        canvas.label(ax, time_label(life.time_unit), _AXES[name])
        canvas.head(
            ax, f"Lifetime: mean {life.mean:.4g}, std {life.std:.4g}", (*life.diagnostics, *noisy)
        )
        canvas.legend(ax)
    return ax


KINDS = {name: partial(_function, name) for name in _AXES}
