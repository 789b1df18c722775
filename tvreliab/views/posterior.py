"""`plot_posterior`."""

from typing import Any

from tvreliab.diagnostics import (
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.figures.profiles import prior_draws, updated
from tvreliab.results.display import Displayed
from tvreliab.results.plots import densities
from tvreliab.results.plots.kinds import elements


def plot_posterior(
    model: Any = None, result: Any = None, names: Any = None, *, seed: Any = 0, ax: Any = None
) -> Any:
    """Draw the prior and the posterior of what the data inform, and return the axes.

    There is a panel for each variable or element, up to six, or for each of `names`, which may
    stand in the place of `result`. The posterior is that of `result`, or else is found anew.
    """
    if result is not None and not isinstance(result, Displayed):
        if names is not None:
            raise OptionError(f"result must be that of an analysis, not {type(result).__name__}.")
        result, names = None, result
    if result is None:
        found = updated(model, seed)
        draws, data, diagnostics = found.draws.for_arviz(), found.data, found.diagnostics
        announce(diagnostics)
    elif (draws := getattr(result, "posterior", None)) is None:
        raise OptionError("This result has no posterior. Leave it out, to use the model's data.")
    else:
        data, diagnostics = result.data, result.diagnostics
    before = dict(elements(prior_draws(model, seed), 1))
    after = {name: x for name, x in densities.draws_in(draws).items() if name in before}
    if not after:
        raise OptionError("The data inform none of this model's variables.")
    return densities.marginals(ax, after, before, names, data, diagnostics)
