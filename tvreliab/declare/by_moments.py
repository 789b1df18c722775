"""How a family that is given by its mean and standard deviation becomes a PyMC variable.

`tv.Gumbel("load", mean=50, std=10)` checks the moments, converts them to the family's own
parameters (see `graph/moments.py`), and returns what `pm.Gumbel` returns for those. As in PyMC, the
classes are never instantiated: calling one gives a tensor. The public ones are in `variables.py`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypedDict, Unpack

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.program import evaluate
from tvreliab.hints import Expression

# mypy takes the call of a class to give an instance of it, whatever `__new__` returns. With this
# base it at least knows that the result is a tensor, and accepts arithmetic on it.
if TYPE_CHECKING:
    GivesTensor = Tensor
else:
    GivesTensor = object


class DistOptions(TypedDict, total=False):
    """The options of PyMC that an unnamed distribution takes."""

    shape: int | Tensor | Sequence[int | Tensor] | None
    size: int | Tensor | Sequence[int | Tensor] | None


class VariableOptions(DistOptions, total=False):
    """The options of PyMC that a named variable takes."""

    observed: Expression | None
    dims: str | Sequence[str | None] | None
    initval: Expression | None
    transform: Transform | None
    default_transform: Transform | None


_PYMC_OPTIONS = VariableOptions.__optional_keys__


class _PyMCCall(NamedTuple):
    """A PyMC distribution, with the arguments that give it the stated moments."""

    distribution: type[pm.Distribution]
    parameters: Sequence[Tensor]
    options: dict[str, Any]  # PyMC checks them


class ByMoments(GivesTensor):
    """The base of the families. Each sets the first two class variables, and may set the rest."""

    _family: ClassVar[str]  # its key in MOMENT_FORMS
    _distribution: ClassVar[type[pm.Distribution]]
    _needs_positive_mean: ClassVar[bool] = False
    _bound_names: ClassVar[tuple[str, ...]] = ()  # further options, which PyMC does not get

    def __new__(  # type: ignore[misc]  # it gives a tensor, as PyMC's distributions do
        cls,
        name: str,
        mean: Expression | None = None,
        std: Expression | None = None,
        *,
        cov: Expression | None = None,
        **options: Unpack[VariableOptions],
    ) -> Tensor:
        owner = checks.new_name(name, cls.__name__)
        call = cls._pymc_call(owner, mean, std, cov, options)
        return call.distribution(name, *call.parameters, **call.options)

    @classmethod
    def dist(
        cls,
        mean: Expression | None = None,
        std: Expression | None = None,
        *,
        cov: Expression | None = None,
        **options: Unpack[DistOptions],
    ) -> Tensor:
        """The same distribution without a name, for a process or for `tv.Correlated`.

        Parameters
        ----------
        mean, std, cov
            The mean, and either the standard deviation or std / |mean|, as for the named variable.
        **options
            PyMC's `shape` or `size`. `tv.Beta.dist` also takes `lower` and `upper`.

        Returns
        -------
        TensorVariable
            A distribution that belongs to no model.
        """
        call = cls._pymc_call(f"{cls.__name__}.dist", mean, std, cov, options)
        return call.distribution.dist(*call.parameters, **call.options)

    @classmethod
    def _default_std(cls, owner: str, mean: object) -> Tensor | None:
        """The standard deviation if neither it nor `cov` is given, for a family that has one."""
        return None

    @classmethod
    def _bounds(
        cls, owner: str, mean: Tensor, std: Tensor, options: Mapping[str, object]
    ) -> list[Tensor]:
        """The checked values of the `_bound_names`."""
        return []

    @classmethod
    def _pymc_parameters(cls, parameters: list[Tensor]) -> list[Tensor]:
        """What PyMC's class takes, from the parameters of its op."""
        return parameters

    @classmethod
    def _pymc_call(
        cls, owner: str, mean: object, std: object, cov: object, options: Mapping[str, object]
    ) -> _PyMCCall:
        """Check what the user wrote, and convert the moments to the family's parameters."""
        if std is None and cov is None:
            std = cls._default_std(owner, mean)
        pymc_options = cls._pymc_options(owner, options)
        mean = checks.parameter(owner, "mean", mean)
        checks.one_of(owner, required=True, std=std, cov=cov)
        label = "std" if cov is None else "cov"
        scatter = checks.parameter(owner, label, std if cov is None else cov)
        checks.positive(owner, label, scatter, or_zero=True)
        checks.same_shape(owner, {"mean": mean, label: scatter}, options.get("shape"))
        if cls._needs_positive_mean:
            checks.positive(owner, "mean", mean)
        if cov is not None:
            checks.require(owner, "mean", mean, lambda x: x != 0, "non-zero when cov is given")
        std = scatter if cov is None else scatter * pt.abs(mean)
        bounds = cls._bounds(owner, mean, std, options)

        if isinstance(scatter, Constant) and not scatter.data.any():
            # A constant. Most families have no parameters for one, but the normal does.
            return _PyMCCall(pm.Normal, [mean, scatter], pymc_options)
        parameters = list(MOMENT_FORMS[cls._family].parameters(mean, std, *bounds))
        if checks.is_constant(mean, scatter, *bounds):
            parameters = [pt.constant(value) for value in evaluate(parameters)]
        else:
            # Several conversions square the scatter, which would hide a negative one set later.
            parameters[0] = pt.switch(scatter >= 0, parameters[0], np.nan)
        return _PyMCCall(cls._distribution, cls._pymc_parameters(parameters), pymc_options)

    @classmethod
    def _pymc_options(cls, owner: str, options: Mapping[str, object]) -> dict[str, object]:
        """The options to pass on. One such as `sigma` is refused, since PyMC would accept it."""
        for key in options:
            if key not in _PYMC_OPTIONS and key not in cls._bound_names:
                raise ModelError(
                    f"{owner} has no parameter {key!r}: it takes mean, and std or cov. For a "
                    "family's own parameters, use PyMC's class."
                )
        return {key: value for key, value in options.items() if key in _PYMC_OPTIONS}
