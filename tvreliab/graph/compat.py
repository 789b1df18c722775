"""Everything that relies on a private or unstable part of PyMC or PyTensor.

That covers their underscore names, the classes that move between releases, the order of an op's
inputs, and whatever differs between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6). Each function here
has a test in tests/graph/test_compat.py, so after an upgrade that file shows what has changed, and
this one is the only one to mend.

Some of PyTensor's words are used throughout `graph/`. A *variable* is a symbolic value. An *op* is
an operation, such as a sum. A *node* (`Apply`) is one use of an op: it has `inputs` and `outputs`,
and it is the `owner` of its outputs. Constants, `pm.Data` and the inputs of a graph have no owner.
"""

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import scipy.special
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import FlatRV, HalfFlatRV, InterpolatedRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, SymbolicRandomVariable
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logcdf
from pymc.logprob.transforms import ChainedTransform, IntervalTransform, Transform
from pymc.logprob.utils import CheckParameterValue, local_remove_check_parameter
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node, graph_replace
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.basic import ARange, Nonzero
from pytensor.tensor.extra_ops import Repeat, Unique
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.variable import TensorVariable

from tvreliab.numeric.arrays import Array

Tensor: TypeAlias = TensorVariable

_OpClass = TypeVar("_OpClass", bound=type[Op])
_FamilyClass = TypeVar("_FamilyClass", bound=type[SymbolicRandomVariable])
_Item = TypeVar("_Item")


# Defining ops and distributions


class DifferentiableOp(Op):
    """An op with one output, which gives its reverse-mode derivative as `backward`."""

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        """The vector-Jacobian product: from d cost / d `output`, d cost / d each input."""
        raise NotImplementedError

    if TYPE_CHECKING:  # `Op.__call__` cannot know that there is one output, and that it is a tensor

        def __call__(self, *inputs: object, **options: object) -> Tensor: ...


def _vector_jacobian_product(
    op: DifferentiableOp,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
) -> list[Tensor]:
    return op.backward(list(inputs), outputs[0], cotangents[0])


# PyTensor 2 calls this method `L_op`, and PyTensor 3 calls it `pullback`.
setattr(
    DifferentiableOp, "pullback" if hasattr(Op, "pullback") else "L_op", _vector_jacobian_product
)


def takes_batch_axes(op_class: _OpClass) -> _OpClass:
    """Declare that an op handles leading batch axes itself, so that PyTensor does not loop it."""

    @_vectorize_node.register(op_class)
    def batched(op: Op, node: Apply, *inputs: Variable) -> Apply:
        return op.make_node(*inputs)

    return op_class


def printed_as(name: str) -> Callable[[_FamilyClass], _FamilyClass]:
    """Give a distribution's op the name under which PyMC prints it, as text and in LaTeX."""

    def decorate(op_class: _FamilyClass) -> _FamilyClass:
        op_class._print_name = (name, f"\\operatorname{{{name}}}")
        return op_class

    return decorate


def set_default_transform(op_class: type[Op], make_transform: Callable[[], Transform]) -> None:
    """Tell `pm.sample` which transform keeps a distribution's variables inside their support."""
    _default_transform.register(op_class, lambda op, rv: make_transform())


# Telling what a node computes


def op_of(variable: Variable) -> Op | None:
    """The op that computes `variable`, or None for an input, a constant or a `pm.Data`."""
    return None if variable.owner is None else variable.owner.op


def scalar_operation(op: Op | None) -> ScalarOp | None:
    """What an elementwise op or a reduction does to single numbers. For any other op, None.

    The result is an instance of a class in `pytensor.scalar`: `Add` for both a + b and a.sum().
    """
    return getattr(op, "scalar_op", None)


def computes(variable: Variable, *operations: type[ScalarOp]) -> bool:
    """Whether `variable` is the result of one of these operations, elementwise or along an axis."""
    return isinstance(scalar_operation(op_of(variable)), operations)


def unbatched(op: Op) -> Op:
    """The op that a `Blockwise` repeats over its batch axes, or else `op` itself."""
    return getattr(op, "core_op", op)


def function_name(operation: ScalarOp) -> str:
    """A name by which to print a scalar operation, such as "exp"."""
    return type(operation).__name__.lower()


def numpy_function(operation: ScalarOp, input_count: int) -> Callable[..., Array] | None:
    """The NumPy or SciPy function that PyTensor gives as the equal of a scalar operation."""
    specification = getattr(operation, "nfunc_spec", None)
    if not specification:
        return None
    path, its_input_count, _ = specification
    if its_input_count != input_count:
        return None
    module = scipy.special if path.startswith("scipy.special.") else np
    return getattr(module, path.rpartition(".")[2], None)


def library_of(op: Op) -> str:
    """The top-level package that defines the op's class, such as "pymc"."""
    return type(op).__module__.partition(".")[0]


def is_built_in(op: Op) -> bool:
    """Whether an op is one of PyTensor's array operations or assertions, with no user's code."""
    return type(op).__module__.startswith(("pytensor.tensor", "pytensor.raise_op"))


def is_parameter_check(op: Op | None) -> bool:
    """Whether an op is PyMC's check of a density's parameters. Its inputs are (value, *tests)."""
    return isinstance(op, CheckParameterValue)


# PyTensor 3 has moved this class, and warns about its old place.
_IF_ELSE: type[Op] = import_module(
    "pytensor.conditional.op" if find_spec("pytensor.conditional") else "pytensor.ifelse"
).IfElse


def is_if_else(op: Op | None) -> bool:
    """Whether an op is the lazy `pytensor.ifelse`, as opposed to the elementwise `switch`."""
    return isinstance(op, _IF_ELSE)


def if_else_arguments(output: Variable, inputs: Sequence[_Item]) -> tuple[_Item, _Item, _Item]:
    """(condition, value if true, value if false) for one `output` of an `ifelse`.

    `inputs` are those of its node, or stand for them one by one.
    """
    condition, *values = inputs
    if_true, if_false = values[output.index :: len(output.owner.outputs)]
    return condition, if_true, if_false


def _subtensor_classes(*names: str) -> tuple[type[Op], ...]:
    """PyTensor 2 has a further class for a single vector of indices, whose name ends in 1."""
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


_ADVANCED_READS = _subtensor_classes("AdvancedSubtensor", "AdvancedSubtensor1")
_ADVANCED_WRITES = _subtensor_classes("AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def is_indexed_write(op: Op | None) -> bool:
    """Whether an op sets x[index], or adds to it. Its inputs are (x, values, *indices)."""
    return isinstance(op, (subtensor.IncSubtensor, *_ADVANCED_WRITES))


def is_indexing(op: Op | None) -> bool:
    """Whether an op reads or writes x[index]. Its first input is x."""
    return isinstance(op, (subtensor.Subtensor, *_ADVANCED_READS)) or is_indexed_write(op)


def single_indices(node: Apply) -> list[Tensor] | None:
    """The i, j, ... of a node that reads x[i, j, ...] with no slices. For any other node, None."""
    if not isinstance(node.op, subtensor.Subtensor):
        return None
    indices = cast(list[Tensor], node.inputs[1:])
    has_slices = any(isinstance(entry, slice) for entry in node.op.idx_list)
    return None if has_slices or len(node.op.idx_list) != len(indices) else indices


def size_setting_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values, and not only their shapes, may decide the shape of the result."""
    if isinstance(node.op, Nonzero | ARange | Unique):
        return list(node.inputs)
    if isinstance(node.op, (*_ADVANCED_READS, *_ADVANCED_WRITES)):
        kinds: tuple[str, ...] = ("bool",)  # an array of integers selects as many as it has
    elif isinstance(node.op, Repeat) or is_indexing(node.op):
        kinds = ("bool", "int", "uint")
    else:
        return []
    # A symbolic slice has no dtype, and counts as integers.
    return [x for x in node.inputs[1:] if getattr(x, "dtype", "int").startswith(kinds)]


def inlined(node: Apply) -> list[Tensor]:
    """The outputs of an `OpFromGraph` node, written out in terms of the node's inputs."""
    op = cast(OpFromGraph, node.op)
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 freezes the inner graph
        return list(op.fgraph.bind(node.inputs))
    arguments = dict(zip(op.inner_inputs, node.inputs, strict=True))
    return cast(list[Tensor], list(graph_replace(op.inner_outputs, arguments, strict=False)))


def scan_body(op: Op) -> list[Apply]:
    """The nodes that a `pytensor.scan` runs at each step. Any other op has none."""
    op = unbatched(op)
    return list(toposort(op.inner_outputs)) if isinstance(op, Scan) else []


# Reading a random variable


class Bounded(NamedTuple):
    """A truncated or censored variable: the distribution before that, and the bounds."""

    base: Tensor
    lower: Tensor
    upper: Tensor


class Mixture(NamedTuple):
    """The parts of a mixture. A single component stands for several along its last axis."""

    weights: Tensor
    components: list[Tensor]


def family_name(rv: Variable) -> str:
    """The distribution's name for a message, such as "Gumbel". No logic should depend on it."""
    return type(rv.owner.op).__name__.removesuffix("RV")


def family_key(rv: Variable) -> str:
    """The name of the variable's op, such as "gumbel", or "" if it has none.

    The tables of quantiles and of moments have these keys.
    """
    return getattr(rv.owner.op, "name", None) or ""


def parameters_of(rv: Variable) -> list[Tensor]:
    """The parameters of a distribution, in its op's order: the inputs but for the size and rng."""
    return list(rv.owner.op.dist_params(rv.owner))


def explicit_size(rv: Variable) -> Tensor | None:
    """The `size` input of a plain distribution, or None if its parameters set its shape."""
    size = rv.owner.op.size_param(rv.owner)
    if isinstance(size, Constant) and size.data is None:
        return None
    return size


def truncated_parts(rv: Variable) -> Bounded | None:
    """The parts of a `pm.Truncated`, or None. Its node holds only the base's inputs."""
    op = op_of(rv)
    if not isinstance(op, TruncatedRV):
        return None
    *base_inputs, lower, upper = rv.owner.inputs
    base = op.base_rv_op.make_node(*base_inputs).outputs[-1]
    return Bounded(cast(Tensor, base), lower, upper)


def censored_parts(rv: Variable) -> Bounded | None:
    """The parts of a `pm.Censored`, or None."""
    return Bounded(*rv.owner.inputs) if isinstance(op_of(rv), CensoredRV) else None


def mixture_parts(rv: Variable) -> Mixture | None:
    """The parts of a `pm.Mixture`, or None."""
    if not isinstance(op_of(rv), MixtureRV):
        return None
    _rng, weights, *components = rv.owner.inputs
    return Mixture(weights, components)


def interpolated_density(rv: Variable) -> tuple[Tensor, Tensor] | None:
    """The points of a `pm.Interpolated` and its density at them, or None."""
    if not isinstance(op_of(rv), InterpolatedRV):
        return None
    points, density, _cdf = parameters_of(rv)
    return points, density


def is_custom(rv: Variable) -> bool:
    """Whether it is a `pm.CustomDist`, of either kind: with `dist=`, or with functions."""
    return isinstance(op_of(rv), CustomDistRV | CustomSymbolicDistRV)


def is_multivariate_normal(rv: Variable) -> bool:
    """Whether it is a `pm.MvNormal`. Its parameters are (mean, covariance), however declared."""
    return isinstance(op_of(rv), MvNormalRV)


def is_point_mass(rv: Variable) -> bool:
    return isinstance(op_of(rv), DiracDeltaRV)


def is_improper(rv: Variable) -> bool:
    """Whether it is a `pm.Flat` or a `pm.HalfFlat`, which have a log-CDF but no quantiles."""
    return isinstance(op_of(rv), FlatRV | HalfFlatRV)


def log_cdf(rv: Variable, x: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The log-CDF at `x` of the family of `rv`, with other `parameters` than those of `rv`.

    PyMC's checks of the parameters are taken out, since one bad row must not stop a whole batch.
    A family without a log-CDF raises NotImplementedError.
    """
    rng, size = rv.owner.inputs[:2]
    formula = _logcdf(rv.owner.op, x, rng, size, *parameters)
    remove_checks = out2in(local_remove_check_parameter)
    unchecked = rewrite_graph(formula, include=(), clone=False, custom_rewrite=remove_checks)
    return cast(Tensor, unchecked)


# Reading PyMC's transforms


def default_transform(rv: Tensor) -> Transform | None:
    """The transform that PyMC gives a variable of this distribution unless told otherwise."""
    if mixture_parts(rv) is None:
        return _default_transform(rv.owner.op, rv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC warns where a mixture has none
        return _default_transform(rv.owner.op, rv)


def interval_bounds(
    transform: IntervalTransform, rv: Variable
) -> tuple[Variable | float | None, Variable | float | None]:
    """The lower and upper bound that an interval transform sets for `rv`. None is no bound."""
    return transform.args_fn(*rv.owner.inputs)


def has_same_bounds_rule(transform: IntervalTransform, default: IntervalTransform) -> bool:
    """Whether both find their bounds by the same code. PyMC makes a new closure each time."""
    return getattr(transform.args_fn, "__code__", None) is default.args_fn.__code__


def transform_steps(transform: Transform) -> list[Transform]:
    """The parts of a chain of transforms, from the sampler's side to the variable's."""
    if not isinstance(transform, ChainedTransform):
        return [transform]
    return [step for part in reversed(transform.transform_list) for step in transform_steps(part)]
