"""The batched programs of one model. Each is built when it is first needed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort

from tvreliab.calls.function import Function
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor, in_order
from tvreliab.graph.direct import with_uniforms
from tvreliab.graph.external import External, externals_in
from tvreliab.graph.likelihood import Table
from tvreliab.graph.program import Program
from tvreliab.graph.symbolic import Symbolic
from tvreliab.numeric.arrays import Array

# PyTensor fails in many ways where it cannot build a derivative. Differences then stand in.
NO_DERIVATIVE = Exception
_VALUES = 2**22  # in the widest step of a batch
_LARGE = 400  # nodes, beyond which differencing the gradient beats building a second derivative


def with_batch(tensor: Tensor, batch: tuple[int | None, ...] = (None,)) -> Tensor:
    return pt.tensor(dtype=tensor.dtype, shape=(*batch, *tensor.type.shape))


def _gradients(terms: list[Tensor], factors: list[Tensor], inputs: list[Tensor]) -> list[Tensor]:
    total = pt.add(0.0, *((a * b).sum() for a, b in zip(terms, factors, strict=True)))
    return list(pt.grad(total, inputs, disconnected_inputs="ignore"))


@dataclass
class _Gradient:
    """Builds the program of a weighted sum's gradient when it is first called."""

    inputs: list[Tensor]
    values: list[Tensor]
    shapes: list[tuple[int, ...]]

    @cached_property
    def _program(self) -> Program | None:
        weights = [pt.tensor(shape=(None, *shape), dtype="float64") for shape in self.shapes]
        try:
            slopes = _gradients(self.values, weights, self.inputs)
        except NO_DERIVATIVE:
            return None
        # A scalar loop, as in the derivative of a gamma CDF, would run in Python.
        kinds = {type(getattr(n.op, "scalar_op", None)).__name__ for n in toposort(slopes)}
        looped = any("Loop" in kind for kind in kinds)
        return None if looped else Program([*self.inputs, *weights], slopes)

    def __call__(self) -> Program | None:
        return self._program


class Compiled:
    """Every program takes the normal inputs, time and the switches, each with a batch axis."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.layout = symbolic.layout
        self.input_shapes = [u.type.shape for u in symbolic.normals]
        self.margin_shapes = symbolic.shapes
        self._inputs = [with_batch(v) for v in symbolic.inputs]
        self._weights = [pt.tensor(shape=(None, *s), dtype="float64") for s in symbolic.shapes]
        self.swept: dict[tuple[Tensor, ...], Any] = {}  # programs over these `pm.Data` too

    def __getstate__(self) -> tuple[list[Tensor], Symbolic]:
        """A worker builds its own programs."""
        return in_order(self.symbolic.translate.variables()), self.symbolic

    def __setstate__(self, state: tuple[list[Tensor], Symbolic]) -> None:
        Compiled.__init__(self, state[1])

    @cached_property
    def kinked(self) -> bool:
        return not self.symbolic.translate.choices().isdisjoint(ancestors(self.symbolic.margins))

    @cached_property
    def branched(self) -> "Compiled | None":
        symbolic = self.symbolic.branched() if self.kinked else None
        return None if symbolic is None else Compiled(symbolic)

    @cached_property
    def rows(self) -> int:
        """The most points to evaluate at once: a field inside g can be far wider than u."""
        return max(_VALUES // max(self.symbolic.sizes().values(), default=1), 1)

    @cached_property
    def _elsewhere(self) -> list[Function]:
        own = self.symbolic
        described = (part for parts in own.descriptions for part in parts)
        return externals_in([*own.rates, *described, *(term.value for term in own.terms)])

    @cached_property
    def externals(self) -> list[Function]:
        return list(dict.fromkeys(externals_in(self.symbolic.margins) + self._elsewhere))

    @property
    def externals_in_g_alone(self) -> bool:
        return not self._elsewhere

    @cached_property
    def _above_externals(self) -> set[Tensor]:
        nodes = (n for n in toposort(self.symbolic.margins) if isinstance(n.op, External))
        return set(ancestors([node.outputs[0] for node in nodes]))

    @property
    def externals_move(self) -> bool:
        """Whether the inputs of one change along a history."""
        return not self._above_externals.isdisjoint(
            self.symbolic.inputs[len(self._fixed_normals) :]
        )

    @property
    def externals_age(self) -> bool:
        """Whether the inputs of one depend on time itself."""
        return self.symbolic.inputs[len(self.input_shapes)] in self._above_externals

    @cached_property
    def external_inputs(self) -> Program:
        """Those that can be known without a call."""
        nodes = (n for n in toposort(self.symbolic.margins) if isinstance(n.op, External))
        free = [x for node in nodes for x in node.inputs if not externals_in([x])]
        time = self.symbolic.translate.time
        return Program(self._inputs, self._batched([x for x in free if time in ancestors([x])]))

    def _batched(self, tensors: list[Tensor], inputs: list[Tensor] | None = None) -> list[Tensor]:
        pairs = dict(zip(self.symbolic.inputs, inputs or self._inputs, strict=True))
        return list(vectorize_graph(tensors, pairs))

    @cached_property
    def _margins(self) -> list[Tensor]:
        return self._batched(self.symbolic.margins)

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return _gradients(self._margins, self._weights, self._inputs[: len(self.input_shapes) + 1])

    @cached_property
    def margins(self) -> Program:
        return Program(self._inputs, self._margins)

    @cached_property
    def direct(self) -> tuple[Program, Array]:
        """The margins, and (size,): the columns for which they take Phi(u) in place of u."""
        normals = self._inputs[: len(self.input_shapes)]
        margins, inputs = with_uniforms(self._margins, normals)
        sizes = [int(np.prod(shape)) for shape in self.input_shapes]
        uniform = np.array([new is not old for new, old in zip(inputs, normals, strict=True)], bool)
        return Program([*inputs, *self._inputs[len(normals) :]], margins), np.repeat(uniform, sizes)

    @cached_property
    def gradient(self) -> Program | None:
        """(..., a weight for each margin) -> the margins, then d/du and d/dt of their sum."""
        try:
            return Program([*self._inputs, *self._weights], [*self._margins, *self._slopes])
        except NO_DERIVATIVE:
            return None

    @cached_property
    def hessian_product(self) -> Program | None:
        """(..., the weights, a direction in u) -> the Hessian times that direction."""
        if sum(1 for _ in toposort(self._margins)) > _LARGE:
            return None
        normals = self._inputs[: len(self.input_shapes)]
        direction = [u.type() for u in normals]
        try:
            products = _gradients(self._slopes[:-1], direction, normals)
        except NO_DERIVATIVE:
            return None
        return Program([*self._inputs, *self._weights, *direction], products)

    @cached_property
    def rates(self) -> Program:
        return Program(self._inputs, self._batched(self.symbolic.rates))

    @cached_property
    def descriptions(self) -> Program:
        """What describes the correlation of each smooth process, one after the other."""
        parts = [part for own in self.symbolic.descriptions for part in own]
        return Program(self._inputs, self._batched(parts))

    @cached_property
    def histories(self) -> Program:
        """The margins over (paths, times). What depends on R alone is computed once a path."""
        inputs = [
            with_batch(v, (None, 1) if i < len(self._fixed_normals) else (None, None))
            for i, v in enumerate(self.symbolic.inputs)
        ]
        return Program(inputs, self._batched(self.symbolic.margins, inputs))

    @cached_property
    def checks(self) -> Program:
        """For one point: whether each of `symbolic.checks` holds."""
        return Program(self.symbolic.inputs, [valid for _, valid in self.symbolic.checks])

    @cached_property
    def _fixed_normals(self) -> list[Tensor]:
        return [u for block in self.symbolic.blocks if block.kind == "R" for u in block.inputs]

    def _reach(self, tensor: Tensor) -> Array:
        """(r_size,): the columns that a translated expression rests on."""
        above, normals = set(ancestors([tensor])), self._fixed_normals
        sizes = [int(np.prod(u.type.shape)) for u in normals]
        return np.repeat(np.array([u in above for u in normals], dtype=bool), sizes)

    def _table(self, named: list[tuple[str, Tensor]], summed: bool = False) -> Table:
        """`summed` adds up the elements of a tensor where they all rest on the same columns."""
        normals, tensors = self._fixed_normals, [tensor for _, tensor in named]
        shapes = [np.shape(x) for x in self.symbolic.translate.at_median(tensors)]
        work = sum(int(np.prod(shape)) for shape in shapes)
        for i, tensor in enumerate(tensors if summed else []):
            if not any(u.ndim for u in set(ancestors([tensor])) & set(normals)):
                tensors[i], shapes[i] = tensor.sum(), ()
        inputs, values = self._inputs[: len(normals)], self._batched(tensors)

        return Table(
            [name for name, _ in named],
            shapes,
            [self._reach(tensor) for tensor in tensors],
            self.input_shapes[: len(normals)],
            work,
            Program(inputs, values),
            _Gradient(inputs, values, shapes),
        )

    @cached_property
    def log_likelihood(self) -> Table:
        terms = self.symbolic.terms
        return self._table([(t.name, t.value) for t in terms if not t.wall], summed=True)

    @cached_property
    def inequalities(self) -> Table:
        return self._table([(t.name, t.value) for t in self.symbolic.terms if t.wall])

    @cached_property
    def constants(self) -> Table:
        """The R-variables, and the deterministics that follow from them alone."""
        symbolic, named = self.symbolic, {}
        known = {symbolic.translate.time, *self._fixed_normals}
        for variable in (*(block.variable for block in symbolic.blocks), *symbolic.deterministics):
            try:
                value = symbolic.translate(variable)
            except ModelError:
                continue
            roots = set(explicit_graph_inputs([value]))
            if symbolic.translate.sources(variable) == {"R"} and roots <= known:
                named[variable.name] = value
        return self._table(list(named.items()))

    @cached_property
    def _named(self) -> tuple[dict[str, int], Program, list[Tensor]]:
        """The variables' own values. Those that g does not use sit at their medians."""
        symbolic, values = self.symbolic, {}
        for variable in (*(block.variable for block in symbolic.blocks), *symbolic.unused):
            try:
                values[variable.name] = symbolic.translate(variable)
            except ModelError:
                continue  # an unsupported variable does no harm where it is not used
        others = [b for b in symbolic.translate.blocks.values() if b not in set(symbolic.blocks)]
        idle = [v for b in others for v in (*b.inputs, *b.switches)]
        program = Program([*self._inputs, *idle], self._batched(list(values.values())))
        return {name: value.ndim for name, value in values.items()}, program, idle

    def values(self, data: Mapping[Any, Array]) -> Callable[[list[Array]], dict[str, Array]]:
        ranks, program, idle = self._named
        run = program.bind(data)
        medians = [np.full(v.type.shape, v.dtype == "bool", v.dtype) for v in idle]

        def named(inputs: list[Array]) -> dict[str, Array]:
            count = len(inputs[-1])
            return {
                name: np.broadcast_to(x, (count, *np.shape(x)[np.ndim(x) - rank :]))
                for (name, rank), x in zip(ranks.items(), run(*inputs, *medians), strict=True)
            }

        return named
