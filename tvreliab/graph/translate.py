"""Rewrite a model's graph in terms of standard normal inputs, time and on/off switches.

Each random variable becomes its quantile of a standard normal, given its parents: the Rosenblatt
map. Hierarchical models therefore need nothing special.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Cast
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.branches import is_choice
from tvreliab.graph.compat import Tensor, inlined
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import family_of, is_random, quantile_transform_of, size_of
from tvreliab.graph.restrictions import parts_of, restricted
from tvreliab.graph.special import as_float
from tvreliab.graph.widening import is_narrow_subgraph
from tvreliab.numeric.arrays import Array
from tvreliab.processes.base import Declaration

MAX_VARIABLES = 5000
LIVE = None  # the context outside every `tv.at`

Key = tuple[Tensor, Any]  # a variable of the model, and the time at which it is held


@dataclass(eq=False)
class Block:
    """A named variable or process, with the standard normal inputs that are its own."""

    name: str
    variable: Tensor
    inputs: list[Tensor] = field(default_factory=list)
    marker: Any = None  # the node of a process that moves in time
    switches: list[Tensor] = field(default_factory=list)
    contexts: set[Any] = field(default_factory=set)

    @property
    def kind(self) -> str:
        return "R" if self.marker is None else self.declared.kind.variable_class

    @property
    def declared(self) -> Declaration:
        return mk.declaration_of(self.marker)


class Translator:
    """Translates on demand, so `blocks` holds just what the translated expressions need.

    `fixed` replaces variables by values. With `nudged`, each mean and standard deviation gets a
    shared zero added to it, listed in `nudges`, to take sensitivities by. With `spiked`, every
    wave gets a switch.
    """

    def __init__(
        self, model: Any, fixed: Mapping[Tensor, Tensor], nudged: bool = False, spiked: bool = False
    ) -> None:
        self.time = pt.dscalar("t")
        self.blocks: dict[Tensor, Block] = {}
        self.checks: list[tuple[str, Tensor]] = []  # (name, whether its parameters are valid)
        self.nudges: dict[str, tuple[Tensor, Array]] = {}  # label -> (zero, a typical size)
        self.shaping: list[Tensor] = []  # expressions whose value sets a variable's shape
        self._fixed, self._nudged, self._spiked = fixed, nudged, spiked
        self._done: dict[Key, Tensor] = {}
        self._sources: dict[Key, frozenset[str]] = {}
        self._plans: dict[Any, tuple[list[Tensor], Any]] = {}
        self._normals: dict[Tensor, Tensor] = {}
        self._stand_ins: dict[Tensor, Tensor] = {}
        self._count = 0
        self._transforms = model.rvs_to_transforms
        self._restricted: set[Tensor] = set()  # the variables whose law a transform has changed
        self._owner = {rv: rv for rv in (*model.free_RVs, *model.observed_RVs)}
        self.shown = {rv: rv for rv in model.free_RVs}  # the named variable that each stands for
        for variable in reversed(model.deterministics):
            inner = mk.unnamed(variable)
            if mk.is_marked(inner, mk.Process) or mk.is_marked(inner, mk.Marginal):
                self.shown[_uncast(inner.owner.inputs[1])] = variable

    def __call__(self, variable: Tensor) -> Tensor:
        stack: list[Key] = [(variable, LIVE)]
        while stack:  # a loop, as a sum of thousands of terms is too deep for recursion
            key = stack[-1]
            needs = [] if key in self._done else self._needs(*key)
            waiting = [need for need in needs if need not in self._done]
            if waiting:
                stack.extend(reversed(waiting))
                continue
            stack.pop()
            if key not in self._done:
                self._sources[key] = frozenset().union(*(self._sources[need] for need in needs))
                self._done[key] = self._build(key, [self._done[need] for need in needs])
        return self._done[variable, LIVE]

    def variables(self) -> list[Tensor]:
        """The model's own, and their translations."""
        return [*self.shown.values(), *(own for own, _ in self._done), *self._done.values()]

    def choices(self) -> set[Tensor]:
        """The model's own maxima, switches and the like of random values, translated."""
        found = set()
        for (own, context), new in self._done.items():
            if is_choice(new) and (is_choice(own) or type(own.owner.op).__name__ == "IfElse"):
                deciding = own.owner.inputs[0] if new.owner.op == pt.switch else own
                if self._sources[deciding, context] - {"t"}:
                    found.add(new)
        return found

    def sources(self, variable: Tensor) -> frozenset[str]:
        """Which of "t", "R", "Q" and "S" a translated variable depends on."""
        return self._sources[variable, LIVE]

    def draws_of(self, variable: Tensor) -> list[tuple[str, list[Tensor]]]:
        """The family and translated parameters of each draw that a translated variable owns.

        A multivariate normal gives its means and standard deviations.
        """
        draws = []
        for rv in self._normals:
            if self._owner[rv] is variable and (rv, LIVE) in self._done:
                parameters = [self._done[p, LIVE] for p in self._plans[rv][0][1:]]
                if family_of(rv) == "MvNormal":
                    parameters[1] = pt.sqrt(pt.diagonal(parameters[1], axis1=-2, axis2=-1))
                plain = getattr(rv.owner.op, "base_rv_op", rv.owner.op)  # under a pm.Truncated
                draws.append((plain.name, parameters))
        return draws

    def at_median(
        self, tensors: list[Tensor], scatter: float = 0.0, time: float = 0.0
    ) -> list[Array]:
        """Translated expressions at `time` with every wave on, and each u at ±`scatter`."""
        switches = [switch for block in self.blocks.values() for switch in block.switches]
        inputs = [self.time, *self._normals.values(), *switches]
        values = [np.full(v.type.shape, v.dtype == "bool", v.dtype) for v in inputs]
        values[0] += time
        for k in range(1, len(self._normals) + 1) if scatter else ():
            values[k] += scatter * np.random.default_rng(k).choice([-1, 1], values[k].shape)
        return Program(inputs, tensors).bind()(*values)

    def _needs(self, variable: Tensor, context: Any) -> list[Key]:
        node = variable.owner
        if isinstance(variable.type, RandomType):
            raise ModelError(
                "The model draws random numbers inside a scan or a custom op, which has no map "
                "to normal space. Build it from named PyMC variables instead."
            )
        if node is None or variable in self._fixed:
            return []
        if isinstance(node.op, mk.Snapshot):
            value, time = node.inputs
            held = float(time.data) if isinstance(time, Constant) else time
            return [(value, held), (time, LIVE)]
        if isinstance(node.op, mk.Time):
            return [(context, LIVE)] if isinstance(context, pt.TensorVariable) else []
        if isinstance(node.op, mk.Marginal) and self._nudged:
            self._nudge_marginals(context)
        if isinstance(node.op, mk.Process):
            return [(node.op.kind.value_when_on(mk.declaration_of(node)), context)]
        if isinstance(node.op, mk.Marker):
            return [(node.inputs[0], context)]
        if isinstance(node.op, Shape) and node.inputs[0] not in self._owner:
            return [(self._stand_in(node.inputs[0]), context)]
        inputs = self._plan(variable)[0] if is_random(node) else node.inputs
        return [(v, context) for v in inputs]

    def _stand_in(self, variable: Tensor) -> Tensor:
        """Something of the same shape that draws nothing: a mixture measures its components."""
        if variable not in self._stand_ins:
            found = quantile_transform_of(variable) if is_random(variable.owner) else None
            size = None if found is None else size_of(variable)
            parts = [] if size is None else [pt.zeros(size)]
            self._stand_ins[variable] = pt.add(0.0, *parts, *found[1]) if found else variable
        return self._stand_ins[variable]

    def _plan(self, rv: Tensor) -> tuple[list[Tensor], Any]:
        """What a random variable is made from, and its law if it is a scalar family."""
        if rv not in self._plans:
            if rv not in self._owner:
                raise ModelError(
                    f"The model uses a {family_of(rv)} variable"
                    + (f" {rv.name!r} of another model." if rv.name else " made by .dist().")
                    + " Declare it, with a name, inside this model's `with` block."
                )
            node, found = rv.owner, quantile_transform_of(rv)
            mapped = parts_of(rv, self._transforms.get(rv)).mapped
            if found is not None and mapped.restricts:
                found = restricted(*found, mapped)
                self._restricted.add(rv)
            plan: tuple[list[Tensor], Any] | None = None
            if found is not None or family_of(rv) == "MvNormal":
                law, parameters = found or (None, list(map(as_float, node.op.dist_params(node))))
                size = size_of(rv)
                plan = [as_float([]) if size is None else size, *parameters], law
            elif (
                isinstance(node.op, SymbolicRandomVariable)
                and "Mixture" not in family_of(rv)
                and (rv.dtype.startswith("float") or family_of(rv) == "DiracDelta")
            ):
                plan = [self._adopt(rv)], "composite"
            if plan is None:
                raise ModelError(
                    f"{self._name(rv)!r} uses the {family_of(rv)} distribution, which has no map "
                    "to normal space here. Use continuous scalar families with a CDF, MvNormal or "
                    "tv.Correlated; for a discrete variable, analyse each of its values."
                )
            self._plans[rv] = plan
        return self._plans[rv]

    def _adopt(self, rv: Tensor) -> Tensor:
        """The expression that defines `rv`; the unnamed variables in it become its own."""
        expression = inlined(rv.owner)[rv.index]
        stack, seen = [expression], set()
        while stack:
            v = stack.pop()
            if v.owner and v not in seen and v not in self._owner:
                seen.add(v)
                if is_random(v.owner):
                    self._owner[v] = self._owner[rv]
                stack.extend(v.owner.inputs)
        return expression

    def _name(self, rv: Tensor) -> str:
        owner = self._owner[rv]
        return str(self.shown.get(owner, owner).name)

    def _block(self, rv: Tensor) -> Block:
        owner = self._owner[rv]
        if owner not in self.blocks:
            self.blocks[owner] = Block(self._name(rv), self.shown.get(owner, owner))
        return self.blocks[owner]

    def _build(self, key: Key, inputs: list[Tensor]) -> Tensor:
        variable, context = key
        node = variable.owner
        if node is None or variable in self._fixed:
            return self._fixed.get(variable, variable)
        if isinstance(node.op, mk.Time):
            if context is LIVE:
                self._sources[key] = frozenset("t")
                return self.time
            return inputs[0] if inputs else as_float(context)
        if isinstance(node.op, mk.Process):
            return self._process(key, inputs[0])
        if isinstance(node.op, mk.Marker | ViewOp):  # a batched ViewOp would be a Python loop
            return inputs[0]
        if is_random(node):
            return self._random(key, inputs)
        if type(node.op).__name__ == "IfElse":  # a batch needs both branches anyway
            return pt.switch(inputs[0], *inputs[1 + variable.index :: len(node.outputs)])
        if isinstance(node.op, CheckAndRaise) and hasattr(node.op, "can_be_replaced_by_ninf"):
            valid = pt.all([pt.all(condition) for condition in inputs[1:]])
            return pt.switch(valid, inputs[0], -np.inf)  # as PyMC's own samplers read a logp
        if node.op == pt.add and _is_short_sum(inputs[0]):
            # Python's sum() nests its terms, too deeply for PyTensor's recursive gradient.
            return pt.add(*inputs[0].owner.inputs, *inputs[1:])
        if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
            return variable
        return _applied_to(node, inputs)[variable.index]

    def _process(self, key: Key, value: Tensor) -> Tensor:
        node, context = key[0].owner, key[1]
        if not is_random(node.inputs[1].owner):  # `pm.do` has fixed the amplitude
            raise ModelError(f"Fix the process itself with pm.do, not {node.inputs[1].name!r}.")
        block = self._block(node.inputs[1])
        block.contexts.add(context)
        declared = mk.declaration_of(node)
        if len(block.contexts) > 1 or (declared.intermittent and context is not LIVE):
            raise ModelError(
                f"tv.at cannot hold the process {block.name!r} here: it is intermittent, or is "
                "also used at another time. Ask failure_probability(model, at=...) instead; or, "
                "for data, use tv.observe_pulses or survived=."
            )
        if context is not LIVE:
            return value
        block.marker = node
        self._sources[key] |= {block.kind}
        count = declared.kind.count_switches(declared, self._spiked)
        block.switches = [pt.scalar(dtype="bool") for _ in range(count)]
        return declared.kind.switched_value(value, block.switches)

    def _random(self, key: Key, inputs: list[Tensor]) -> Tensor:
        rv, block = key[0], self._block(key[0])
        law = self._plans[rv][1]
        drawn_once = not mk.is_marked(mk.unnamed(block.variable), mk.Process)
        if drawn_once and self._sources[key] & {"Q", "S"}:
            raise ModelError(
                f"{block.name!r} is drawn once for the whole life, but its parameters depend on "
                "a process. Declare it with tv.ErgodicSequence or tv.RectangularWave if it is "
                "redrawn, or else write it as an expression of a separate variable."
            )
        if drawn_once:
            block.contexts.add(key[1])
        if law == "composite":
            return inputs[0]
        size, *parameters = inputs
        u = self._normal(rv, size, parameters if law else [parameters[0], parameters[1][..., 0]])
        random_parameters = bool(self._sources[key] - {"t"})
        self._sources[key] |= {"R"}
        if law is None:
            root = pt.linalg.cholesky(parameters[1])
            skew = pt.abs(parameters[1] - parameters[1].mT).max() / pt.abs(parameters[1]).max()
            self.checks.append((block.name, ~pt.isnan(root).any() & (skew < 1e-6)))
            return parameters[0] + (root @ u[..., None])[..., 0]
        valid = law.valid(*parameters)
        as_declared = rv is self._owner[rv] and rv not in self._restricted
        if self._nudged and as_declared and not rv.name.endswith(mk.STANDARD):
            parameters = self._nudge(block.name, rv.owner.op.name, parameters, u.type.shape)
        value = law.quantile(u, *parameters)
        self.checks.append((block.name, pt.all(valid & ~pt.isnan(value))))
        return pt.switch(valid, value, np.nan) if random_parameters else value

    def _normal(self, rv: Tensor, size: Tensor, parameters: list[Tensor]) -> Tensor:
        if rv not in self._normals:
            shape = rv.type.shape
            if None in shape:
                self.shaping.append(size)
                sizes, *values = self.at_median([size, *parameters])
                batch = (*map(int, sizes), *(1,) * rv.owner.op.ndim_supp)
                try:
                    shape = np.broadcast_shapes(batch, *(np.shape(v) for v in values))
                except ValueError:
                    fault = f"The shapes of {self._name(rv)!r} and of its parameters do not fit."
                    raise ModelError(fault) from None
            self._count += int(np.prod(shape))
            refuse_past_limit(self._count)
            self._normals[rv] = pt.tensor(dtype="float64", shape=shape)
            self._block(rv).inputs.append(self._normals[rv])
        return self._normals[rv]

    def _nudge(self, name: str, family: Any, parameters: list[Tensor], shape: Any) -> list[Tensor]:
        if family not in MOMENT_FORMS:
            return parameters
        form = MOMENT_FORMS[family]
        mean, std, *bounds = form.moments(*parameters)
        if f"{name}.mean" not in self.nudges:
            size = self.at_median([std])[0]
            for moment in ("mean", "std"):
                zero = pytensor.shared(np.zeros(shape), shape=shape)
                self.nudges[f"{name}.{moment}"] = zero, size
        moved = mean + self.nudges[f"{name}.mean"][0], std + self.nudges[f"{name}.std"][0]
        return list(form.parameters(*moved, *bounds))

    def _nudge_marginals(self, context: Any) -> None:
        """Stand nudged parameters in for a correlated variable's own, for its whole group."""
        for variable in self.shown.values():
            inner = mk.unnamed(variable)
            if mk.is_marked(inner, mk.Marginal) and f"{variable.name}.mean" not in self.nudges:
                _, _, code, *own = inner.owner.inputs
                if code.data >= 0:
                    family = list(MOMENT_FORMS)[int(code.data)]
                    plain = [self(p.owner.inputs[0]) for p in own]
                    moved = self._nudge(variable.name, family, plain, ())
                    for p, value in zip(own, moved, strict=True):
                        self._done[p, context] = value
                        self._sources[p, context] = self.sources(p.owner.inputs[0])


def _applied_to(node: Any, inputs: list[Tensor]) -> list[Tensor]:
    """The outputs of the node's operation on the translations of its inputs."""
    if not isinstance(node.op, Elemwise):
        # A translated variable is float64, and an op that was built for float32 may refuse that.
        # The cast only changes the label: a `Program` keeps all the digits.
        inputs = [
            new.astype("float32") if getattr(old, "dtype", None) == "float32" else new
            for new, old in zip(inputs, node.inputs, strict=True)
        ]
    copy = node.clone_with_new_inputs(inputs, strict=False)
    return inlined(copy) if is_narrow_subgraph(copy) else list(copy.outputs)


def _uncast(tensor: Tensor) -> Tensor:
    """The float32 variable that a marker took in as a float64, or else `tensor` itself."""
    scalar_op = getattr(tensor.owner and tensor.owner.op, "scalar_op", None)
    return tensor.owner.inputs[0] if isinstance(scalar_op, Cast) else tensor


def _is_short_sum(tensor: Tensor) -> bool:
    """A sum of conditions does not count: to PyTensor it is their "or"."""
    is_sum = tensor.owner and tensor.owner.op == pt.add and tensor.dtype != "bool"
    return bool(is_sum and len(tensor.owner.inputs) < 8)


def refuse_past_limit(count: int) -> None:
    if count > MAX_VARIABLES:
        raise ModelError(
            f"The limit state depends on more than {MAX_VARIABLES:,} random values, which is the "
            "limit. Fix the unimportant ones, or reduce a random field to its leading modes."
        )


def processes(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if block.marker is not None]
