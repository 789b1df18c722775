"""`plot_posterior`: what the data change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from tvreliab.diagnostics import Diagnostic, announce
from tvreliab.errors import OptionError
from tvreliab.figures.profiles import prior_draws, updated
from tvreliab.hints import Name, PyMCModel, Seed
from tvreliab.results.display import Result
from tvreliab.results.draws import ArvizData
from tvreliab.results.plots import densities
from tvreliab.results.plots.kinds import elements
from tvreliab.results.updated import Updated

if TYPE_CHECKING:
    from tvreliab.results.plots.canvas import GivenAxes, Panels


class _Posterior(NamedTuple):
    draws: ArvizData
    data: Sequence[str]
    diagnostics: Sequence[Diagnostic]


def _posterior_of_result(result: Result) -> _Posterior:
    if not isinstance(result, Updated) or result._posterior is None:
        raise OptionError("This result has no posterior. Leave it out, to use the model's data.")
    return _Posterior(result.posterior, result.data, result.diagnostics)


def _posterior_of_model(model: PyMCModel | None, seed: Seed) -> _Posterior:
    """Update the model anew. No analysis has raised these warnings yet, so they are raised here."""
    update = updated(model, seed)
    assert update.draws is not None  # a model without data is refused
    announce(update.diagnostics)
    return _Posterior(update.draws.for_arviz(), update.data, update.diagnostics)


def plot_posterior(
    model: PyMCModel | None = None,
    result: Updated | Name | Sequence[Name] | None = None,
    names: Name | Sequence[Name] | None = None,
    *,
    seed: Seed = 0,
    ax: GivenAxes = None,
) -> Panels:
    """Draw the prior and the posterior of the variables that the data inform.

    Parameters
    ----------
    model
        The model; by default the one whose `with` block is open.
    result
        The result of an analysis, whose posterior is drawn. Without one, the posterior is found
        anew from the model's data, and `names` may stand in this place.
    names
        The variables, or elements such as "strength[1]", that get a panel; by default the first
        six.
    seed
        The seed of the draws.
    ax
        The Matplotlib axes to draw on, one for each panel; by default those of a new figure.

    Returns
    -------
    The axes, or an array of them if there are several panels.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=30, std=3)
    ...     cores = pm.Normal("cores", strength, 2, observed=[33.0, 35.0])
    >>> ax = tv.plot_posterior(model)
    >>> ax.get_xlabel(), [histogram.get_label() for histogram in ax.patches]
    ('strength', ['prior', 'posterior'])
    """
    if isinstance(result, Result):
        posterior = _posterior_of_result(result)
    else:
        if result is not None and names is not None:
            raise OptionError(f"result must be that of an analysis, not {type(result).__name__}.")
        if result is not None:
            names = result
        posterior = _posterior_of_model(model, seed)

    before = dict(elements(prior_draws(model, seed), leading=1))
    after = densities.draws_by_element(posterior.draws)
    after = {label: draws for label, draws in after.items() if label in before}
    if not after:
        raise OptionError("The data inform none of this model's variables.")
    return densities.marginals(ax, after, before, names, posterior.data, posterior.diagnostics)
