"""`plot_histories`: the loads and the limit states over time, in histories that hold and fail."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from tvreliab.analysis.simulation import simulate
from tvreliab.checks import options
from tvreliab.diagnostics import announce, collecting, merged
from tvreliab.errors import OptionError
from tvreliab.figures.histories import with_surrogates
from tvreliab.graph.build import model_of, roles
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import Name, Period, Posterior, PyMCModel, Seed
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import time_label
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, RED
from tvreliab.results.plots.kinds import elements, picked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

# With a service history, so many histories are drawn for each that is asked for, and those that
# fail in it are dropped. That leaves enough on average if a quarter survive.
_CANDIDATES_PER_DRAW = 4
_PANELS_PER_LIMIT_STATE = 3  # however many loads there are, limit states keep one panel in so many
_LONGEST_LABEL = 18  # characters along the side of a stacked panel


class _Histories(NamedTuple):
    """Simulated histories, ready to draw.

    `values` is (draws, times) for each label: first the loads, then the limit states, then the
    rest. `failure_times` is (draws,), or None if the model has no limit state.
    """

    time: Array
    values: dict[str, Array]
    failure_times: Array | None


def _histories_in(paths: xr.Dataset, processes: list[str], states: list[str]) -> _Histories:
    """Read what `simulate` returned. The extremes between its times keep short pulses in sight."""

    def over_time(name: str, extreme: str = "") -> Array:
        key = name + extreme if name + extreme in paths else name
        if key in ("draw", "time"):  # `simulate` keeps these names for its axes
            key += "_"
        values = paths[key].broadcast_like(paths["time"])
        return np.asarray(values.transpose("draw", "time", ...).values)

    values = {name: over_time(name, "_max") for name in processes}
    for name in states:
        lowest = over_time(name, "_min")
        # A limit state of several elements fails with its lowest.
        values[name] = lowest.reshape(*lowest.shape[:2], -1).min(axis=2)
    added_by_simulate = {
        "failure_time",
        *(f"{name}_max" for name in processes),
        *(f"{name}_min" for name in states),
    }
    for name in map(str, paths.data_vars):
        if name not in values and name not in added_by_simulate:
            values[name] = over_time(name)
    failure_times = paths["failure_time"].values if "failure_time" in paths else None
    return _Histories(paths["time"].values, dict(elements(values, leading=2)), failure_times)


def _survivors(paths: xr.Dataset, until: float, most: int) -> xr.Dataset:
    """The first `most` of the histories that do not fail before `until`."""
    failed = paths["failure_time"].values < until  # False for NaN, which marks no failure at all
    return paths.isel(draw=np.flatnonzero(~failed)[:most])


def _ranked_states(
    states: list[str], limit_state: str | None, failed: _Histories | None
) -> list[str]:
    """The limit states to show. Those that fail come first, so that they are not left out."""
    if limit_state is not None:
        return [limit_state]
    if failed is None:
        return states
    return sorted(states, key=lambda name: failed.values[name].min() > 0)


def _default_labels(
    labels: list[str], processes: list[str], states: list[str], most: int
) -> list[str]:
    """At most `most` panels: the loads, and below them the limit states."""
    loads = [label for label in labels if {label, label.rpartition("[")[0]} & set(processes)]
    state_panels = max(most - len(loads), 1, most // _PANELS_PER_LIMIT_STATE)
    shown_states = states[:state_panels]
    shown_loads = loads[: most - len(shown_states)]
    return [*shown_loads, *shown_states] or labels[:most]


def _draw_histories(ax: Axes, label: str, ordinary: _Histories, failed: _Histories | None) -> None:
    """One quantity in the ordinary histories, and in the one that fails."""
    # Each value is the extreme since the time before, so it is drawn back to that time.
    draw_steps = partial(ax.plot, ordinary.time, drawstyle="steps-pre")
    for values in ordinary.values[label]:
        draw_steps(values, color=GREY, alpha=0.5, linewidth=0.7, label="ordinary")
    if failed is not None and failed.failure_times is not None:
        draw_steps(failed.values[label][0], color=RED, linewidth=1.1, label="given failure")
        moment = float(failed.failure_times[0])
        words = f"fails at {moment:.4g}"
        ax.axvline(moment, color="black", linestyle=":", linewidth=0.8, zorder=1, label=words)


def plot_histories(
    model: PyMCModel | None = None,
    period: Period | None = None,
    draws: int = 5,
    *,
    failing: bool = True,
    names: Name | Sequence[Name] | None = None,
    points: int = 1001,
    seed: Seed = None,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    survived: Period | None = None,
    ax: GivenAxes = None,
) -> Panels:
    """Draw ordinary histories of the model, and one that is drawn given that it fails.

    Parameters
    ----------
    model
        The model; by default the one whose `with` block is open.
    period
        The end of the period, or its start and its end.
    draws
        The number of ordinary histories.
    failing
        Whether to add a history that fails in the period, however rare that is.
    names
        The variables, or elements such as "load[2]", that get a panel. By default the processes
        and the limit states get one each, up to six.
    points
        The number of equally spaced times. Between two of them, a process shows its highest value
        and a limit state its lowest, so that no short pulse is lost.
    seed
        The seed; by default a fresh one.
    limit_state
        The limit state that must fail; by default any of them.
    posterior
        As for `tv.simulate`.
    survived
        A service history. The histories begin with it, and none of them fails within it.
    ax
        The Matplotlib axes to draw on, one for each panel; by default those of a new figure.

    Returns
    -------
    The axes, or an array of them if there are several panels.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=0, std=1), rate=1)
    ...     g = tv.limit_state("g", 5 - load)
    >>> top, bottom = tv.plot_histories(model, period=10, seed=1)
    >>> top.get_ylabel(), bottom.get_ylabel()
    ('load', 'g')
    """
    most_panels = canvas.panel_count(ax)
    axis = axis_of(model_of(model))
    start, end = options.period_of(period, axis)
    draws = options.count("draws", draws)
    rng = np.random.default_rng(options.seed_of(seed))
    processes, states = roles(model)
    state_name = None if limit_state is None else str(getattr(limit_state, "name", limit_state))
    service = None if survived is None else options.period_of(survived, axis, "survived")

    first_time = start if service is None else service[0]
    candidates = draws if service is None else draws * _CANDIDATES_PER_DRAW
    sample = partial(
        simulate, model, points=points, seed=rng, posterior=posterior, limit_state=state_name
    )
    with (
        with_surrogates(model, posterior, first_time, end) as surrogate_diagnostics,
        collecting() as simulation_diagnostics,
    ):
        ordinary_paths = sample((first_time, end), candidates)
        failed_paths = sample(period, 1, failing=True, survived=survived) if failing else None
    diagnostics = [*merged(simulation_diagnostics), *surrogate_diagnostics]
    if service is not None:
        if not states:
            raise OptionError("survived needs a limit state, and the model has none.")
        ordinary_paths = _survivors(ordinary_paths, service[1], draws)
    ordinary = _histories_in(ordinary_paths, processes, states)
    failed = None if failed_paths is None else _histories_in(failed_paths, processes, states)

    title = "Histories"
    all_labels = list(ordinary.values)
    if names is None:
        ranked_states = _ranked_states(states, state_name, failed)
        labels = _default_labels(all_labels, processes, ranked_states, most_panels)
        wanted = _default_labels(all_labels, processes, ranked_states, len(all_labels))
        if len(labels) < len(wanted):
            title += f" ({len(labels)} of {len(wanted)} shown)"
    else:
        labels = picked(all_labels, names, most_panels)

    with canvas.panels(ax, len(labels), stacked=True) as axes:
        for panel, label in zip(axes, labels, strict=True):
            _draw_histories(panel, label, ordinary, failed)
            if service is not None:
                panel.axvspan(*service, color=GREY, alpha=0.1, linewidth=0, label="survived")
            if label in states:
                panel.axhline(0, color="black", linewidth=0.8)
            x_label = time_label(axis.unit) if panel is axes[-1] else ""
            canvas.label_axes(panel, x_label, canvas.shortened(label, _LONGEST_LABEL))
        canvas.add_title(axes[0], title, diagnostics, canvas.TITLE_BESIDE_LEGEND)
        canvas.add_legend(axes[0], beside=True)
    announce(diagnostics)
    return canvas.one_or_array(axes)
