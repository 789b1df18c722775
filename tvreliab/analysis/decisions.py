"""`life_cycle_cost` and `optimize`."""

from collections.abc import Mapping, Sequence
from typing import Literal

from tvreliab.checks import options
from tvreliab.decisions.design_study import DesignStudy
from tvreliab.decisions.inputs import space_of
from tvreliab.decisions.optimum import (
    best_design,
    constraints_of,
    ranges_about_present,
    value_at_centre,
)
from tvreliab.decisions.targets import Target
from tvreliab.decisions.valuation import Valuation
from tvreliab.declare.costs import Costs
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import (
    Design,
    Expression,
    Model,
    Named,
    Names,
    Period,
    Posterior,
    PyMCModel,
    Seed,
)
from tvreliab.methods.running import running
from tvreliab.results.decisions import CostResult

CostMethod = Literal["auto", "form"]
RateKind = Literal["largest", "asymptotic"]


def life_cycle_cost(
    model: PyMCModel | None = None,
    costs: Costs | None = None,
    *,
    gradient: Names = (),
    survived: Period | None = None,
    period: Period | None = None,
    rate: RateKind | None = None,
    method: CostMethod = "auto",
    posterior: Posterior | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
) -> CostResult:
    """The present value of the model as it is: its benefit less all its costs.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    costs
        A `tv.Costs`.
    gradient
        The `pm.Data`, or their names, in which the derivatives of that value are wanted.
    survived
        A time, or (t1, t2): the structure stands, and has not failed up to then. Costs are
        discounted from that time, and each later structure is new. Each limit state's figures are
        given that it has held itself.
    period
        T, or (t1, t2): the result's `failure_rate` is the largest within it. The costs are still
        those of all time.
    rate
        Which failure rate is reported. "largest" is the default where there is a period or a
        service history. Otherwise it is "asymptotic": Rackwitz's 1 / E[T] for a model that ages.
    method
        "auto" corrects the design points' first-order figures by the accurate method. "form" uses
        them as they are, and is much faster.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.
    rtol
        For "auto": the target of the relative standard error of each sampled figure, 0.01 by
        default.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.

    Returns
    -------
    CostResult
        The `objective`, its `terms` and its `gradient`, and the failure rates.

    Examples
    --------
    A structure fails upon construction with pf = Phi(-2), and is rebuilt until it stands. Each
    failure costs the damage and a new structure: (10 + 1) pf / (1 - pf) = 0.256 in all.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("collapse", tv.Normal("margin", mean=2, std=1))
    >>> costs = tv.Costs(benefit=0.2, discount=0.04, construction=1, failure=10)
    >>> result = tv.life_cycle_cost(model, costs, method="form")
    >>> print(f"{result.terms['failure']:.3f} of 0.2 / 0.04 - 1 leaves {result.objective:.3f}")
    0.256 of 0.2 / 0.04 - 1 leaves 3.744
    """
    model = model_of(model)
    seed = options.seed_of(seed)
    space = space_of(model, ranges_about_present(model, gradient))
    with running():
        valuation = Valuation(model, costs, space, posterior, seed, _history(model, survived))
        study = DesignStudy(valuation, method, rtol, seed)
        study.choose_rates(rate, period, None)
        result = value_at_centre(study)
    announce(result.diagnostics)
    return result


def optimize(
    model: PyMCModel | None = None,
    costs: Costs | None = None,
    design: Design | None = None,
    max_failure_rate: float | Target | Named[float | Target] | None = None,
    *,
    period: Period | None = None,
    rate: RateKind | None = None,
    survived: Period | None = None,
    constraints: Expression | Sequence[Expression] | Mapping[str, Expression] = (),
    method: CostMethod = "auto",
    posterior: Posterior | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
) -> CostResult:
    """The design with the largest benefit less costs. The model's own data stay as they are.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    costs
        A `tv.Costs`.
    design
        {name of a pm.Data: (low, high)}. A `pm.Data` may be a vector, up to 20 values in all.
    max_failure_rate
        A limit on the ultimate limit states together, or limits by name. Each is a rate in the
        model's unit of time, or a yearly `tv.target`. It holds at every time: a target for
        each year, and a rate over a year at most, or over any shorter spell of weakness. Without
        a period, a structure that wears out is held to the yearly peak of its renewal density.
    period
        T, or (t1, t2): the limit holds at every time in it, and need not outside. The costs are
        still those of all time.
    rate
        Which failure rate is limited and reported. "largest" is the default where there is a limit,
        a period or a service history. "asymptotic" is Rackwitz's 1 / E[T] for a model that ages.
    survived
        A time, or (t1, t2): the structure stands, and has not failed up to then. Costs are
        discounted from that time, and each later structure is new. Each limit state's figures are
        given that it has held itself.
    constraints
        Expressions of `pm.Data` that must be zero or more: a list, or a dict by name.
    method
        "auto" corrects the design points' first-order figures by the accurate method, until the
        optimum stays put. "form" uses them as they are, and is much faster.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.
    rtol
        For "auto": the target of the relative standard error of each sampled figure, 0.01 by
        default.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.

    Returns
    -------
    CostResult
        The best `design` with its `objective`, `terms` and failure rates, what is `active` in
        holding it back, and any `other_optima`.

    Raises
    ------
    InfeasibleError
        If no design within the ranges meets the limits and the constraints.
    ConvergenceError
        If a leading design point lies on a kink.

    Examples
    --------
    Here beta is the size itself. The cheapest design would fail too often, so the limit of
    Phi(-4) on its probability of failure decides.

    >>> with pm.Model() as model:
    ...     size = pm.Data("size", 3.0)
    ...     g = tv.limit_state("collapse", size - tv.Normal("load", mean=0, std=1))
    >>> costs = tv.Costs(benefit=0.2, discount=0.04, construction=1 + size / 10, failure=10)
    >>> best = tv.optimize(model, costs, {"size": (2, 6)}, max_failure_rate=3.167e-5, method="form")
    >>> print(f"{best.design['size']:.2f}", best.active)
    4.00 ('max_failure_rate',)
    """
    model = model_of(model)
    seed = options.seed_of(seed)
    space = space_of(model, design)
    if not space.size:
        raise OptionError("design has no parameter. For the model as it is, use life_cycle_cost.")
    with running():
        valuation = Valuation(model, costs, space, posterior, seed, _history(model, survived))
        study = DesignStudy(valuation, method, rtol, seed)
        study.choose_rates(rate, period, max_failure_rate)
        study.constraints = constraints_of(constraints)
        result = best_design(study)
    announce(result.diagnostics)
    return result


def _history(model: Model, survived: Period | None) -> tuple[float, float] | None:
    return None if survived is None else options.history_of(survived, axis_of(model))
