"""The types of the arguments that several public functions share, for editors and type checkers.

They describe what a caller may pass. `checks/options.py` checks the values when the program runs.
"""

from collections.abc import Mapping, Sequence, Set
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar, Union

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor.variable import TensorVariable

if TYPE_CHECKING:
    from distributed import Client

Model: TypeAlias = pm.Model


class PyMCModel(Protocol):
    """A `pm.Model`, as an argument of a public function.

    PyMC does not declare its types, so a user's type checker would take anything for a `pm.Model`.
    """

    def register_data_var(self, data: Any, dims: Any = ...) -> Any: ...


# A parameter of a declaration: a number, an array, or an expression of the model's variables.
Expression: TypeAlias = TensorVariable | ArrayLike

# The end T of a period that begins with service, or its two ends (t1, t2).
Period: TypeAlias = float | np.number[Any] | Sequence[float] | NDArray[np.number[Any]]

# None asks for a fresh seed, which the result then reports.
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | None

# A limit state or a variable of the model: its name, or the variable itself.
Name: TypeAlias = str | TensorVariable
Names: TypeAlias = Name | Sequence[Name] | Set[Name]

# Values by `Name`. The type of the keys is left open, since a type checker takes no dict[str, ...]
# for a mapping whose keys may be variables too.
_Value = TypeVar("_Value")
Named: TypeAlias = Mapping[Any, _Value]

# The range (low, high) of each `pm.Data` of a design. The ends of a vector's range may be arrays.
Design: TypeAlias = Named[Sequence[ArrayLike] | NDArray[np.number[Any]]]

# The methods of `failure_probability`.
Method: TypeAlias = Literal[
    "auto",
    "form",
    "sorm",
    "importance",
    "subset",
    "monte-carlo",
    "path-sampling",
    "outcrossing",
    "laplace",
    "nested-form",
    "upper-bound",
    "asymptotic",
    "hasofer-lind",
    "max-mean-rate",
    "max-local-rate",
    "rackwitz-fiessler",
    "turkstra",
]

# How the outcrossing formula solves the problem that is left when the R-variables are fixed.
Inner: TypeAlias = Literal["auto", "form", "sorm"]

# Where the work is done. Dask is optional, so its client is named in a string.
Workers: TypeAlias = Union[Executor, "Client"]


class SampledPosterior(Protocol):
    """What `pm.sample` returns: an `InferenceData` with ArviZ 0, and a `DataTree` after that.

    Both have a `posterior`, but a type checker sees only their `groups`.
    """

    @property
    def groups(self) -> Any: ...


# "prior" leaves the model's data out.
Posterior: TypeAlias = Literal["prior"] | SampledPosterior


class SciPyDistribution(Protocol):
    """A continuous distribution of `scipy.stats` with its parameters, such as `gamma(25)`."""

    def logpdf(self, x: Any, /) -> Any: ...

    def logsf(self, x: Any, /) -> Any: ...


class NoFurtherOptions(TypedDict):
    """The type of `**unknown`, which is there only to refuse a misspelt option with a hint.

    Since it has no keys, a type checker refuses such an option too.
    """
