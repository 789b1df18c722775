"""Rewrite a model's graph in terms of standard normal inputs, time and on/off switches.

Each random variable becomes its quantile of a standard normal u, given its parents:

    x = F^-1(Phi(u) | parents).

That is the Rosenblatt map, so hierarchical models need nothing special. The marker of time becomes
an input, a process becomes its value at one instant, and every other operation is copied.

`tv.at` lets one expression be read at several times. What gets translated is therefore a variable
in a *context*: the time at which it is held, or `LIVE` outside every `tv.at`. A random variable has
the same u in all its contexts, and so keeps its quantile for life.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from tvreliab.errors import ModelError
from tvreliab.graph import compat
from tvreliab.graph import markers as mk
from tvreliab.graph.blocks import LIVE, Block, Context, refuse_too_many_values
from tvreliab.graph.branches import is_choice
from tvreliab.graph.compat import Tensor, op_of
from tvreliab.graph.draws import CompositeDraw, Draws, MultivariateNormalDraw, ScalarDraw
from tvreliab.graph.expressions import dtype_of, is_boolean
from tvreliab.graph.perturbations import Perturbation, marginal_parameters, perturbed_parameters
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import is_random
from tvreliab.graph.special import as_float
from tvreliab.graph.widening import is_narrow_subgraph
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array

Key: TypeAlias = tuple[Tensor, Context]  # a variable of the model, and the time at which it is read

_SYMMETRY_TOLERANCE = 1e-6  # of a covariance, relative to its largest element; room for float32
_MOST_TERMS_IN_A_SUM = 8  # in one node: a long sum is then a seventh as deep, and no node is wide


class Check(NamedTuple):
    """A condition that holds where the parameters of the variable `name` are valid."""

    name: str
    is_valid: Tensor


class Translator:
    """Call it with an expression of the model, to get that in terms of u, time and the switches.

    It translates on demand, so its attributes cover just what the expressions so far have needed.

    Parameters
    ----------
    fixed
        Variables to replace by these values.
    perturbed
        Whether to add a `Perturbation` to each mean and standard deviation, for sensitivities.
    spiked
        Whether each pulse is to end at once, for which every wave needs a switch.

    Attributes
    ----------
    time
        The input that stands for the model's time.
    blocks
        The block of each of the model's random variables, in the order in which they were met.
    shown
        For each free random variable, the variable that the user knows it as.
    checks
        The conditions on the variables' parameters.
    perturbations
        The perturbations, by labels such as "strength.mean" and "strength.std".
    shaping
        The expressions whose values have set the shape of a variable.
    """

    def __init__(
        self,
        model: Model,
        fixed: Mapping[Tensor, Tensor],
        perturbed: bool = False,
        spiked: bool = False,
    ) -> None:
        self._fixed = fixed
        self._perturbed = perturbed
        self._spiked = spiked
        self._draws = Draws(model)
        self._marginal_parameters = marginal_parameters(
            self._draws.shown.values() if perturbed else []
        )
        self._translated: dict[Key, Tensor] = {}
        self._sources: dict[Key, frozenset[str]] = {}
        self._normals: dict[Tensor, Tensor] = {}  # the u of each draw
        self._normal_count = 0  # of all their elements
        self.time = pt.dscalar("t")
        self.blocks: dict[Tensor, Block] = {}
        self.shown = self._draws.shown
        self.checks: list[Check] = []
        self.perturbations: dict[str, Perturbation] = {}
        self.shaping: list[Tensor] = []

    def __call__(self, variable: Tensor) -> Tensor:
        # Depth first, with a stack: a sum of thousands of terms is too deep for recursion.
        stack: list[Key] = [(variable, LIVE)]
        while stack:
            key = stack[-1]
            if key in self._translated:
                stack.pop()
                continue
            needs = self._needs(*key)
            waiting = [need for need in needs if need not in self._translated]
            if waiting:
                stack.extend(reversed(waiting))
                continue
            self._sources[key] = frozenset().union(*(self._sources[need] for need in needs))
            self._translated[key] = self._build(key, [self._translated[need] for need in needs])
        return self._translated[variable, LIVE]

    # What can be asked of the translations so far

    def sources(self, variable: Tensor) -> frozenset[str]:
        """Which of "t", "R", "Q" and "S" a variable depends on. It must have been translated."""
        return self._sources[variable, LIVE]

    def variables(self) -> list[Tensor]:
        """Every variable that is held here: those of the model, and their translations."""
        originals = (variable for variable, _ in self._translated)
        return [*self.shown.values(), *originals, *self._translated.values()]

    def choices(self) -> set[Tensor]:
        """The translations of the maxima, switches and the like that random values decide.

        Only those that the user wrote count, and not those inside the formula of a quantile.
        """
        choices = set()
        for (original, context), translation in self._translated.items():
            if not is_choice(translation):
                continue
            if is_choice(original) or compat.is_if_else(op_of(original)):
                is_switch = translation.owner.op == pt.switch  # its condition alone decides
                deciding = original.owner.inputs[0] if is_switch else original
                if self._sources[deciding, context] - {"t"}:
                    choices.add(translation)
        return choices

    def draws_of(self, variable: Tensor) -> list[tuple[str, list[Tensor]]]:
        """The family and the translated parameters of each draw that `variable` is made of.

        A truncated draw gives the family under it. A multivariate normal gives its means and
        standard deviations.
        """
        draws = []
        for rv in self._normals:
            if self._draws.named[rv] is variable and (rv, LIVE) in self._translated:
                _size, *originals = self._draws[rv].inputs
                parameters = [self._translated[original, LIVE] for original in originals]
                if compat.is_multivariate_normal(rv):
                    mean, covariance = parameters
                    parameters = [mean, pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))]
                truncated = compat.truncated_parts(rv)
                draws.append((compat.family_key(truncated.base if truncated else rv), parameters))
        return draws

    def at_median(
        self, tensors: Sequence[Tensor], scatter: float = 0.0, time: float = 0.0
    ) -> list[Array]:
        """The values of translated expressions at `time`, with u = 0 and every load on.

        With a `scatter`, each element of u is plus or minus that. The signs are mixed, but fixed.
        """
        normals = list(self._normals.values())
        switches = [switch for block in self.blocks.values() for switch in block.switches]
        u = [np.zeros(normal.type.shape) for normal in normals]
        if scatter:
            for seed, values in enumerate(u, start=1):
                values += scatter * np.random.default_rng(seed).choice([-1, 1], values.shape)
        all_on = [np.array(True) for _ in switches]
        run = Program([self.time, *normals, *switches], tensors).bind()
        return run(np.array(time, dtype=float), *u, *all_on)

    # One step of the translation

    def _needs(self, variable: Tensor, context: Context) -> list[Key]:
        """What must be translated before `variable` can be. `_build` gets those, in this order."""
        node = variable.owner
        if isinstance(variable.type, RandomType):
            raise ModelError(
                "The model draws random numbers inside a scan or a custom op, which has no map "
                "to normal space. Build it from named PyMC variables instead."
            )
        if node is None or variable in self._fixed:
            return []
        if variable in self._marginal_parameters:  # its perturbed value depends on all of them
            return [(x, context) for x in self._marginal_parameters[variable].parameters]
        if isinstance(node.op, mk.Snapshot):
            value, time = node.inputs
            # As a number, a time is the same context in each `tv.at` that has it.
            held_at = float(time.data) if isinstance(time, Constant) else time
            return [(value, held_at), (time, LIVE)]
        if isinstance(node.op, mk.Time):
            return [(context, LIVE)] if isinstance(context, Tensor) else []
        if isinstance(node.op, mk.Process):
            return [(node.op.kind.value_when_on(mk.declaration_of(node)), context)]
        if isinstance(node.op, mk.Marker):
            return [(node.inputs[0], context)]
        if isinstance(node.op, Shape) and node.inputs[0] not in self._draws.named:
            return [(self._draws.shape_stand_in(node.inputs[0]), context)]
        inputs = self._draws[variable].inputs if is_random(node) else node.inputs
        return [(x, context) for x in inputs]

    def _build(self, key: Key, inputs: list[Tensor]) -> Tensor:
        """The translation of a variable, from the translations of what it `_needs`."""
        variable, context = key
        node = variable.owner
        if node is None or variable in self._fixed:
            return self._fixed.get(variable, variable)
        if variable in self._marginal_parameters:
            name, family, _, position = self._marginal_parameters[variable]
            return self._perturb(name, family, inputs, shape=())[position]
        if isinstance(node.op, mk.Time):
            if context is LIVE:
                self._sources[key] = frozenset({"t"})
                return self.time
            return inputs[0] if isinstance(context, Tensor) else as_float(context)
        if isinstance(node.op, mk.Process):
            return self._process(key, inputs[0])
        if isinstance(node.op, mk.Marker | ViewOp):  # a batched ViewOp would be a Python loop
            return inputs[0]
        if is_random(node):
            return self._random_variable(key, inputs)
        return _operation(variable, inputs)

    def _block(self, rv: Tensor) -> Block:
        named = self._draws.named[rv]
        if named not in self.blocks:
            shown = self._draws.shown_as(rv)
            self.blocks[named] = Block(str(shown.name), shown)
        return self.blocks[named]

    def _process(self, key: Key, value_when_on: Tensor) -> Tensor:
        """A process at an instant. Held by `tv.at`, it is just a variable with its distribution."""
        variable, context = key
        declared = mk.declaration_of(variable.owner)
        if not is_random(declared.amplitude.owner):  # `pm.do` has fixed the amplitude
            raise ModelError(f"Fix the process itself with pm.do, not {declared.amplitude.name!r}.")
        block = self._block(declared.amplitude)
        block.contexts.add(context)
        if len(block.contexts) > 1 or (declared.intermittent and context is not LIVE):
            raise ModelError(
                f"tv.at cannot hold the process {block.name!r} here: it is intermittent, or is "
                "also used at another time. Ask failure_probability(model, at=...) instead; or, "
                "for data, use tv.observe_pulses or survived=."
            )
        if context is not LIVE:
            return value_when_on
        block.marker = variable.owner
        self._sources[key] |= {block.kind}
        switch_count = declared.kind.count_switches(declared, self._spiked)
        block.switches = [pt.scalar(dtype="bool") for _ in range(switch_count)]
        return declared.kind.switched_value(value_when_on, block.switches)

    # Random variables

    def _random_variable(self, key: Key, inputs: list[Tensor]) -> Tensor:
        rv, context = key
        block = self._block(rv)
        sources_of_parameters = self._sources[key]
        if not mk.is_marked(mk.unnamed(block.variable), mk.Process):
            if sources_of_parameters & {"Q", "S"}:
                raise ModelError(
                    f"{block.name!r} is drawn once for the whole life, but its parameters depend "
                    "on a process. Declare it with tv.ErgodicSequence or tv.RectangularWave if it "
                    "is redrawn, or else write it as an expression of a separate variable."
                )
            block.contexts.add(context)
        draw = self._draws[rv]
        if isinstance(draw, CompositeDraw):
            return inputs[0]
        self._sources[key] |= {"R"}  # the marker of a process adds its own class to this
        size, *parameters = inputs
        if isinstance(draw, MultivariateNormalDraw):
            return self._multivariate_normal(rv, size, *parameters)
        has_random_parameters = bool(sources_of_parameters - {"t"})
        return self._quantile(rv, draw, size, parameters, has_random_parameters)

    def _quantile(
        self,
        rv: Tensor,
        draw: ScalarDraw,
        size: Tensor,
        parameters: list[Tensor],
        has_random_parameters: bool,
    ) -> Tensor:
        """F^-1(Phi(u) | parameters).

        Parameters that are not random are checked before an analysis. Random ones may be invalid in
        some samples only, so there the value becomes NaN.
        """
        name = self._block(rv).name
        u = self._normal(rv, size, parameters)
        is_valid = draw.transform.valid(*parameters)
        if self._perturbed and self._is_as_declared(rv, draw):
            parameters = self._perturb(name, compat.family_key(rv), parameters, u.type.shape)
        value = draw.transform.quantile(u, *parameters)
        self.checks.append(Check(name, pt.all(is_valid & ~pt.isnan(value))))
        return pt.switch(is_valid, value, np.nan) if has_random_parameters else value

    def _multivariate_normal(
        self, rv: Tensor, size: Tensor, mean: Tensor, covariance: Tensor
    ) -> Tensor:
        """mean + cholesky(covariance) u. The factor is NaN for a matrix that has none."""
        u = self._normal(rv, size, [mean, covariance[..., 0]])
        root = pt.linalg.cholesky(covariance)
        asymmetry = pt.abs(covariance - covariance.mT).max() / pt.abs(covariance).max()
        is_valid = ~pt.isnan(root).any() & (asymmetry < _SYMMETRY_TOLERANCE)
        self.checks.append(Check(self._block(rv).name, is_valid))
        return mean + (root @ u[..., None])[..., 0]

    def _normal(self, rv: Tensor, size: Tensor, parameters: list[Tensor]) -> Tensor:
        """The input u of a draw. Its shape is that of `size` and the `parameters` together."""
        if rv not in self._normals:
            shape = rv.type.shape
            if None in shape:
                shape = self._present_shape(rv, size, parameters)
            self._normal_count += prod(shape)
            refuse_too_many_values(self._normal_count)
            self._normals[rv] = pt.tensor(dtype="float64", shape=shape)
            self._block(rv).inputs.append(self._normals[rv])
        return self._normals[rv]

    def _present_shape(self, rv: Tensor, size: Tensor, parameters: list[Tensor]) -> tuple[int, ...]:
        """The shape of a draw whose type leaves that open, as where a `pm.Data` sets it."""
        self.shaping.append(size)
        lengths, *values = self.at_median([size, *parameters])
        support_axes = [1] * rv.owner.op.ndim_supp
        try:
            return np.broadcast_shapes((*map(int, lengths), *support_axes), *map(np.shape, values))
        except ValueError:
            name = self._draws.shown_as(rv).name
            raise ModelError(f"The shapes of {name!r} and of its parameters do not fit.") from None

    # Perturbations, for sensitivities

    def _is_as_declared(self, rv: Tensor, draw: ScalarDraw) -> bool:
        """Whether the mean and std of the draw's family are those of a variable of the user's."""
        is_named = rv is self._draws.named[rv]
        return is_named and not draw.is_restricted and not str(rv.name).endswith(mk.STANDARD)

    def _perturb(
        self, name: str, family: str, parameters: list[Tensor], shape: tuple[int, ...]
    ) -> list[Tensor]:
        return perturbed_parameters(
            name, family, parameters, shape, self.perturbations, self.at_median
        )


def _operation(variable: Tensor, inputs: list[Tensor]) -> Tensor:
    """The ordinary operation that computes `variable`, on the translations of its inputs."""
    node = variable.owner
    if compat.is_if_else(node.op):  # a batch needs both branches anyway
        return pt.switch(*compat.if_else_arguments(variable, inputs))
    if compat.is_parameter_check(node.op):
        # One invalid sample must not stop a batch. PyMC's own samplers read a logp in this way too.
        log_density, *conditions = inputs
        is_valid = pt.all([pt.all(condition) for condition in conditions])
        return pt.switch(is_valid, log_density, -np.inf)
    if node.op == pt.add and _is_short_sum(inputs[0]):
        # Python's sum() nests its terms, too deeply for PyTensor's recursive gradient.
        return pt.add(*inputs[0].owner.inputs, *inputs[1:])
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return variable
    return _with_inputs(node, inputs)[node.outputs.index(variable)]


def _with_inputs(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """The outputs of a copy of `node` that has these inputs."""
    if not isinstance(node.op, Elemwise):
        # A translated variable is float64, and an op that was built for float32 may refuse that.
        # The cast only changes the label: a `Program` keeps all the digits.
        inputs = [
            new.astype("float32") if dtype_of(old) == "float32" else new
            for new, old in zip(inputs, node.inputs, strict=True)
        ]
    copy = node.clone_with_new_inputs(inputs, strict=False)
    if is_narrow_subgraph(copy):
        return compat.inlined(copy)
    return cast(list[Tensor], copy.outputs)  # PyTensor annotates them with the base class


def _is_short_sum(tensor: Tensor) -> bool:
    """A sum of conditions does not count: to PyTensor it is their "or"."""
    is_sum = op_of(tensor) == pt.add and not is_boolean(tensor)
    return is_sum and len(tensor.owner.inputs) < _MOST_TERMS_IN_A_SUM
