"""Which plots a report has, and their captions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

from tvreliab.declare.costs import Costs
from tvreliab.graph.build import roles
from tvreliab.hints import Model
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import CostResult
from tvreliab.results.design_point import DesignPointResult
from tvreliab.results.display import Result
from tvreliab.results.plots.kinds import available, draw
from tvreliab.results.probability import ProbabilityResult
from tvreliab.results.targets import TargetBeta
from tvreliab.results.updated import Updated
from tvreliab.views.costs import DesignRanges, plot_cost
from tvreliab.views.histories import plot_histories
from tvreliab.views.limit_state import plot_limit_state
from tvreliab.views.posterior import plot_posterior

# A kind of plot with no caption here is left out of reports.
_CAPTIONS = {
    "beta": "The reliability index.",
    "pf": "The probability of having failed since the start of the period.",
    "importance": "Each variable's share of the uncertainty that drives failure.",
    "alpha": "The direction of the design point in normal space.",
    "combinations": "Which intermittent loads are on at failure.",
    "modes": "Each failure mode's share of pf.",
    "distribution": "How much pf depends on what is not known.",
    "posterior": "The variables that the data inform.",
    "bounds": "The bounds that apply. The sharpest two enclose the band.",
    "terms": "The present value of each term.",
    "factors": "The partial factors.",
    "value": "The expectation.",
    "cdf": "The distribution of the time to first failure.",
    "pdf": "Its density.",
}
_YEARLY_CAPTIONS = _CAPTIONS | {
    "beta": "The reliability index of each year, given survival to its start.",
    "pf": "The probability of failing in each year, given survival to its start.",
    "importance": "Each variable's share of the uncertainty that drives failure in the worst year.",
}
_COSTS_CAPTION = (
    "Costs along each design parameter, with any others at the optimum. Designs that break a "
    "constraint are drawn too. The curves are first-order approximations, and the marked point is "
    "the result above."
)


class Plot(NamedTuple):
    """A plot that `draw(ax=...)` will draw. It waits, so that the page can catch its failure."""

    caption: str
    draw: Callable[..., object]


def _redundant_kinds(result: Result, has_target: bool, has_model: bool) -> set[str]:
    """The plots of a result that would add nothing to its report."""
    kinds = set()
    if has_model:  # the model's plot of the posterior has the prior too
        kinds.add("posterior")
    if isinstance(result, ProbabilityResult) and result.curve is None:
        kinds.add("pf")  # a single point is worth a plot only against a target, and only once
        if not has_target:
            kinds.add("beta")
    if isinstance(result, DesignPointResult):  # the plot of alpha says the same, with signs
        kinds.add("importance")
    return kinds


def of_result(result: Result, target: TargetBeta | None, has_model: bool) -> Iterator[Plot]:
    """The plots that need the result alone."""
    kinds = result._plots()
    captions = _YEARLY_CAPTIONS if isinstance(result, AnnualResult) else _CAPTIONS
    redundant = _redundant_kinds(result, target is not None, has_model)
    for kind in available(kinds):
        if kind in captions and kind not in redundant:
            options = {"target_beta": target} if kind in ("beta", "pf") else {}
            yield Plot(captions[kind], partial(draw, result, kinds, kind, options=options))


def _posterior_option(result: Updated) -> Literal["prior"] | None:
    """A plot leaves the model's data out if the result did."""
    return None if result.data else "prior"


def _slice_plot(
    result: ProbabilityResult | AnnualResult, model: Model, limit_state: str | None
) -> Plot:
    """The failure region at the end of the worst year or of the period, or at the instant."""
    caption = "A slice of the failure region."
    if result.period:
        caption += " Its beta is for that one instant, not for the period."
    if result.survived:
        caption += " It leaves out the service history."
    at: float | None
    if isinstance(result, AnnualResult):
        at = result.worst.time
    else:
        at = result.period[1] if result.period else result.at
    posterior = _posterior_option(result)
    return Plot(
        caption,
        partial(plot_limit_state, model, at=at, limit_state=limit_state, posterior=posterior),
    )


def _histories_plot(
    result: ProbabilityResult | AnnualResult, model: Model, limit_state: str | None
) -> Plot:
    """Histories over the result's period, with one that fails if any failure was seen."""
    can_fail = result.pf > 0
    caption = "Ordinary histories"
    if can_fail:
        caption += ", and one drawn from those that fail"
    processes, _ = roles(model)
    caption += ". Each load shows its peak in each time step." if processes else "."
    draw_histories = partial(
        plot_histories,
        model,
        result.period,
        failing=can_fail,
        seed=result.seed or 0,
        limit_state=limit_state,
        posterior=_posterior_option(result),
        survived=result.survived,
    )
    return Plot(caption, draw_histories)


def of_model(
    result: Result,
    model: Model,
    limit_state: str | None,
    costs: Costs | None,
    design: DesignRanges | None,
) -> Iterator[Plot]:
    """The plots that also need the model of the result."""
    if isinstance(result, Updated) and result.data:
        yield Plot("What the data change.", partial(plot_posterior, model, result))
    if isinstance(result, CostResult) and costs is not None and design is not None:
        draw_costs = partial(
            plot_cost, model, costs, design, result=result, method="form", seed=result.seed
        )
        yield Plot(_COSTS_CAPTION, draw_costs)
    if isinstance(result, ProbabilityResult | AnnualResult):
        yield _slice_plot(result, model, limit_state)
        if result.period and result.period[1] > result.period[0]:
            yield _histories_plot(result, model, limit_state)
