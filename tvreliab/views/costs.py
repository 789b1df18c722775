"""`plot_cost`: the life-cycle costs along each design parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.checks import options
from tvreliab.declare.costs import Costs
from tvreliab.diagnostics import Code, Diagnostic, announce, merged
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.figures.profiles import Profile, cost_profiles
from tvreliab.hints import Name, Period, Posterior, PyMCModel, Seed
from tvreliab.results.decisions import CostResult
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

# The (low, high) of each design parameter. A key is a `Name`, but the keys of a mapping must have
# exactly the declared type, so `Name` here would refuse a dict of strings.
DesignRanges = Mapping[Any, Sequence[ArrayLike]]

_RTOL = 0.05  # a curve needs less accuracy than an optimum, and takes many analyses

# Towards a weak design, the cost of failure grows so fast that it would hide the rest. So the axis
# ends at a multiple of the least total, unless construction or the marked design needs more.
_TOP_OVER_LEAST_TOTAL = 2
_TOP_MARGIN = 1.2


def _draw_profile(
    ax: Axes, profile: Profile, term_names: list[str], optimum: CostResult | None
) -> None:
    """The terms and their total along one parameter, with a dot at the design that is held."""
    x = profile.values
    costs = {
        name: np.array([result.terms[name] if result else np.nan for result in profile.results])
        for name in term_names
    }
    benefit = costs.pop("benefit", None)
    total = np.sum(list(costs.values()), axis=0)
    ax.plot(x, total, ".-", color="black", label="total cost", zorder=3)
    for k, (name, cost) in enumerate(costs.items()):
        ax.plot(x, cost, color=f"C{k}", linewidth=1, label=name)
    if benefit is not None:
        ax.plot(x, benefit, "--", color=GREY, linewidth=1, label="benefit")

    is_held = x == profile.held  # all False if that value is outside the range
    if optimum is None:
        marked = total[is_held]
        label = "the model's value"
    else:
        marked = np.full(is_held.sum(), optimum.terms["benefit"] - optimum.objective)
        label = "optimum"
    ax.plot(x[is_held], marked, "o", color=RED, label=label, zorder=4)

    tops = [
        _TOP_OVER_LEAST_TOTAL * np.nanmin(total),
        _TOP_MARGIN * np.nanmax(costs.get("construction", 0.0)),
        *(_TOP_MARGIN * marked),
    ]
    ax.set_ylim(0, float(np.nanmax(tops)) or 1.0)
    canvas.add_grid(ax)
    canvas.label_axes(ax, canvas.shortened(profile.label), "present value")


def _diagnostics_of(results: list[CostResult | None]) -> list[Diagnostic]:
    """The warnings of all the plotted designs. None stands for one that did not converge."""
    diagnostics = []
    if None in results:
        message = f"{results.count(None)} designs did not converge, and are left out."
        diagnostics.append(Diagnostic(Code.POINTS_FAILED, message))
    for result in filter(None, results):
        # That a design is not worth building is what the plot itself shows.
        diagnostics += [d for d in result.diagnostics if d.code != Code.NOT_WORTH_BUILDING]
    return merged(diagnostics)


def _terms_in(results: list[CostResult | None]) -> list[str]:
    """The names of the terms that are not zero for every design."""
    names = (name for result in results if result for name, x in result.terms.items() if x)
    return list(dict.fromkeys(names))


def _title(method: str, result: CostResult | None) -> str:
    title = "Life-cycle costs, to first order" if method == "form" else "Life-cycle costs"
    if result and result.active:
        title += f"; the optimum is held by {', '.join(result.active)}"
    return title


def plot_cost(
    model: PyMCModel | None = None,
    costs: Costs | None = None,
    design: DesignRanges | None = None,
    *,
    result: CostResult | None = None,
    names: Name | Sequence[Name] | None = None,
    points: int = 13,
    method: Literal["auto", "form"] = "auto",
    posterior: Posterior | None = None,
    survived: Period | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    ax: GivenAxes = None,
) -> Panels:
    """Draw the life-cycle costs against each design parameter.

    Each panel varies one parameter, while the others keep their values. Every point is a full
    `tv.life_cycle_cost`. The model is left as it was.

    Parameters
    ----------
    model
        The model; by default the one whose `with` block is open.
    costs
        The `tv.Costs`.
    design
        {name: (low, high)} for each `pm.Data` to vary.
    result
        A result of `tv.optimize`. Its design is marked, and the parameters keep its values in
        place of the model's.
    names
        The parameters, or elements such as "depth[1]", that get a panel; by default the first six.
    points
        The number of equally spaced values in each range.
    method
        "auto" samples the failure probabilities. "form" is much quicker, and is first-order.
    posterior
        As for `tv.life_cycle_cost`.
    survived
        The service history of a standing structure; by default that of `result`.
    rtol
        The relative error of the sampling at each point; 0.05 by default.
    seed
        The seed. Every point uses the same one, so that the curves are smooth.
    ax
        The Matplotlib axes to draw on, one for each panel; by default those of a new figure.

    Returns
    -------
    The axes, or an array of them if there are several panels.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     size = pm.Data("size", 3.0)
    ...     g = tv.limit_state("g", size - tv.Normal("load", mean=0, std=1))
    >>> costs = tv.Costs(construction=1 + 0.1 * size, failure=10, discount=0.05)
    >>> ax = tv.plot_cost(model, costs, {"size": (2, 5)}, points=4, method="form")
    >>> ax.get_xlabel(), ax.lines[0].get_label()
    ('size', 'total cost')
    >>> ax.lines[0].get_ydata().round(2)
    array([1.46, 1.32, 1.4 , 1.5 ])
    """
    if result is not None and not isinstance(result, CostResult):
        raise OptionError(f"result must be from tv.optimize, not {type(result).__name__}.")
    if survived is None and result is not None:
        survived = result.survived
    if rtol is None and method == "auto":
        rtol = _RTOL
    seed = options.seed_of(seed)
    optimum = result if result and result.design else None

    profiles = cost_profiles(
        model,
        costs,
        design,
        optimum.design if optimum else {},
        names,
        canvas.panel_count(ax),
        points,
        method=method,
        posterior=posterior,
        survived=survived,
        rtol=rtol,
        seed=seed,
    )
    if not all(any(profile.results) for profile in profiles):
        raise ConvergenceError("The analysis converged for no design in the range.")
    results = [point for profile in profiles for point in profile.results]
    diagnostics = _diagnostics_of(results)
    earlier_diagnostics = result.diagnostics if result else ()

    with canvas.panels(ax, len(profiles)) as axes:
        for panel, profile in zip(axes, profiles, strict=True):
            _draw_profile(panel, profile, _terms_in(results), optimum)
        one_panel = len(axes) == 1
        width = canvas.TITLE_BESIDE_LEGEND if one_panel else canvas.HALF_TITLE
        shown = [*earlier_diagnostics, *diagnostics]
        canvas.add_title(axes[0], _title(method, result), shown, width)
        top_right = axes[0] if one_panel else axes[1]
        canvas.add_legend(top_right, beside=True)
    announce(diagnostics)
    return canvas.one_or_array(axes)
