"""A record of a process: the checks and the steps that its maxima and its pulses have in common."""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.declare.marginal import MarginalAt
from tvreliab.declare.time import live, moves_randomly
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.hints import Expression, Model
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.quadrature import nodes_for
from tvreliab.processes.base import RATE, TIMING, Declaration
from tvreliab.processes.likelihood import HasMaxima, HasPulses

# The likelihood is evaluated for every sample of the posterior, so these two bound the run time.
MAX_VALUES = 100_000  # in a record
_MOST_NODES = 200_000  # times at which the process is looked at, over all the blocks
_LEAST_NODES = 100  # over all the blocks. So few cost little, and serve more of the posterior.

# The nodes are chosen before the posterior is known. They are tested with the variables at these
# normal scores of their priors, where the posterior is likely to lie.
_TEST_SCORES = (0, 0.5, -0.5, 1.5, -1.5)


class Quadrature(NamedTuple):
    """(nodes,) each: some times, and the length of time that each one stands for."""

    times: Array
    widths: Array


@dataclass(frozen=True)
class LoadRecord:
    """The recorded `values` of a process, with NaN for any that is missing.

    The values may be a `pm.Data`. The likelihood follows it, but the checks and the choice of nodes
    see only the `present_values`. `owner` names the record in an error.
    """

    owner: str
    model: Model
    process: Tensor
    values: Tensor
    present_values: Array

    @classmethod
    def of(cls, function: str, process: object, values: object) -> Self:
        """Check the first two arguments of `tv.<function>`."""
        model = checks.open_model(f"tv.{function}")
        variable = _process_of(model, function, process)
        owner = f"{function} of {variable.name!r}"
        record = cls(owner, model, variable, *_column(owner, "the record", values))
        if variable.ndim:
            raise ModelError(f"{owner}: the process must be a scalar.")
        if moves_randomly(record._parameters):
            raise ModelError(
                f"{owner}: its parameters depend on another process, or on a variable whose "
                "distribution changes in time, so the record has no likelihood in closed form. "
                "Write one with observed= or pm.Potential."
            )
        return record

    @property
    def declared(self) -> Declaration:
        return mk.declaration_of(mk.unnamed(self.process).owner)

    @property
    def _parameters(self) -> list[Tensor]:
        """The parameters of the process's amplitude, and those of its timing."""
        timing = [value for name, value in self.declared.parameters.items() if name in TIMING]
        return [*self.declared.amplitude.owner.inputs, *timing]

    @property
    def changes_in_time(self) -> bool:
        """Whether the parameters of the process do, so that it matters when a value was seen."""
        return any(mk.is_marked(variable, mk.Time) for variable in live(self._parameters))

    @property
    def present_rate(self) -> float:
        """The process's rate, or zero if that is random or changes in time."""
        return float(checks.present_value(self.declared.parameters[RATE]) or 0.0)

    @property
    def length(self) -> int:
        return len(self.present_values)

    @property
    def has_no_values(self) -> bool:
        return bool(np.isnan(self.present_values).all())

    @property
    def filled(self) -> Tensor:
        """The values, with a recorded one in each gap.

        The terms of the gaps are switched off later, but a NaN in them would spoil the gradient.
        """
        known = self.present_values[~np.isnan(self.present_values)]
        return pt.switch(pt.isnan(self.values), known[0] if len(known) else 1.0, self.values)

    def marginal(self, x: Expression, t: Expression) -> MarginalAt:
        return MarginalAt(self.model, self.declared, as_float(x), as_float(t))

    def per_value(self, label: str, given: object) -> Tensor:
        """The argument `label`, which must hold one number for each value of the record."""
        tensor, numbers = _column(self.owner, label, given)
        if numbers.shape != self.present_values.shape or np.isnan(numbers).any():
            raise ModelError(f"{self.owner}: {label} needs a number for each of the values.")
        return tensor

    def quadrature(
        self, spans: Array, starts: Array, levels: Array | None, blocks: int
    ) -> Quadrature:
        """Nodes within `spans` (k, 2) for the mean number of renewals that exceed a level x.

        That number is the integral of rate(t) (1 - F(x, t)) dt. The nodes are tested on one such
        integral for each of `starts`, from which the spans count, at its entry in `levels`. Without
        levels, every renewal counts. The likelihood will repeat the nodes for so many `blocks`.
        """
        if not self.changes_in_time:
            return Quadrature(times=spans.mean(axis=1)[:1], widths=np.diff(spans).sum(axis=0))

        def integrands(t: Array) -> Array:
            x = starts if levels is None else levels  # without levels, only its shape is used
            marginal = self.marginal(x[:, None], starts[:, None] + t)
            rates = marginal.parameter(RATE) * (1.0 if levels is None else marginal.exceedance)
            return np.vstack([checks.typical_value(self.owner, rates, u) for u in _TEST_SCORES])

        times, widths, is_accurate = nodes_for(
            integrands, spans, _LEAST_NODES // blocks, _MOST_NODES // blocks
        )
        if not is_accurate:
            raise ModelError(
                f"{self.owner}: the process changes too fast to be followed at {len(times):,} "
                "times. Split the record, or replace a fast cycle by its effect on average."
            )
        return Quadrature(times, widths)

    def refusal(self, what: str) -> ModelError:
        """The error for a kind of process that has no `what`, with the record that would serve."""
        kind = self.declared.kind
        if issubclass(kind, HasMaxima):
            cure = "Use tv.observe_maxima."
        elif issubclass(kind, HasPulses):
            cure = "Use tv.observe_pulses."
        else:
            cure = "Write the likelihood with observed= or pm.Potential."
        return ModelError(
            f"{self.owner}: this kind of process ({kind.title}) has no {what}. {cure}"
        )

    def add_to_model(self, suffix: str, log_likelihood: Tensor) -> Tensor:
        """Add a potential "<process>_<suffix>". Further records get "_2", "_3" and so on."""
        stem = f"{self.model.name_of(self.process.name)}_{suffix}"
        names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        free = (name for name in names if self.model.name_for(name) not in self.model.named_vars)
        return pm.Potential(next(free), log_likelihood)


def _process_of(model: Model, function: str, process: object) -> Tensor:
    """The model's process, which may be given by its name."""
    if isinstance(process, str):
        process = model.named_vars.get(process, process)
    if isinstance(process, Tensor) and mk.is_marked(mk.unnamed(process), mk.Process):
        is_of_this_model = any(process is variable for variable in model.root.deterministics)
        if is_of_this_model:
            return process
    raise ModelError(
        f"tv.{function} needs a process of this model, such as tv.RectangularWave returns, "
        f"not {process!r}. For an ordinary variable, use observed=."
    )


def _column(owner: str, label: str, given: object) -> tuple[Tensor, Array]:
    """A column of numbers as a tensor, and its present values."""
    numbers = _numbers_in(given)
    if numbers is None or numbers.ndim != 1 or np.isinf(numbers).any():
        raise ModelError(
            f"{owner}: {label} must be one column of numbers, in the model's units, with NaN for "
            "any that is missing."
        )
    if len(numbers) > MAX_VALUES:
        raise ModelError(
            f"{owner}: {label} has {len(numbers):,} values; the limit is {MAX_VALUES:,}. Take "
            "maxima over longer blocks, or raise the threshold."
        )
    return as_float(given if isinstance(given, Tensor) else numbers), numbers


def _numbers_in(given: object) -> Array | None:
    """`given` as floats, with NaN for what is masked or missing; None if it is not numbers."""
    try:
        if isinstance(given, Tensor):
            given = checks.present_value(given)
        elif np.asarray(given).dtype.kind in "mM":
            return None  # dates and durations would turn into counts of their own unit
        if isinstance(given, pd.Series):
            given = given.to_numpy(float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        return None
