"""`design_for`: the value of a parameter that meets a target reliability."""

from typing import Unpack

from tvreliab.analysis.comparison import CommonOptions
from tvreliab.analysis.probability import failure_probability
from tvreliab.checks import options
from tvreliab.decisions.inputs import space_of
from tvreliab.decisions.target_search import lowest_solution, refuse_other_than_a_year
from tvreliab.decisions.targets import Target
from tvreliab.diagnostics import announce, collecting
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.build import model_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import Design, Inner, Method, Names, Period, PyMCModel
from tvreliab.methods.trial_values import trial_values
from tvreliab.results.decisions import DesignResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName
from tvreliab.results.probability import ProbabilityResult


class ProbabilityOptions(CommonOptions, total=False):
    """All the options of `failure_probability` that follow its model and its period."""

    method: Method
    over: Names | None
    inner: Inner | None
    max_evaluations: float | None


def design_for(
    model: PyMCModel | None = None,
    design: Design | None = None,
    beta: float | Target | None = None,
    period: Period | None = None,
    **analysis: Unpack[ProbabilityOptions],
) -> DesignResult:
    """The value of one `pm.Data` at which the reliability index is `beta`.

    The model's own data stay as they are. If several values meet the target, it gives the lowest,
    with a warning.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    design
        {name of a scalar pm.Data: (low, high)}.
    beta
        The index to be met, -Phi^-1(pf). It may be a `tv.target` if the period is one year.
    period
        T, or (t1, t2): the period that the index is for.
    **analysis
        Further options of `failure_probability`, such as `at`, `method` or `limit_state`, which
        also say which index is meant. `seed` is 0 by default.

    Returns
    -------
    DesignResult
        The `value`, and the `result` of `failure_probability` there.

    Raises
    ------
    InfeasibleError
        If no value in the range gives that index.

    Examples
    --------
    The margin has the standard deviation hypot(3, 4) = 5. So beta = 3.8 needs a mean strength of
    20 + 3.8 * 5.

    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=pm.Data("grade", 30.0), std=3)
    ...     g = tv.limit_state("g", strength - tv.Normal("load", mean=20, std=4))
    >>> print(f"{tv.design_for(model, {'grade': (25, 60)}, beta=3.8, method='form').value:.2f}")
    39.00
    """
    model = model_of(model)
    target = options.number("beta", getattr(beta, "beta", beta))
    is_yearly = isinstance(beta, Target) and period is not None
    if is_yearly:
        refuse_other_than_a_year(axis_of(model), period)
    space = space_of(model, design)
    if space.shapes != [()]:
        raise OptionError("design must name one scalar pm.Data. For several, use tv.optimize.")
    (name,) = space.data
    analysis["seed"] = options.seed_of(analysis.get("seed", 0))

    def analyse(value: float) -> ProbabilityResult:
        try:
            # Only the warnings of the solution matter, and those stay on its result.
            with trial_values({model[name]: value}), collecting():
                return failure_probability(model, period, **analysis)
        except ModelError as error:
            raise ModelError(f"With the trial value {name} = {value:g}: {error}") from error

    value, result, diagnostics = lowest_solution(analyse, name, space.low[0], space.high[0], target)
    announce(diagnostics)
    return DesignResult(
        design=ByName({name: value}),
        value=value,
        result=result,
        **diagnostic_fields(diagnostics),
        assumes_years=is_yearly and not result.time_unit,
    )
