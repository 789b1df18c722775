"""The batched programs of one model. Each is built when it is first needed.

`Symbolic` holds the model's expressions for a single point. Here they get a leading batch axis and
their derivatives, and become `Program`s. Unless it says otherwise, a program takes the normal
inputs (those of R first), then the time, then the on/off switches, each with a batch axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from pytensor.scalar.loop import ScalarLoop

from tvreliab.calls.function import Function
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor, computes
from tvreliab.graph.expressions import (
    NO_DERIVATIVE,
    is_boolean,
    vectorized,
    weighted_gradients,
    with_batch,
)
from tvreliab.graph.external import external_calls, externals_in
from tvreliab.graph.functions_of_r import CompiledFunctions
from tvreliab.graph.program import DataValues, Program, with_rows
from tvreliab.graph.symbolic import Symbolic
from tvreliab.graph.uniform_inputs import with_uniforms
from tvreliab.numeric.arrays import Array

if TYPE_CHECKING:
    from tvreliab.graph.swept import SweptPrograms

_MAX_VALUES_PER_STEP = 2**22  # in the widest step of a batch: 32 MB, which bounds the memory
_MAX_HESSIAN_NODES = 400  # beyond it, differencing the gradient beats building a second derivative


class _ValuesProgram(NamedTuple):
    """The program of the variables' values. It takes the `unused_inputs` after the usual ones."""

    ranks: dict[str, int]  # each variable's number of axes, in the order of the outputs
    program: Program
    unused_inputs: list[Tensor]


class Compiled:
    """The programs of one `Symbolic`, and what can be told about the model from its graph."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.layout = symbolic.layout
        self.input_shapes = [u.type.shape for u in symbolic.normals]
        self.margin_shapes = symbolic.shapes
        self.swept: dict[tuple[Variable, ...], SweptPrograms] = {}  # by the `pm.Data` that vary
        self._inputs = [with_batch(variable) for variable in symbolic.inputs]
        self._normal_inputs = self._inputs[: len(self.input_shapes)]
        self._margin_weights = _batched_weights(symbolic.shapes)

    def __getstate__(self) -> tuple[list[Variable], Symbolic]:
        """A worker builds its own programs, so only the graph is sent.

        Its variables are pickled first and parents first, which keeps the recursion shallow.
        """
        nodes = toposort(self.symbolic.translate.variables())
        return [output for node in nodes for output in node.outputs], self.symbolic

    def __setstate__(self, state: tuple[list[Variable], Symbolic]) -> None:
        _, symbolic = state
        Compiled.__init__(self, symbolic)

    def _batched(self, tensors: list[Tensor], inputs: list[Tensor] | None = None) -> list[Tensor]:
        """Expressions for one point, in terms of the batched inputs or of other `inputs`."""
        replacements = dict(zip(self.symbolic.inputs, inputs or self._inputs, strict=True))
        return vectorized(tensors, replacements)

    @cached_property
    def _r_normals(self) -> list[Tensor]:
        """The unbatched normal inputs of the time-invariant variables."""
        return [u for block in self.symbolic.blocks if block.kind == "R" for u in block.inputs]

    # What the graph tells about the model

    @cached_property
    def kinked(self) -> bool:
        """Whether the margins hold a maximum, a switch or the like of random values."""
        return not self.symbolic.translate.choices().isdisjoint(ancestors(self.symbolic.margins))

    @cached_property
    def branched(self) -> "Compiled | None":
        """The same with the branches of its margins as further modes, if there are any."""
        symbolic = self.symbolic.branched() if self.kinked else None
        return None if symbolic is None else Compiled(symbolic)

    @cached_property
    def rows(self) -> int:
        """The most points to evaluate at once: a field inside g can be far wider than u."""
        widest_step = max(self.symbolic.sizes().values(), default=1)
        return max(_MAX_VALUES_PER_STEP // widest_step, 1)

    # External functions

    @cached_property
    def externals(self) -> list[Function]:
        """The external functions that the model uses anywhere, those of the margins first."""
        return list(dict.fromkeys(externals_in(self.symbolic.margins) + self._externals_outside_g))

    @property
    def externals_in_g_alone(self) -> bool:
        """Whether no rate, correlation or likelihood uses an external function."""
        return not self._externals_outside_g

    @property
    def externals_move(self) -> bool:
        """Whether the inputs of an external function in g change along a history."""
        changing_inputs = self.symbolic.inputs[len(self._r_normals) :]
        return not self._feeds_externals.isdisjoint(changing_inputs)

    @property
    def externals_age(self) -> bool:
        """Whether the inputs of an external function in g depend on time itself."""
        return self.symbolic.translate.time in self._feeds_externals

    @cached_property
    def external_inputs(self) -> Program:
        """The external functions' inputs that depend on time and can be known without a call."""
        time = self.symbolic.translate.time
        arguments = [x for node in external_calls(self.symbolic.margins) for x in node.inputs]
        ageing = [
            x
            for x in arguments
            if isinstance(x, Tensor) and not externals_in([x]) and time in ancestors([x])
        ]
        return Program(self._inputs, self._batched(ageing))

    @cached_property
    def _externals_outside_g(self) -> list[Function]:
        symbolic = self.symbolic
        data_terms = [term.value for term in symbolic.terms]
        return externals_in([*symbolic.rates, *self._correlation_parts, *data_terms])

    @cached_property
    def _feeds_externals(self) -> set[Variable]:
        return set(ancestors([node.outputs[0] for node in external_calls(self.symbolic.margins)]))

    # The margins and their derivatives

    @cached_property
    def _margins(self) -> list[Tensor]:
        return self._batched(self.symbolic.margins)

    @cached_property
    def _margin_gradients(self) -> list[Tensor]:
        """The derivatives of the weighted sum of the margins in each normal input, then in time."""
        normals_and_time = self._inputs[: len(self._normal_inputs) + 1]
        return weighted_gradients(self._margins, self._margin_weights, normals_and_time)

    @cached_property
    def margins(self) -> Program:
        return Program(self._inputs, self._margins)

    @cached_property
    def direct(self) -> tuple[Program, Array]:
        """The margins for plain sampling, and (size,): the columns that take Phi(u) and not u."""
        normals = self._normal_inputs
        margins, inputs = with_uniforms(self._margins, normals)
        program = Program([*inputs, *self._inputs[len(normals) :]], margins)
        is_uniform = [new is not old for new, old in zip(inputs, normals, strict=True)]
        return program, _for_each_column(is_uniform, self.input_shapes)

    @cached_property
    def gradient(self) -> Program | None:
        """(*inputs, *a weight for each margin) -> the margins, then d/du and d/dt of their sum.

        It is None if PyTensor cannot differentiate the margins.
        """
        try:
            outputs = [*self._margins, *self._margin_gradients]
            return Program([*self._inputs, *self._margin_weights], outputs)
        except NO_DERIVATIVE:
            return None

    @cached_property
    def hessian_product(self) -> Program | None:
        """(*inputs, *weights, *a direction v in u) -> H v, for the weighted sum's Hessian H.

        H v is the gradient of v . dg/du. It is None where differences must or should stand in.
        """
        if sum(1 for _ in toposort(self._margins)) > _MAX_HESSIAN_NODES:
            return None
        direction = [u.type() for u in self._normal_inputs]
        try:
            by_normals = self._margin_gradients[:-1]
            products = weighted_gradients(by_normals, direction, self._normal_inputs)
        except NO_DERIVATIVE:
            return None
        return Program([*self._inputs, *self._margin_weights, *direction], products)

    @cached_property
    def histories(self) -> Program:
        """The margins, with the two batch axes (paths, times).

        The inputs of R are (paths, 1), so what depends on R alone is computed once a path.
        """
        r_count = len(self._r_normals)
        inputs = [with_batch(u, (None, 1)) for u in self.symbolic.inputs[:r_count]]
        inputs += [with_batch(x, (None, None)) for x in self.symbolic.inputs[r_count:]]
        return Program(inputs, self._batched(self.symbolic.margins, inputs))

    # The processes and the parameters

    @cached_property
    def rates(self) -> Program:
        """The processes' rates, then each switch's release rate, then its chance of being on."""
        return Program(self._inputs, self._batched(self.symbolic.rates))

    @property
    def _correlation_parts(self) -> list[Tensor]:
        return [part for parts in self.symbolic.descriptions for part in parts]

    @cached_property
    def descriptions(self) -> Program:
        """What describes the correlation of each smooth process, one after the other."""
        return Program(self._inputs, self._batched(self._correlation_parts))

    @cached_property
    def checks(self) -> Program:
        """For one point, with no batch axis: whether each of `symbolic.checks` holds."""
        return Program(self.symbolic.inputs, [valid for _, valid in self.symbolic.checks])

    # Functions of R alone

    @cached_property
    def log_likelihood(self) -> CompiledFunctions:
        """The terms of the log likelihood."""
        terms = [(term.name, term.value) for term in self.symbolic.terms if not term.is_inequality]
        return self._functions_of_r(terms, summed=True)

    @cached_property
    def inequalities(self) -> CompiledFunctions:
        """The margins that are known to be positive, such as that of a survived proof load."""
        terms = [(term.name, term.value) for term in self.symbolic.terms if term.is_inequality]
        return self._functions_of_r(terms)

    @cached_property
    def constants(self) -> CompiledFunctions:
        """The R-variables, and the deterministics that follow from them alone."""
        symbolic = self.symbolic
        available = {symbolic.translate.time, *self._r_normals}
        named = {}
        for variable in (*(block.variable for block in symbolic.blocks), *symbolic.deterministics):
            try:
                value = symbolic.translate(variable)
            except ModelError:
                continue  # an unsupported variable does no harm where it is not used
            is_time_invariant = symbolic.translate.sources(variable) == {"R"}
            if is_time_invariant and available.issuperset(explicit_graph_inputs([value])):
                named[str(variable.name)] = value
        return self._functions_of_r(list(named.items()))

    def _functions_of_r(
        self, named: list[tuple[str, Tensor]], summed: bool = False
    ) -> CompiledFunctions:
        """Compile some translated expressions, whose only inputs are the normals of R.

        With `summed`, an expression is added up if it depends on scalar variables alone. Its
        elements then all depend on the same columns, so nothing is gained by keeping them apart.
        """
        normals = self._r_normals
        input_shapes = self.input_shapes[: len(normals)]
        tensors = [tensor for _, tensor in named]
        shapes = [np.shape(value) for value in self.symbolic.translate.at_median(tensors)]
        values_per_point = sum(map(prod, shapes))
        columns_used = []
        for index, tensor in enumerate(tensors):
            parents = set(ancestors([tensor]))
            columns_used.append(_for_each_column([u in parents for u in normals], input_shapes))
            if summed and all(u.ndim == 0 for u in normals if u in parents):
                tensors[index] = tensor.sum()
                shapes[index] = ()
        inputs = self._inputs[: len(normals)]
        values = self._batched(tensors)
        return CompiledFunctions(
            names=[name for name, _ in named],
            shapes=shapes,
            reach=columns_used,
            input_shapes=input_shapes,
            work=values_per_point,
            values=Program(inputs, values),
            gradient=_LazyGradient(inputs, values, shapes),
        )

    # The variables' values

    @cached_property
    def _values_program(self) -> _ValuesProgram:
        """It also covers the variables that g does not use, which have no columns in u."""
        symbolic = self.symbolic
        named = {}
        for variable in (*(block.variable for block in symbolic.blocks), *symbolic.unused):
            try:
                named[str(variable.name)] = symbolic.translate(variable)
            except ModelError:
                continue  # an unsupported variable does no harm where it is not used
        used = set(symbolic.blocks)
        unused = [block for block in symbolic.translate.blocks.values() if block not in used]
        unused_inputs = [x for block in unused for x in (*block.inputs, *block.switches)]
        program = Program([*self._inputs, *unused_inputs], self._batched(list(named.values())))
        ranks = {name: value.ndim for name, value in named.items()}
        return _ValuesProgram(ranks, program, unused_inputs)

    def values(self, data: DataValues) -> Callable[[list[Array]], dict[str, Array]]:
        """A function from a batch of inputs to each variable's values (N, ...), by name.

        A variable that g does not use sits at its median, and is switched on if it is a load.
        """
        ranks, program, unused_inputs = self._values_program
        run = program.bind(data)
        medians = [
            np.ones(x.type.shape, bool) if is_boolean(x) else np.zeros(x.type.shape, x.dtype)
            for x in unused_inputs
        ]

        def values_by_name(inputs: list[Array]) -> dict[str, Array]:
            row_count = len(inputs[-1])
            return {
                name: with_rows(value, row_count, rank)
                for (name, rank), value in zip(ranks.items(), run(*inputs, *medians), strict=True)
            }

        return values_by_name


@dataclass
class _LazyGradient:
    """When first called, it builds the program of the gradient of a weighted sum of `values`.

    It is a class because a cached closure could not be sent to a worker.
    """

    inputs: list[Tensor]
    values: list[Tensor]
    shapes: list[tuple[int, ...]]

    def __call__(self) -> Program | None:
        return self._program

    @cached_property
    def _program(self) -> Program | None:
        weights = _batched_weights(self.shapes)
        try:
            gradients = weighted_gradients(self.values, weights, self.inputs)
        except NO_DERIVATIVE:
            return None
        # A scalar loop, as in the derivative of a gamma CDF, would run in Python.
        if any(computes(variable, ScalarLoop) for variable in ancestors(gradients)):
            return None
        return Program([*self.inputs, *weights], gradients)


def _batched_weights(shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    return [pt.tensor(shape=(None, *shape), dtype="float64") for shape in shapes]


def _for_each_column(flags: list[bool], input_shapes: Sequence[tuple[int, ...]]) -> Array:
    """A flag for each normal input, repeated for each of its columns in u."""
    return np.repeat(np.array(flags, dtype=bool), [prod(shape) for shape in input_shapes])
