"""Warnings about a valuation: of its service history, its damages and its gradient's rounding."""

import numpy as np

from tvreliab.decisions.valuation import ALL_ULTIMATE, Logs, Part, Valuation
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.economy import DamageLayer
from tvreliab.numeric.arrays import TINY, Array

# A chance of the service history. Above it, it makes under a tenth of a difference which limit
# states are known to have held.
_LIKELY_HISTORY = 0.9
_NEAR_ZERO = 1e-3  # a parameter whose step, a share of its value, may be tiny in its natural unit
_COMES_FIRST = 0.98  # a layer's share of the failures, above which it is all of them, within noise
# The overstated share of the damage that is worth a warning. It is only a bound, so less is not.
_OVERSTATED = 0.25


def history_diagnostics(valuation: Valuation) -> list[Diagnostic]:
    """What is known of the standing structure, and is used for more or for less than that one."""
    if not valuation.history:
        return []
    economy = valuation.economy
    messages = []
    if economy.rebuild and valuation.uses_data:
        messages.append(
            "The data are taken to hold for every later structure too. If they tell of the "
            "standing one alone, as a proof load does, the cost of later failures is wrong, and "
            "may be far too low. The standing structure's own figures are not affected."
        )
    ages = not all(problem.layout.stationary for problem in valuation.problems.values())
    if economy.rebuild and ages and valuation.origin > valuation.axis.start:
        messages.append(
            f"Each later structure begins as the standing one was at time {valuation.origin:g}, "
            "where survived begins. If service began then, say so with tv.time(start=...)."
        )
    if _no_repair_is_the_stronger_evidence(valuation):
        messages.append(
            "The standing structure's failure is given only that it has not failed. That it never "
            "needed a repair is not used, so its failure rate may be much too high."
        )
    return [Diagnostic(Code.HISTORY_ASSUMED, message) for message in messages]


def _no_repair_is_the_stronger_evidence(valuation: Valuation) -> bool:
    """Whether a repaired limit state was less likely to hold so far than the ultimate ones."""
    standing, ultimate = valuation.standing, valuation.ultimate_group
    if ultimate not in standing:
        return False
    not_repaired = (ALL_ULTIMATE, *valuation.economy.ultimate)
    return any(
        measure.survival < standing[ultimate].survival
        for group, measure in standing.items()
        if isinstance(group, str) and group not in not_repaired
    )


def _overstated_share(
    valuation: Valuation, layers: list[DamageLayer], x: Array, logs: Logs, run: Run, sampled: bool
) -> float:
    """A rough bound on the share of the mean damage that is charged after a cheaper failure.

    A layer's share of the failures and that of the cheaper limit states add up to more than one by
    the share in which both fail. At worst, the cheaper one comes first in all of those.
    """
    assert valuation.ultimate_group is not None
    of_all = np.exp(logs[Part("new", valuation.ultimate_group)])
    damage, overstated = layers[0].amount, 0.0
    for states, amount in layers[1:]:
        share = valuation.share(states, logs, "new")
        damage += amount * share
        if share < _COMES_FIRST:
            cheaper = [name for name in valuation.economy.ultimate if name not in states]
            of_cheaper = sum(valuation.measures[name].value(x, run, sampled) for name in cheaper)
            overstated += amount * max(share + min(of_cheaper / of_all, 1.0) - 1, 0.0)
    return overstated / max(damage, TINY)


def damage_diagnostics(
    valuation: Valuation, x: Array, logs: Logs, run: Run, sampled: bool
) -> list[Diagnostic]:
    """Where the layers of the damage at the design `x` may charge too much."""
    layers, ultimate = valuation.layers(x), valuation.ultimate_group
    messages = []
    if any(layer.states not in valuation.layer_groups for layer in layers):
        messages.append(
            "The order of the damages at this design was not foreseen, so the cost of failure is "
            "too high. Narrow the ranges around it."
        )
    # Only in time can one limit state fail before another.
    if len(layers) > 1 and ultimate is not None and valuation.measures[ultimate].time_variant:
        if valuation.standing and valuation.standing[ultimate].survival < _LIKELY_HISTORY:
            messages.append(
                "The damage of the standing structure's failure is shared out as if each group of "
                "limit states alone were known to have held, which may overstate it."
            )
        overstated = _overstated_share(valuation, layers, x, logs, run, sampled)
        if overstated > _OVERSTATED:
            messages.append(
                "Limit states with different damages may fail in the same structure. The larger "
                "damage is charged even if the cheaper failure comes first, which may account for "
                f"up to {overstated:.0%} of the damage. If that one does not end the life, list it "
                "in repair."
            )
    return [Diagnostic(Code.DAMAGE_OVERSTATED, message) for message in messages]


def rounding_diagnostics(valuation: Valuation) -> list[Diagnostic]:
    """For `life_cycle_cost`, whose box is a share of each value, which may be all but zero."""
    space, problems = valuation.space, valuation.problems.values()
    without_effect = np.all([space.without_effect(problem) for problem in problems], axis=0)
    is_near_zero = np.abs(space.low + space.high) / 2 < _NEAR_ZERO
    is_lost = space.named(without_effect & is_near_zero)
    return [
        Diagnostic(
            Code.GRADIENT_ROUNDED,
            f"The gradient in {name!r} may be lost in rounding: the model hardly changes over a "
            "step as large as its value, or over 1 if that is zero. Shift it or change its units.",
            name,
        )
        for name, variable in space.data.items()
        if is_lost[name].any() and any(variable in problem.data for problem in problems)
    ]
