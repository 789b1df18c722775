"""Which plots a report has, and their captions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from tvreliab.graph.build import roles
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import CostResult
from tvreliab.results.plots.kinds import available
from tvreliab.results.types import DesignPointResult, ProbabilityResult
from tvreliab.views.costs import plot_cost
from tvreliab.views.histories import plot_histories
from tvreliab.views.limit_state import plot_limit_state
from tvreliab.views.posterior import plot_posterior

Figures = Iterator[tuple[str, Callable[..., Any]]]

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
_YEARLY = {
    "beta": "The reliability index of each year, given survival to its start.",
    "pf": "The probability of failing in each year, given survival to its start.",
    "importance": "Each variable's share of the uncertainty that drives failure in the worst year.",
}


def of_result(result: Any, target: Any, has_model: bool) -> Figures:
    kinds = available(result._plots()) if hasattr(result, "_plots") else []
    left_out = {"posterior"} if has_model else set()
    if isinstance(result, ProbabilityResult) and result.curve is None:
        left_out |= {"pf"} if target is not None else {"pf", "beta"}
    if isinstance(result, DesignPointResult):
        left_out.add("importance")
    captions = _CAPTIONS | (_YEARLY if isinstance(result, AnnualResult) else {})
    for kind in kinds:
        if kind in captions and kind not in left_out:
            own = {"target_beta": target} if kind in ("beta", "pf") else {}
            yield captions[kind], partial(result.plot, kind, **own)


def of_model(result: Any, model: Any, state: str | None, costs: Any, design: Any) -> Figures:
    if getattr(result, "data", ()):
        yield "What the data change.", partial(plot_posterior, model, result)
    if isinstance(result, CostResult) and costs is not None and design is not None:
        own: dict[str, Any] = {"result": result, "method": "form", "seed": result.seed}
        yield (
            "Costs along each design parameter, with any others at the optimum. Designs that "
            "break a constraint are drawn too. The curves are first-order approximations, and the "
            "marked point is the result above.",
            partial(plot_cost, model, costs, design, **own),
        )
    if not isinstance(result, ProbabilityResult | AnnualResult):
        return
    given: dict[str, Any] = {"limit_state": state, "posterior": None if result.data else "prior"}
    caption = "A slice of the failure region."
    if result.period:
        caption += " Its beta is for that one instant, not for the period."
    if result.survived:
        caption += " It leaves out the service history."
    if isinstance(result, AnnualResult):
        at: float | None = result.worst.time
    else:
        at = result.period[1] if result.period else result.at
    yield caption, partial(plot_limit_state, model, at=at, **given)
    if result.period and result.period[1] > result.period[0]:
        given |= {"survived": result.survived, "seed": result.seed or 0, "failing": result.pf > 0}
        caption = "Ordinary histories" + ", and one drawn from those that fail" * (result.pf > 0)
        caption += ". Each load shows its peak in each time step." if roles(model)[0] else "."
        yield caption, partial(plot_histories, model, result.period, **given)
