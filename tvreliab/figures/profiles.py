"""What plots need of a model: draws before and after its data, and its costs along a design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tvreliab.analysis.decisions import life_cycle_cost
from tvreliab.checks import options
from tvreliab.decisions.inputs import space_of
from tvreliab.diagnostics import collecting
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.build import model_of, problem_of_everything
from tvreliab.graph.likelihood import Functions
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array
from tvreliab.results.decisions import CostResult
from tvreliab.results.plots.kinds import elements, picked


def prior_draws(model: Any, seed: Any) -> dict[str, Array]:
    """(draws, ...) of the R-variables, and of the deterministics that follow from them."""
    problem = problem_of_everything(model_of(model), False)[0]
    if any(term.transform for term in problem.compiled.symbolic.terms):
        problem = problem_of_everything(model_of(model), True)[0]
        with running():
            updating.update(problem, model_of(model), "prior")
    functions, size = Functions(problem.compiled.constants, problem.data), problem.layout.r_size
    count = int(np.clip(1e7 / max(size, len(functions.owner), 1), 1000, 100_000))
    with running():
        rng = np.random.default_rng(options.seed_of(seed))
        if problem.update is not None:
            return functions.by_name(problem.update.forward(problem.update.draw(count, rng)))
        return functions.by_name(rng.standard_normal((count, size)))


def updated(model: Any, seed: Any) -> updating.Updating:
    model = model_of(model)
    if updating.is_prior(model, None):
        raise OptionError("This model has no data, so it has no posterior.")
    with running():
        problem = problem_of_everything(model, False)[0]
        return updating.update(problem, model, None, options.seed_of(seed))


class Profile(NamedTuple):
    """The results at `values` of one design parameter; None where the analysis did not converge."""

    label: str
    values: Array
    results: list[CostResult | None]
    held: float  # its value in the other parameters' profiles


def cost_profiles(
    model: Any,
    costs: Any,
    design: Any,
    through: Mapping[str, Any],
    names: Any,
    most: int,
    points: Any,
    **analysis: Any,
) -> list[Profile]:
    """Each parameter in turn, the others at their values in `through`, or else in the model."""
    model, points = model_of(model), options.count("points", points, least=2)
    space = space_of(model, design)
    if not space.size:
        raise OptionError('design has no parameter. Give one, as in {"depth": (0.2, 0.8)}.')
    for name in through.keys() - set(model.named_vars):
        raise OptionError(f"The result is of another model: this one has no {name!r}.")
    before = {name: model[name].get_value() for name in (*space.data, *through)}
    centre = {name: np.array(through.get(name, x), dtype=float) for name, x in before.items()}
    flat = np.concatenate([centre[name].ravel() for name in space.data])
    labels = [label for label, _ in elements(space.named(flat))]

    def put(values: Mapping[str, Array]) -> None:
        for name, value in values.items():
            model[name].set_value(np.asarray(value, model[name].dtype))

    def result_at(k: int, value: float) -> CostResult | None:
        put(centre | space.named(np.where(np.arange(len(flat)) == k, value, flat)))
        try:
            return life_cycle_cost(model, costs, **analysis)
        except ConvergenceError:
            return None

    profiles = []
    try:
        with collecting():  # they stay on the results
            for label in picked(labels, names, most):
                k = labels.index(label)
                values = np.linspace(space.low[k], space.high[k], points)
                if values[0] < flat[k] < values[-1]:
                    values = np.union1d(values, flat[k])
                results = [result_at(k, value) for value in values]
                profiles.append(Profile(label, values, results, float(flat[k])))
    finally:
        put(before)
    return profiles
