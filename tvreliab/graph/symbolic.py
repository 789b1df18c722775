"""A model's limit state in normal space, still symbolic and for a single point."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.branches import branches
from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External
from tvreliab.graph.layout import Layout, Mode, Variable
from tvreliab.graph.recognise import is_random
from tvreliab.graph.restrictions import restriction_terms
from tvreliab.graph.special import as_float
from tvreliab.graph.terms import Term, observations
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import Block, Translator, processes, refuse_past_limit
from tvreliab.processes.base import RATE, TIMING, Process

MAX_INTERMITTENT = 14
MAX_MODES = 5000
MAX_COMBINATIONS = 2**MAX_INTERMITTENT


class Symbolic:
    """The translated `targets` (name -> g), with the rates of the processes that they use.

    The variables that `terms` rest on get their columns too, whether or not g uses them.
    With `spiked`, each pulse of a wave ends at once.
    """

    def __init__(
        self,
        model: Any,
        targets: Mapping[str, Tensor],
        fixed: Mapping[Tensor, Tensor],
        *,
        split: bool = True,
        nudged: bool = False,
        spiked: bool = False,
        terms: Sequence[Term] = (),
    ) -> None:
        _refuse_large([*targets.values(), *(term.value for term in terms)])
        _refuse_observed(model, targets)
        self.deterministics = list(model.deterministics)
        self.translate = translate = Translator(
            model, {**observations(model), **fixed}, nudged, spiked
        )
        members = {name: mk.members(g) if split else [g] for name, g in targets.items()}
        parts = [part for own in members.values() for part in own]
        self.margins = [as_float(translate(part)) for part in parts]
        timing = self._translate_rates()
        in_use = [*targets.values(), *(term.value for term in terms)]
        terms = [*terms, *restriction_terms(model, in_use, fixed)]
        self.terms = [self._translate_term(term) for term in terms]
        self.blocks = sorted(translate.blocks.values(), key=lambda b: "RQS".index(b.kind))
        self.normals = [u for block in self.blocks for u in block.inputs]
        moving = processes(self.blocks)
        _refuse_many(moving)
        switches = [switch for block in moving for switch in block.switches]
        self.inputs = [*self.normals, translate.time, *switches]
        pairs = [pair for block in moving for pair in self._switching(block, spiked)]
        self.rates = [translate(block.declared.parameters[RATE]) for block in moving]
        self.rates += [pair[i] for i in (0, 1) for pair in pairs]
        self.descriptions = [
            [translate(part) for part in block.declared.further_parameters.values()]
            for block in moving
        ]
        self.checks = list(translate.checks)
        self.shapes = self._shapes(self.margins)
        if split and sum(np.prod(shape) for shape in self.shapes) > MAX_MODES:
            raise ModelError(
                f"The limit states have more than {MAX_MODES:,} elements, which is the limit. "
                "Declare the least of them, g.min(), as one limit state."
            )
        variables, in_rates = _variables(self.blocks), set(ancestors(self.rates))
        used = {block.variable for block in self.blocks} | set(fixed)
        shown = [translate.shown[rv] for rv in model.free_RVs]
        self.unused = [variable for variable in shown if variable not in used]
        self.layout = Layout(
            variables=variables,
            processes=self._processes(variables),
            modes=_modes(members, self.shapes),
            unused=tuple(variable.name for variable in self.unused),
            g_sources=frozenset().union(*map(translate.sources, parts)),
            rate_sources=frozenset().union(*map(translate.sources, timing)),
            rate_columns=tuple(
                column
                for block, variable in zip(self.blocks, variables, strict=True)
                if not in_rates.isdisjoint(block.inputs)
                for column in range(variable.columns.start, variable.columns.stop)
            ),
            axis=axis_of(model),
        )

    def _shapes(self, margins: list[Tensor]) -> list[Any]:
        if any(None in margin.type.shape for margin in margins):
            return [np.shape(value) for value in self.translate.at_median(margins)]
        return [margin.type.shape for margin in margins]

    def sizes(self) -> dict[Tensor, int]:
        """How many values each step of the margins takes for one point, where that is known."""
        nodes, varying = list(toposort(self.margins)), set(self.inputs)
        for node in nodes:
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
        steps = [x for x in varying if isinstance(x.type, pt.TensorType)]
        sizes = {x: prod(x.type.shape) for x in steps if None not in x.type.shape}
        unknown = [x for x in steps if x not in sizes]
        calls = [node.outputs[0] for node in nodes if isinstance(node.op, External)]
        if unknown and not any(None in call.type.shape for call in calls):
            ones = {call: pt.constant(np.ones(call.type.shape)) for call in calls}
            probes = graph_replace(unknown, ones, strict=False) if ones else unknown
            with suppress(ModelError):  # an analysis will say so, if it is a fault
                found = map(np.size, self.translate.at_median(probes))
                sizes.update(zip(unknown, found, strict=True))
        return sizes

    def branched(self) -> "Symbolic | None":
        """With the margins' branches, if they have any, as further modes after the true ones."""
        margins = branches(self.margins, self.translate.choices(), self.sizes())
        if not margins:
            return None
        other, modes = copy(self), self.layout.modes
        other.margins, other.shapes = list(self.margins), list(self.shapes)
        for margin, shape in zip(margins, self._shapes(margins), strict=True):
            if len(modes) + prod(shape) <= 4 * MAX_MODES:
                modes += modes[:1] * prod(shape)
                other.margins.append(margin)
                other.shapes.append(shape)
        other.layout = replace(self.layout, modes=modes)
        return other

    def _translate_term(self, term: Term) -> Term:
        value = as_float(self.translate(term.value))
        moving = self.translate.sources(term.value) - {"R"}
        if moving and term.transform:
            raise ModelError(
                f"{term.name!r} has a transform that restricts its values, and a distribution "
                "that changes in time, so it is unclear when the restriction holds. Leave the "
                "transform out, and use pm.Truncated, or tv.evidence with tv.at."
            )
        if moving:
            raise ModelError(
                f"The data {term.name!r} depend on "
                + ("time, so it is unclear when they were seen. " * (moving == {"t"}))
                + ("a process. For a load record, use tv.observe_maxima or tv.observe_pulses. ")
                * (moving != {"t"})
                + "For something seen at one time, write tv.at(expr, time)."
            )
        return term._replace(value=value)

    def _translate_rates(self) -> list[Tensor]:
        """A rate can bring in further variables, and further sequences with rates of their own."""
        translate, timing = self.translate, []
        done: set[Block] = set()
        while waiting := [b for b in processes(translate.blocks.values()) if b not in done]:
            for block in waiting:
                done.add(block)
                kind = block.declared.kind
                for name, tensor in block.declared.parameters.items():
                    translate(tensor)
                    kind.check_dependence(block.name, name, translate.sources(tensor))
                    if name in TIMING or not kind.described_by_lag:
                        timing.append(tensor)
        return timing

    def _switching(self, block: Block, spiked: bool) -> list[tuple[Tensor, Tensor]]:
        """The release rate and the chance of being on, for each of a process's switches."""
        declared = block.declared
        parameters = {name: self.translate(x) for name, x in declared.parameters.items()}
        slots = range(len(block.switches))
        return [declared.kind.switch_rates(parameters, slot, spiked) for slot in slots]

    def _processes(self, variables: tuple[Variable, ...]) -> tuple[Process, ...]:
        """An instance of its kind for each process, with its columns and its switches."""
        moving = processes(self.blocks)
        columns = {
            block: variable.columns for block, variable in zip(self.blocks, variables, strict=True)
        }
        placed, first_switch = [], 0
        for index, block in enumerate(moving):
            above = set(ancestors(block.marker.inputs))
            drivers = [i for i, other in enumerate(moving) if other.marker.outputs[0] in above]
            placed.append(
                block.declared.kind(
                    block.name,
                    index,
                    columns[block],
                    first_switch,
                    len(block.switches),
                    tuple(drivers),
                )
            )
            first_switch += len(block.switches)
        return tuple(placed)


def _refuse_many(moving: list[Block]) -> None:
    waves = sum(len(block.switches) == 1 for block in moving)
    if waves > MAX_INTERMITTENT:
        raise ModelError(
            f"The model has {waves} intermittent waves; the limit is {MAX_INTERMITTENT}. "
            "Merge similar loads, or declare the smallest as always on."
        )
    if (count := prod(len(block.switches) + 1 for block in moving)) > MAX_COMBINATIONS:
        raise ModelError(
            f"The loads can be on in {count:,} combinations; the limit is {MAX_COMBINATIONS:,}. "
            "Merge similar loads, or lower max_pulses of each tv.PoissonPulses."
        )


def _refuse_observed(model: Any, targets: Mapping[str, Tensor]) -> None:
    for name, g in targets.items() if model.observed_RVs else ():
        for rv in set(ancestors([g], blockers=model.free_RVs)) & set(model.observed_RVs):
            raise ModelError(
                f"{name!r} uses the observed variable {rv.name!r}, which could mean its data or "
                "a future value. Use the data themselves, or declare a second variable with the "
                "same parameters and no `observed`."
            )


def _refuse_large(targets: list[Tensor]) -> None:
    """Count what has a known size before any work is spent on it."""
    named = [v for v in ancestors(targets) if is_random(v.owner) and v.name]
    refuse_past_limit(sum(int(np.prod([n or 1 for n in v.type.shape])) for v in named))


def _modes(members: Mapping[str, list[Tensor]], shapes: Sequence[Any]) -> tuple[Mode, ...]:
    modes: list[Mode] = []
    sizes = iter(int(np.prod(shape)) for shape in shapes)
    for name, parts in members.items():
        own = [(part, size) for part, size in zip(parts, sizes, strict=False) for _ in range(size)]
        for i, (part, size) in enumerate(own):
            label = part.name if part.name and size == 1 else f"{name}[{i}]"
            modes.append(Mode(name if len(own) == 1 else label, name))
    if not modes:
        raise ModelError(f"The limit state {next(iter(members))!r} has no elements.")
    return tuple(modes)


def _variables(blocks: list[Block]) -> tuple[Variable, ...]:
    variables, start = [], 0
    for block in blocks:
        size = sum(int(np.prod(u.type.shape)) for u in block.inputs)
        shape = block.inputs[0].type.shape if len(block.inputs) == 1 else (size,)
        variables.append(Variable(block.name, block.kind, slice(start, start + size), shape))
        start += size
    return tuple(variables)


def log_chance(symbolic: Symbolic) -> Tensor:
    """The log probability of the on/off combination that the switches describe."""
    count, total = symbolic.layout.switches, as_float(0.0)
    switches, shares = symbolic.inputs[-count:], symbolic.rates[-count:]
    for k, chained in enumerate(symbolic.layout.chained):
        reached, before = (switches[k - 1], shares[k - 1]) if chained else (np.array(True), 1.0)
        share = pt.switch(reached, shares[k], 0.5) / pt.switch(reached, before, 1.0)
        total += pt.switch(reached, pt.log(pt.switch(switches[k], share, 1 - share)), 0.0)
    return total
