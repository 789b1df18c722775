"""A model's limit states in normal space, still symbolic and for a single point.

`Symbolic` has a `Translator` go through everything that an analysis will evaluate: the margins, the
processes' parameters and the data. The variables that it meets on the way become the columns of u.
`compiled.py` then gives these expressions a batch axis and their derivatives.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from math import prod
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.blocks import (
    Block,
    in_order_of_class,
    place_processes,
    place_variables,
    process_blocks,
    refuse_too_many_values,
)
from tvreliab.graph.branches import branches
from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import replaced
from tvreliab.graph.external import external_calls
from tvreliab.graph.layout import Layout, Mode, Variable
from tvreliab.graph.recognise import is_random
from tvreliab.graph.restrictions import restriction_terms
from tvreliab.graph.special import as_float
from tvreliab.graph.terms import Term, observations
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import Translator
from tvreliab.hints import Model
from tvreliab.processes.base import RATE, TIMING

# The search for design points goes through every on/off combination, and through every mode. These
# limits bound its time and its memory.
MAX_INTERMITTENT = 14
MAX_COMBINATIONS = 2**MAX_INTERMITTENT
MAX_MODES = 5000
_MAX_MODES_WITH_BRANCHES = 4 * MAX_MODES  # even the largest system then has room for some branches


class Symbolic:
    """The translated `targets`, with the processes and the data that bear on them.

    Parameters
    ----------
    targets
        Expressions of the model by name, usually its limit states.
    fixed, perturbed, spiked
        As for a `Translator`.
    split
        Whether a target that is a minimum is split into its members, as modes of a series system.
    terms
        The model's data. Their variables get columns of u too, whether or not a target uses them.
    columns_of
        Another translation of the same targets, whose order of the columns this one must have. A
        perturbed translation can meet the variables in another order.

    Attributes
    ----------
    inputs
        What all the expressions depend on: the `normals` in the order of u, the time, the switches.
    margins, shapes
        The targets or their members, and the shape of each.
    rates
        Each process's rate, then each switch's release rate, then each one's chance of being on.
    descriptions
        For each process, the further parameters that only its kind reads.
    terms
        The translated data, followed by the evidence that the variables' transforms imply.
    checks
        The conditions on the variables' parameters.
    blocks, unused
        The variables that have columns in u, in that order, and the model's other variables.
    layout
        All that the numerical code may know of this.
    translate, deterministics
        The translator and the model's deterministics, for values that are asked for later.
    """

    def __init__(
        self,
        model: Model,
        targets: Mapping[str, Tensor],
        fixed: Mapping[Tensor, Tensor],
        *,
        split: bool = True,
        perturbed: bool = False,
        spiked: bool = False,
        terms: Sequence[Term] = (),
        columns_of: "Symbolic | None" = None,
    ) -> None:
        in_use = [*targets.values(), *(term.value for term in terms)]
        _refuse_large_variables(in_use)
        _refuse_observed_variables(model, targets)
        self.deterministics: list[Tensor] = list(model.deterministics)
        self.translate = Translator(model, {**observations(model), **fixed}, perturbed, spiked)

        # The order of these three steps sets the order of the columns within each class.
        members = {name: mk.members(g) if split else [g] for name, g in targets.items()}
        all_members = [member for of_target in members.values() for member in of_target]
        self.margins = [as_float(self.translate(member)) for member in all_members]
        process_parameters = self._translate_process_parameters()
        all_terms = [*terms, *restriction_terms(model, in_use, fixed)]
        self.terms = [self._translate_term(term) for term in all_terms]

        self.blocks: list[Block] = in_order_of_class(self.translate.blocks.values())
        if columns_of is not None:
            position = {block.variable: k for k, block in enumerate(columns_of.blocks)}
            self.blocks.sort(key=lambda block: position[block.variable])
        processes = process_blocks(self.blocks)
        _refuse_many_combinations(processes)
        self.normals = [u for block in self.blocks for u in block.inputs]
        switches = [switch for block in processes for switch in block.switches]
        self.inputs = [*self.normals, self.translate.time, *switches]
        self.rates = self._rates(processes, spiked)
        self.descriptions = [
            list(map(self.translate, block.declared.further_parameters.values()))
            for block in processes
        ]
        self.checks = list(self.translate.checks)
        self.shapes = self._shapes(self.margins)
        if split:
            _refuse_many_modes(self.shapes)

        used = {block.variable for block in self.blocks} | set(fixed)
        shown = [self.translate.shown[rv] for rv in model.free_RVs]
        self.unused = [variable for variable in shown if variable not in used]
        variables = place_variables(self.blocks)
        self.layout = Layout(
            variables=tuple(variables.values()),
            processes=place_processes(variables),
            modes=_modes(members, self.shapes),
            unused=tuple(str(variable.name) for variable in self.unused),
            g_sources=self._sources(all_members),
            rate_sources=self._sources(process_parameters),
            rate_columns=_columns_used_by(self.rates, variables),
            axis=axis_of(model),
        )

    def _translate_process_parameters(self) -> list[Tensor]:
        """Translate and check them all. Give back those in which "t" means the time, and no lag.

        A rate can bring in further variables, and further sequences with rates of their own. So
        this goes on until no new process turns up.
        """
        on_the_clock: list[Tensor] = []
        done: set[Block] = set()
        while True:
            processes = process_blocks(self.translate.blocks.values())
            waiting = [block for block in processes if block not in done]
            if not waiting:
                return on_the_clock
            for block in waiting:
                kind = block.declared.kind
                for name, parameter in block.declared.parameters.items():
                    self.translate(parameter)
                    kind.check_dependence(block.name, name, self.translate.sources(parameter))
                    if name in TIMING or not kind.described_by_lag:
                        on_the_clock.append(parameter)
            done.update(waiting)

    def _translate_term(self, term: Term) -> Term:
        """Data may depend on R alone, since the posterior is over R."""
        value = as_float(self.translate(term.value))
        changing = self.translate.sources(term.value) - {"R"}
        if not changing:
            return term._replace(value=value)
        if term.transform:
            raise ModelError(
                f"{term.name!r} has a transform that restricts its values, and a distribution "
                "that changes in time, so it is unclear when the restriction holds. Leave the "
                "transform out, and use pm.Truncated, or tv.evidence with tv.at."
            )
        if changing == {"t"}:
            cause = "time, so it is unclear when they were seen."
        else:
            cause = "a process. For a load record, use tv.observe_maxima or tv.observe_pulses."
        raise ModelError(
            f"The data {term.name!r} depend on {cause} For something seen at one time, write "
            "tv.at(expr, time)."
        )

    def _rates(self, processes: list[Block], spiked: bool) -> list[Tensor]:
        rates, releases, on_fractions = [], [], []
        for block in processes:
            declared = block.declared
            parameters = {name: self.translate(x) for name, x in declared.parameters.items()}
            rates.append(parameters[RATE])
            for slot in range(len(block.switches)):
                release, on_fraction = declared.kind.switch_rates(parameters, slot, spiked)
                releases.append(release)
                on_fractions.append(on_fraction)
        return [*rates, *releases, *on_fractions]

    def _sources(self, expressions: Iterable[Tensor]) -> frozenset[str]:
        return frozenset().union(*map(self.translate.sources, expressions))

    def _shapes(self, margins: list[Tensor]) -> list[tuple[int, ...]]:
        """The margins are evaluated only if their types leave a shape open."""
        if any(None in margin.type.shape for margin in margins):
            return [np.shape(value) for value in self.translate.at_median(margins)]
        return [margin.type.shape for margin in margins]

    def sizes(self) -> dict[Tensor, int]:
        """How many values each step of the margins takes for one point, where that is known.

        Only the steps that depend on the inputs count. One whose type leaves its shape open is
        evaluated, with ones in place of the external functions, whose calls may be costly.
        """
        varying = set(self.inputs)
        for node in toposort(self.margins):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
        steps = [x for x in varying if isinstance(x.type, pt.TensorType)]
        sizes = {x: prod(x.type.shape) for x in steps if None not in x.type.shape}
        open_steps = [x for x in steps if x not in sizes]
        calls = [node.outputs[0] for node in external_calls(self.margins)]
        if not open_steps or any(None in call.type.shape for call in calls):
            return sizes
        ones = {call: pt.constant(np.ones(call.type.shape)) for call in calls}
        without_calls = replaced(open_steps, ones, strict=False) if ones else open_steps
        with suppress(ModelError):  # an analysis will say so, if it is a fault
            values = self.translate.at_median(without_calls)
            sizes.update(zip(open_steps, map(np.size, values), strict=True))
        return sizes

    def branched(self) -> Self | None:
        """A copy with the margins' branches as further modes after the true ones, if they have any.

        The further modes only guide a search and are never reported, so they share the first label.
        """
        further = branches(self.margins, self.translate.choices(), self.sizes())
        if not further:
            return None
        branched = copy(self)
        branched.margins = list(self.margins)
        branched.shapes = list(self.shapes)
        modes = list(self.layout.modes)
        for margin, shape in zip(further, self._shapes(further), strict=True):
            if len(modes) + prod(shape) <= _MAX_MODES_WITH_BRANCHES:
                branched.margins.append(margin)
                branched.shapes.append(shape)
                modes += [modes[0]] * prod(shape)
        branched.layout = replace(self.layout, modes=tuple(modes))
        return branched


def log_chance(symbolic: Symbolic) -> Tensor:
    """The log probability of the on/off combination that the switches describe.

    It is the logarithm of `Rates.chance`, written as an expression so that it has derivatives.
    """
    count = symbolic.layout.switches
    switches = symbolic.inputs[len(symbolic.inputs) - count :]
    on_fractions = symbolic.rates[len(symbolic.rates) - count :]
    total = as_float(0.0)
    for k, is_chained in enumerate(symbolic.layout.chained):
        can_be_on = switches[k - 1] if is_chained else np.array(True)
        chance_before = on_fractions[k - 1] if is_chained else 1.0
        # Where it cannot be on, 0.5 / 1 stands in, so that the unused option has a finite gradient.
        chance_on = pt.switch(can_be_on, on_fractions[k], 0.5)
        chance_on /= pt.switch(can_be_on, chance_before, 1.0)
        chance = pt.switch(switches[k], chance_on, 1 - chance_on)
        total += pt.switch(can_be_on, pt.log(chance), 0.0)
    return total


def _modes(
    members: Mapping[str, list[Tensor]], shapes: Sequence[tuple[int, ...]]
) -> tuple[Mode, ...]:
    """One mode for each element of each member. `shapes` runs over all the targets' members.

    A target with a single element lends it its name. Otherwise a named scalar member has its own
    name, and any other element is numbered, as in "g[2]".
    """
    modes = []
    remaining_shapes = iter(shapes)
    for target, of_target in members.items():
        labels: list[str] = []
        for member in of_target:
            size = prod(next(remaining_shapes))
            if member.name and size == 1:
                labels.append(member.name)
            else:
                labels += [f"{target}[{len(labels) + k}]" for k in range(size)]
        if len(labels) == 1:
            labels = [target]
        modes += [Mode(label, target) for label in labels]
    if not modes:
        raise ModelError(f"The limit state {next(iter(members))!r} has no elements.")
    return tuple(modes)


def _columns_used_by(
    expressions: list[Tensor], variables: dict[Block, Variable]
) -> tuple[int, ...]:
    """All the columns of each variable that the translated `expressions` depend on."""
    parents = set(ancestors(expressions))
    columns: list[int] = []
    for block, variable in variables.items():
        if not parents.isdisjoint(block.inputs):
            columns += range(variable.columns.start, variable.columns.stop)
    return tuple(columns)


def _refuse_large_variables(expressions: list[Tensor]) -> None:
    """Count the values whose number is known from their types, before any work is spent on them."""
    variables = [v for v in ancestors(expressions) if is_random(v.owner) and v.name]
    refuse_too_many_values(sum(prod(length or 1 for length in v.type.shape) for v in variables))


def _refuse_observed_variables(model: Model, targets: Mapping[str, Tensor]) -> None:
    """A free variable may have an observed one as its parent, which then stands for its data."""
    if not model.observed_RVs:
        return
    for name, target in targets.items():
        parents = set(ancestors([target], blockers=model.free_RVs))
        observed = [rv for rv in model.observed_RVs if rv in parents]
        if observed:
            raise ModelError(
                f"{name!r} uses the observed variable {observed[0].name!r}, which could mean its "
                "data or a future value. Use the data themselves, or declare a second variable "
                "with the same parameters and no `observed`."
            )


def _refuse_many_combinations(processes: list[Block]) -> None:
    waves = sum(len(block.switches) == 1 for block in processes)
    if waves > MAX_INTERMITTENT:
        raise ModelError(
            f"The model has {waves} intermittent waves; the limit is {MAX_INTERMITTENT}. "
            "Merge similar loads, or declare the smallest as always on."
        )
    count = prod(len(block.switches) + 1 for block in processes)
    if count > MAX_COMBINATIONS:
        raise ModelError(
            f"The loads can be on in {count:,} combinations; the limit is {MAX_COMBINATIONS:,}. "
            "Merge similar loads, or lower max_pulses of each tv.PoissonPulses."
        )


def _refuse_many_modes(shapes: list[tuple[int, ...]]) -> None:
    if sum(map(prod, shapes)) > MAX_MODES:
        raise ModelError(
            f"The limit states have more than {MAX_MODES:,} elements, which is the limit. "
            "Declare the least of them, g.min(), as one limit state."
        )
