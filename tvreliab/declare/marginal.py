"""The distribution of a process's amplitude at the values and the times of a record."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare.time import over
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.terms import log_of
from tvreliab.processes.base import Declaration


@dataclass(frozen=True)
class MarginalAt:
    """The `processes.likelihood.Marginal` of a process at the values `x` and the times `t`."""

    model: pm.Model
    declared: Declaration
    x: Tensor
    t: Tensor

    def _at_each(self, expr: Tensor, replacements: dict[Tensor, Tensor]) -> Tensor:
        """`expr` at each time, in the shape to which the values and the times broadcast."""
        return over(expr, self.t, replacements) + pt.zeros_like(self.t + self.x)

    def _log(self, function: Callable[..., Tensor]) -> Tensor:
        """`function` is `pm.logcdf` or `pm.logp`."""
        amplitude, value = self.declared.amplitude, pt.dscalar()
        owner = repr(str(amplitude.name).removesuffix(mk.AMPLITUDE))
        logs = log_of(function, self.model, amplitude, value, owner)
        if logs.ndim:  # overlapping pulses have the same amplitude in every slot
            logs = logs.ravel()[0]
        return self._at_each(logs, {value: self.x})

    @cached_property
    def log_cdf(self) -> Tensor:
        return self._log(pm.logcdf)

    @cached_property
    def log_pdf(self) -> Tensor:
        return self._log(pm.logp)

    @property
    def exceedance(self) -> Tensor:
        return -pt.expm1(self.log_cdf)

    def parameter(self, name: str) -> Tensor:
        return self._at_each(self.declared.parameters[name], {})
