"""What a plot of histories needs of a model whose functions are too costly to simulate."""

from contextlib import AbstractContextManager, nullcontext

from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.build import model_of, problem_of, roles
from tvreliab.hints import Posterior, PyMCModel
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.surrogates import costly


def with_surrogates(
    model: PyMCModel | None, posterior: Posterior | None, start: float, end: float
) -> AbstractContextManager[list[Diagnostic]]:
    """A context in which `simulate` asks surrogates in place of costly functions.

    It yields the diagnostics of those surrogates.
    """
    model = model_of(model)
    _, limit_states = roles(model)
    if not limit_states:  # a surrogate is trained about the failure surface
        return nullcontext([])
    problem = problem_of(model, None, prior=updating.is_prior(model, posterior))
    if problem.compiled.externals:
        with running():
            updating.update(problem, model, posterior)
    return costly.standing_in(problem, start, end)
