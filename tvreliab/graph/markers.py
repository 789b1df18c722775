"""Nodes that give a part of the graph its meaning: time, a process, a limit state.

To PyMC each marker is the identity on its first input. Being part of the graph, markers survive
`pm.do`, `model.copy()` and pickling, which a side table on the model would not.
"""

from typing import Any, ClassVar

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.scalar.basic import Identity, Minimum

from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float

AMPLITUDE = "_amplitude"  # ends the name of the PyMC variable under a process
STANDARD = "_standard"  # ends the name of the standard normal under a derived variable


class Marker(OpFromGraph):
    @classmethod
    def mark(cls, *inputs: Any) -> Tensor:
        # A process keeps its random variable as it is, to be recognised by.
        tensors = [
            x if i == 1 and issubclass(cls, Process) else as_float(x) for i, x in enumerate(inputs)
        ]
        dummies = [x.type() for x in tensors]
        return cls(dummies, [dummies[0].copy()], inline=True, on_unused_input="ignore")(*tensors)


class Time(Marker):
    """(0,): the model's time."""


class Snapshot(Marker):
    """(value, time): something that varies in time, held at one time."""


class LimitState(Marker):
    """(g,)."""


class Marginal(Marker):
    """(value, standard normal, family, *parameters): one of a group of correlated variables."""


class Process(Marker):
    """(value, random variable, rate, ...): something that is redrawn or moves in time.

    One that is `switched` on and off goes on with (release, on_fraction). Any further inputs
    describe a smooth process's correlation.
    """

    kind: ClassVar[str] = "S"
    motion: ClassVar[Any] = "poisson"
    form: ClassVar[Any] = "plain"
    switched: ClassVar[bool] = False


class Sequence(Process):
    """Redrawn every 1 / rate."""

    kind, motion = "Q", "regular"


class Borges(Process):
    """A load that is redrawn every 1 / rate."""

    motion = "regular"


class IntermittentBorges(Borges):
    """One that is present at each redraw with the probability `on_fraction`."""

    switched = True


class Wave(Process):
    """Redrawn at Poisson times."""


class IntermittentWave(Process):
    """A wave whose pulses also end, at the rate `release`."""

    switched = True


class Pulses(Process):
    """The sum of the first N elements of a vector. `on_fraction[k]` is P(N > k)."""

    motion, switched = "pulses", True


class Smooth(Process):
    """A function of a Gaussian process whose derivative has the standard deviation `rate`."""

    motion = "smooth"


class KernelSmooth(Smooth):
    """(..., correlation): the last is a function of the lag, which is written as the time."""

    form = "kernel"


class VectorSmooth(Smooth):
    """(..., covariance, derivative covariance, cross covariance); `rate` is a typical one."""

    form = "vector"


def unnamed(variable: Tensor) -> Tensor:
    """What lies under the copies that `pm.Deterministic` makes."""
    while variable.owner and (
        isinstance(variable.owner.op, ViewOp)
        or isinstance(getattr(variable.owner.op, "scalar_op", None), Identity)
    ):
        variable = variable.owner.inputs[0]
    return variable


def is_marked(variable: Tensor, kind: type[Marker]) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def members(g: Tensor) -> list[Tensor]:
    """The expressions whose minimum `g` is."""
    found, stack = [], [g]
    while stack:
        part = stack.pop()
        inner = unnamed(part)
        if is_marked(inner, LimitState) and part is g:
            stack.append(inner.owner.inputs[0])
        elif inner.owner and isinstance(getattr(inner.owner.op, "scalar_op", None), Minimum):
            stack.extend(reversed(inner.owner.inputs))
        else:
            found.append(part)
    return found
