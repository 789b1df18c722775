"""What plots need of a model: draws before and after its data, and its costs along a design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.analysis.decisions import life_cycle_cost
from tvreliab.checks import options
from tvreliab.decisions.inputs import space_of
from tvreliab.declare.costs import Costs
from tvreliab.diagnostics import Diagnostic, collecting
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.figures.inventory import refuse_other_model
from tvreliab.graph.build import model_of, problem_of_everything
from tvreliab.graph.functions_of_r import Functions
from tvreliab.hints import Design, Names, PyMCModel, Seed
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.methods.trial_values import trial_values
from tvreliab.numeric.arrays import Array
from tvreliab.results.decisions import CostResult
from tvreliab.results.draws import Draws
from tvreliab.results.plots.kinds import elements, picked

# A posterior may fill only a sliver of its prior, so the prior's density there needs many draws.
# There are as many as fit in the memory of `_MOST_VALUES`, within these limits.
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 100_000
_MOST_VALUES = 1e7


class Profile(NamedTuple):
    """The results at `values` of one design parameter; None where the analysis did not converge."""

    label: str
    values: Array
    results: list[CostResult | None]
    held: float  # its value in the other parameters' profiles


class ExactPosterior(NamedTuple):
    """`draws` of a model's own posterior, and the names of the `data` behind it."""

    draws: Draws
    data: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]


def prior_draws(model: PyMCModel | None, seed: Seed) -> dict[str, Array]:
    """(draws, ...) of the R-variables, and of the deterministics that follow from them."""
    model = model_of(model)
    # The problem with the data has every variable that they inform. It is left without its update.
    problem, _ = problem_of_everything(model, prior=False)
    if any(term.transform for term in problem.compiled.symbolic.terms):
        # A transform that restricts a variable is part of its prior, but is applied as evidence.
        problem, _ = problem_of_everything(model, prior=True)
        with running():
            updating.update(problem, model, "prior")

    constants = Functions(problem.compiled.constants, problem.data)
    r_size = problem.layout.r_size
    values_per_draw = max(r_size, len(constants.owner), 1)
    count = int(np.clip(_MOST_VALUES / values_per_draw, _FEWEST_DRAWS, _MOST_DRAWS))
    rng = np.random.default_rng(options.seed_of(seed))
    with running():
        if problem.update is None:
            return constants.by_name(rng.standard_normal((count, r_size)))
        return constants.by_name(problem.update.forward(problem.update.draw(count, rng)))


def updated(model: PyMCModel | None, seed: Seed) -> ExactPosterior:
    """The posterior of a model, which needs no limit state for that."""
    model = model_of(model)
    if updating.is_prior(model, None):
        raise OptionError("This model has no data, so it has no posterior.")
    with running():
        problem, _ = problem_of_everything(model, prior=False)
        posterior = updating.update(problem, model, None, options.seed_of(seed))
    assert isinstance(posterior.draws, Draws)  # since no draws were given to stand in their place
    return ExactPosterior(posterior.draws, posterior.data, posterior.diagnostics)


def cost_profiles(
    model: PyMCModel | None,
    costs: Costs | None,
    design: Design | None,
    through: Mapping[str, ArrayLike],
    names: Names | None,
    most: int,
    points: int,
    **analysis: Any,
) -> list[Profile]:
    """The costs at `points` values of each parameter in turn, for those in `names` or the `most`.

    The other parameters are held at their values in `through`, or else in the model. `analysis` has
    the options of `life_cycle_cost`.
    """
    model = model_of(model)
    points = options.count("points", points, least=2)
    space = space_of(model, design)
    if not space.size:
        raise OptionError('design has no parameter. Give one, as in {"depth": (0.2, 0.8)}.')
    refuse_other_model(model, through)
    present = {name: data.get_value() for name, data in space.data.items()}
    centre = {name: np.array(value, dtype=float) for name, value in {**present, **through}.items()}
    held = np.concatenate([centre[name].ravel() for name in space.data])
    labels = [label for label, _ in elements(space.named(held))]

    def result_at(parameter: int, value: float) -> CostResult | None:
        trial = held.copy()
        trial[parameter] = value
        try:
            # The warnings stay on the results.
            design = centre | space.named(trial)
            with trial_values({model[key]: value for key, value in design.items()}), collecting():
                return life_cycle_cost(model, costs, **analysis)
        except ConvergenceError:
            return None

    profiles = []
    for label in picked(labels, names, most):
        parameter = labels.index(label)
        values = np.linspace(space.low[parameter], space.high[parameter], points)
        if values[0] < held[parameter] < values[-1]:  # every profile passes through the centre
            values = np.union1d(values, held[parameter])
        results = [result_at(parameter, value) for value in values]
        profiles.append(Profile(label, values, results, float(held[parameter])))
    return profiles
