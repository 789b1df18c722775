"""The distribution of a process's amplitude at the values and the times of a record."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from tvreliab.declare.time import over
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.terms import log_of
from tvreliab.hints import Model
from tvreliab.processes.base import Declaration


@dataclass(frozen=True)
class MarginalAt:
    """The `processes.likelihood.Marginal` of a process at the values `x` and the times `t`.

    Every expression has the shape to which `x` and `t` broadcast, and still depends on the model's
    uncertain parameters.
    """

    model: Model
    declared: Declaration
    x: Tensor
    t: Tensor

    @cached_property
    def log_cdf(self) -> Tensor:
        return self._of_amplitude(pm.logcdf)

    @cached_property
    def log_pdf(self) -> Tensor:
        return self._of_amplitude(pm.logp)

    @property
    def exceedance(self) -> Tensor:
        """1 - F(x), with its digits kept in the upper tail."""
        return -pt.expm1(self.log_cdf)

    def parameter(self, name: str) -> Tensor:
        """One of the process's parameters, such as its rate, at the times."""
        return self._at_each_time(self.declared.parameters[name], {})

    def _of_amplitude(self, function: Callable[[Tensor, Tensor], Variable]) -> Tensor:
        """`pm.logcdf` or `pm.logp`, built for one value at one time and then broadcast."""
        amplitude = self.declared.amplitude
        one_value = pt.dscalar()
        owner = repr(str(amplitude.name).removesuffix(mk.AMPLITUDE))
        logarithm = log_of(function, self.model, amplitude, one_value, owner)
        if logarithm.ndim:  # overlapping pulses have the same distribution in every slot
            logarithm = logarithm.ravel()[0]
        return self._at_each_time(logarithm, {one_value: self.x})

    def _at_each_time(self, expression: Tensor, replacements: dict[Tensor, Tensor]) -> Tensor:
        return over(expression, self.t, replacements) + pt.zeros_like(self.t + self.x)
