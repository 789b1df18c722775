"""`plot_histories`."""

from typing import Any

import numpy as np
import xarray as xr

from tvreliab.analysis.simulation import simulate, stand_ins, time_axis
from tvreliab.checks import options
from tvreliab.diagnostics import (
    announce,
    collecting,
    merged,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import roles
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, RED
from tvreliab.results.plots.kinds import elements, picked

_MOST = 6


def _traces(paths: xr.Dataset, processes: list[str], states: list[str]) -> dict[str, Array]:
    """(draws, times) by element, in the order of interest. Extremes keep short pulses in sight."""

    def table(name: str, extreme: str = "") -> Array:
        own = name + extreme if name + extreme in paths else name
        own = f"{own}_" if own in ("draw", "time") else own
        values = paths[own].broadcast_like(paths["time"])
        return np.asarray(values.transpose("draw", "time", ...).values)

    loads = {name: table(name, "_max") for name in processes}
    lowest = {name: table(name, "_min") for name in states}
    margins = {name: x.reshape(*x.shape[:2], -1).min(axis=2) for name, x in lowest.items()}
    made = {"failure_time", *(f"{n}_max" for n in processes), *(f"{n}_min" for n in states)}
    others = {str(n): table(str(n)) for n in paths.data_vars if n not in {*made, *loads, *margins}}
    return dict(elements(loads | margins | others, 2))


def _default(labels: list[str], processes: list[str], states: list[str], most: int) -> list[str]:
    loads = [x for x in labels if x in processes or x.rpartition("[")[0] in processes]
    margins = states[: max(most - len(loads), 1, most // 3)]
    return [*loads[: most - len(margins)], *margins] or labels[:most]


def plot_histories(
    model: Any = None,
    period: Any = None,
    draws: int = 5,
    *,
    failing: bool = True,
    names: Any = None,
    points: int = 1001,
    seed: Any = None,
    limit_state: str | None = None,
    posterior: Any = None,
    survived: Any = None,
    ax: Any = None,
) -> Any:
    """Draw `draws` ordinary histories and, if `failing`, one that is drawn given that it fails.

    There is a panel for each process and limit state, up to six, or for each of `names`. It
    returns their axes. Between two of the `points`, a process shows its highest value and a limit
    state its lowest. The other arguments are those of `simulate`.
    """
    most, axis = canvas.room(ax, _MOST), time_axis(model)
    start, end = options.period_of(period, axis)
    draws, rng = options.count("draws", draws), np.random.default_rng(options.seed_of(seed))
    processes, states = roles(model)
    first, last = start, -np.inf
    if survived is not None:
        first, last = options.period_of(survived, axis, "survived")
    shared = {"points": points, "seed": rng, "posterior": posterior, "limit_state": limit_state}
    with stand_ins(model, posterior, first, end) as rough, collecting() as caught:
        plain = simulate(model, (first, end), draws * (1 if survived is None else 4), **shared)
        failed = None
        if failing:
            failed = simulate(model, period, 1, failing=True, survived=survived, **shared)
    diagnostics = merged(caught)
    diagnostics += rough
    if survived is not None:
        if not states:
            raise OptionError("survived needs a limit state, and the model has none.")
        plain = plain.isel(draw=np.flatnonzero(~(plain["failure_time"].values < last))[:draws])
    ordinary = _traces(plain, processes, states)
    special = {} if failed is None else _traces(failed, processes, states)
    shown = states if limit_state is None else [getattr(limit_state, "name", limit_state)]
    shown = sorted(shown, key=lambda name: special[name].min() > 0 if special else False)
    if names is None:
        chosen = _default(list(ordinary), processes, shown, most)
    else:
        chosen = picked(list(ordinary), names, most)
    time = plain["time"].values
    with canvas.panels(ax, len(chosen), stacked=True) as axes:
        for own, name in zip(axes, chosen, strict=True):
            line = {"drawstyle": "steps-pre", "linewidth": 0.7}
            for values in ordinary[name]:
                own.plot(time, values, color=GREY, alpha=0.5, label="ordinary", **line)
            if failed is not None:
                moment, line["linewidth"] = float(failed["failure_time"][0]), 1.1
                own.plot(time, special[name][0], color=RED, label="given failure", **line)
                style = {"color": "black", "linestyle": ":", "linewidth": 0.8, "zorder": 1}
                own.axvline(moment, label=f"fails at {moment:.4g}", **style)
            if survived is not None:
                own.axvspan(first, last, color=GREY, alpha=0.1, linewidth=0, label="survived")
            if name in states:
                own.axhline(0, color="black", linewidth=0.8)
            canvas.label(own, time_label(axis.unit) * (own is axes[-1]), canvas.short(name, 18))
        count = len(_default(list(ordinary), processes, shown, len(ordinary)))
        left_out = f" ({len(chosen)} of {count} shown)" * (names is None and len(chosen) < count)
        canvas.head(axes[0], f"Histories{left_out}", diagnostics, 52)
        canvas.legend(axes[0], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    announce(diagnostics)
    return canvas.returned(axes)
