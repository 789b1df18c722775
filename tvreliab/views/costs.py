"""`plot_cost`."""

from typing import Any

import numpy as np

from tvreliab.checks import options
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
    merged,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.figures.profiles import Profile, cost_profiles
from tvreliab.results.decisions import CostResult
from tvreliab.results.plots import canvas
from tvreliab.results.plots.canvas import GREY, RED, Axes


def _panel(ax: Axes, profile: Profile, names: list[str], result: CostResult | None) -> None:
    x, results = profile.values, profile.results
    terms = {n: np.array([r.terms[n] if r else np.nan for r in results]) for n in names}
    benefit = terms.pop("benefit", None)
    total = np.sum(list(terms.values()), axis=0)
    ax.plot(x, total, ".-", color="black", label="total cost", zorder=3)
    for k, (name, values) in enumerate(terms.items()):
        ax.plot(x, values, color=f"C{k}", linewidth=1, label=name)
    if benefit is not None:
        ax.plot(x, benefit, "--", color=GREY, linewidth=1, label="benefit")
    here, mark = total[x == profile.held], "the model's value"
    if result is not None:
        here, mark = np.full(len(here), result.terms["benefit"] - result.objective), "optimum"
    ax.plot(x[x == profile.held], here, "o", color=RED, label=mark, zorder=4)
    # Towards a weak design the cost of failure grows so fast that it would hide the rest.
    tops = [2 * np.nanmin(total), 1.2 * np.nanmax(terms.get("construction", 0.0)), *1.2 * here]
    ax.set_ylim(0, float(np.nanmax(tops)) or 1.0)
    ax.grid(alpha=0.25)
    canvas.label(ax, canvas.short(profile.label), "present value")


def plot_cost(
    model: Any = None,
    costs: Any = None,
    design: Any = None,
    *,
    result: CostResult | None = None,
    names: Any = None,
    points: int = 13,
    method: str = "auto",
    posterior: Any = None,
    survived: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
    ax: Any = None,
) -> Any:
    """Draw the life-cycle costs against each design parameter, and return the axes.

    `design` is {name: (low, high)}. There is a panel for each parameter, up to six, or for each of
    `names`. The others keep the model's values, or those of `result` from `optimize`, which is
    marked. Each of the `points` is a `life_cycle_cost`, with the remaining arguments; `rtol` is
    0.05 by default. `method="form"` is much quicker. `survived` is that of `result` by default.
    """
    if result is not None and not isinstance(result, CostResult):
        raise OptionError(f"result must be from tv.optimize, not {type(result).__name__}.")
    analysis = {
        "method": method,
        "posterior": posterior,
        "survived": result.survived if survived is None and result else survived,
        "rtol": 0.05 if rtol is None and method == "auto" else rtol,
        "seed": options.seed_of(seed),
    }
    through, most = result.design if result else {}, canvas.room(ax, 6)
    profiles = cost_profiles(model, costs, design, through, names, most, points, **analysis)
    if not all(any(profile.results) for profile in profiles):
        raise ConvergenceError("The analysis converged for no design in the range.")
    results = [r for profile in profiles for r in profile.results]
    # That a design is not worth building is what the plot itself shows.
    diagnostics = [
        found
        for each in results
        if each
        for found in each.diagnostics
        if found.code != Code.NOT_WORTH_BUILDING
    ]
    if None in results:
        diagnostics.insert(
            0,
            Diagnostic(
                Code.POINTS_FAILED,
                f"{results.count(None)} designs did not converge, and are left out.",
            ),
        )
    diagnostics = merged(diagnostics)
    terms = list(dict.fromkeys(n for r in results if r for n, x in r.terms.items() if x))
    with canvas.panels(ax, len(profiles)) as axes:
        for own, profile in zip(axes, profiles, strict=True):
            _panel(own, profile, terms, result if through else None)
        title = "Life-cycle costs" + ", to first order" * (method == "form")
        if result and result.active:
            title += f"; the optimum is held by {', '.join(result.active)}"
        shown = [*(result.diagnostics if result else ()), *diagnostics]
        canvas.head(axes[0], title, shown, 52 if len(axes) == 1 else 36)
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        canvas.legend(axes[min(1, len(axes) - 1)], **beside)
    announce(diagnostics)
    return canvas.returned(axes)
