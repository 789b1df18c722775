"""Fit the proposal of a block of steps to pilot samples, by the cross-entropy method.

The best proposal is proportional to what each anchor adds. So each round draws from the present
proposal, and moves the mixture towards its samples, weighted by their values. The same samples
train the guess of an anchor's value, and measure what the grid misses. None of them enters the
estimate, so the fit causes no bias.

`instant.adaptive.adapt` takes the same steps for a single total. This loop has a target of its own:
each stratum's samples are scaled to add up to one, so that an unlikely year is served as well as a
likely one. It also stops by what the poorer strata need.
"""

from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tvreliab.instant.adaptive import defended, refit, with_outliers
from tvreliab.numeric.arrays import TINY, Array, ratio
from tvreliab.numeric.mixture import Component, Mixture, States, joined, scaled
from tvreliab.paths.guess import Examples, Guess
from tvreliab.paths.step_seeds import StepSeeds
from tvreliab.paths.steps import Block, Drawn, shares_of_strata, with_shares

# The size of a round. The first is small, since good seeds need no more. A later one may take a
# small share of all the sampling that lies ahead, which it shortens.
_FIRST_ROUND_PER_STRATUM, _LEAST_ROUND = 150, 600
_SHARE_OF_THE_RUN, _MOST_LATER_ROUND = 0.03, 2000
_MOST_ROUNDS = 5
# Once histories are built for only some anchors, a round draws more anchors, by this share of the
# anchors for each history. Its cost then stays about the same.
_MAKING_UP = 0.7

_SEEN = 3  # effective failures, below which a pilot has not really seen a stratum
_TRUSTED = 6  # and from which its samples count in full
_LEAST_EXAMPLES = 60  # for a guess: twice as many as for a total, since many of the shares are zero

# This share of the fit's target ignores earlier failures. Among anchors that nearly always come
# after one, now and then one has not. It would carry a large weight if the fit had left them.
_IGNORING_PAST = 0.3

# When to stop. The efficiency is the effective failures for each sample drawn, in the stratum at
# the lower quartile: the poorer strata set the cost, and the very poorest may be hopeless.
_POOR_QUANTILE = 0.25
_GOOD = 0.2  # the fit is done
_FAIR = 0.02  # below this it goes on, whatever that costs
_WORK = 1.5e6  # evaluations, after which a fair fit will do
_LEAST_GAIN = 1.2  # a fair fit that has gained less than this factor has stalled,
_MUCH_LARGER = 1.5  # unless the next round would be larger by this factor

AnyBlock = TypeVar("AnyBlock", bound=Block)


class Fit(NamedTuple, Generic[AnyBlock]):
    block: AnyBlock
    lost_share: float  # of the failures, that a grid of half as many points would miss


class _Round(NamedTuple):
    """What a round's samples show. The arrays have a row for each sample, but for `effective`."""

    states: States
    target: Array  # its share of its stratum, in the target of the fit
    trust: (
        Array  # from zero to one: a stratum with one or two failures says little of where they lie
    )
    effective: Array  # (strata,): the failures in effect, (sum of values)^2 / sum of squares
    lost_share: float

    @property
    def weights(self) -> Array:
        return np.asarray(self.target * self.trust)


def _assessed(block: Block, drawn: Drawn) -> _Round | None:
    """None if no sample was a first failure."""
    strata, stratum = len(block.ends), drawn.stratum
    values = block.values(drawn).clip(0)
    totals = np.bincount(stratum, values, strata)
    if not totals.any():
        return None
    shares = ratio(values, totals[stratum])
    effective = ratio(np.ones(strata), np.bincount(stratum, shares**2, strata))
    trust = np.minimum(effective / _TRUSTED, 1.0)[stratum]

    lost = ratio(drawn.weights * drawn.samples.lost[:, 0], totals[stratum])
    lost_share = float(lost @ trust / (shares @ trust))

    ignoring_past = drawn.weights * drawn.samples.values_ignoring_past
    ignoring_past = ratio(ignoring_past, np.bincount(stratum, ignoring_past, strata)[stratum])
    target = (1 - _IGNORING_PAST) * shares + _IGNORING_PAST * ignoring_past
    return _Round(drawn.states, target, trust, effective, lost_share)


def _seeds_for(chosen: Array, seeds: list[Component], block: Block) -> list[Component]:
    """The part of `seeds` that serves the `chosen` (strata,), with their share of the weight."""
    mixture = Mixture(seeds)
    if not shares_of_strata(mixture, block.stratum_of_bin)[chosen].any():
        return []
    for_chosen = with_shares(mixture, block.stratum_of_bin, chosen.astype(float))
    return scaled(for_chosen.components, chosen.sum() / block.possible.sum())


def _refitted(
    components: list[Component], rounds: list[_Round], seeds: StepSeeds, block: Block
) -> list[Component]:
    """Fitted to the last two rounds. A stratum that the last has not seen gets its seeds back."""
    last = rounds[-1]
    states = joined([round_.states for round_ in rounds[-2:]])
    weights = np.concatenate([round_.weights for round_ in rounds[-2:]])
    fitted = refit(with_outliers(components, last.states, last.weights), states, weights)
    unseen = block.possible & ~(last.effective >= _SEEN)
    return scaled(fitted, 1.0) + _seeds_for(unseen, seeds.start, block)


def _examples(block: Block, drawn: Drawn) -> Examples:
    """For the guess. Like the fit, it gives some worth to an anchor after an earlier failure."""
    samples = drawn.samples
    values = (samples.values + samples.values_ignoring_past * _IGNORING_PAST) / (1 + _IGNORING_PAST)
    return Examples.of(block.estimator.period, drawn.failures, values)


def _typical_values(block: Block, drawn: Drawn, round_: _Round) -> Array:
    """(strata,): the geometric mean of the likely values, over the anchors that matter.

    It is zero for a stratum that was not seen, so that all its histories are built.
    """
    proposal_weights = drawn.weights * drawn.chances
    logs = np.log(block.likely_values(drawn.failures, proposal_weights) + TINY)
    means = np.exp(np.bincount(drawn.stratum, round_.target * logs, len(block.ends)))
    return np.where(round_.effective >= _SEEN, means, 0.0)


def _drawn_for_a_round(block: Block, count: int, rng: np.random.Generator) -> Drawn:
    """About as much work as `count` samples with all their histories, for all strata alike."""
    if block.typical_values.any():
        count = int(max(_MAKING_UP * block.anchors_per_history, 1.0) * count)
    return block.draw(block.possible.astype(float), count, rng)


def fitted_block(
    block: AnyBlock, seeds: StepSeeds, effective_needed: float, rng: np.random.Generator
) -> Fit[AnyBlock]:
    """With a fitted proposal, guess and typical values.

    `effective_needed` is about how many failures in effect the whole block will need. It says how
    much a better fit is worth.
    """
    problem, strata = block.plan.calendar.problem, int(block.possible.sum())
    budget = problem.evaluations + _WORK
    count = max(_LEAST_ROUND, _FIRST_ROUND_PER_STRATUM * strata)
    components = seeds.start
    rounds: list[_Round] = []
    examples: list[Examples] = []
    best_efficiency = 0.0

    for attempt in range(_MOST_ROUNDS):
        drawn = _drawn_for_a_round(block, count, rng)
        round_ = _assessed(block, drawn)
        if round_ is None:
            continue
        rounds.append(round_)
        components = _refitted(components, rounds, seeds, block)

        examples.append(_examples(block, drawn))
        all_examples = Examples.joined(examples)
        if len(all_examples.shares) >= _LEAST_EXAMPLES:
            block = replace(block, guess=Guess.fitted(all_examples))
        block = replace(
            block,
            proposal=defended(components, seeds.kept, seeds.broad),
            typical_values=_typical_values(block, drawn, round_),
        )

        poorly_served = float(np.quantile(round_.effective[block.possible], _POOR_QUANTILE))
        efficiency = poorly_served * strata / count
        worthwhile = _SHARE_OF_THE_RUN * effective_needed / max(efficiency, _FAIR)
        next_count = min(worthwhile, _MOST_LATER_ROUND)
        out_of_work = attempt > 0 and problem.evaluations > budget
        stalled = efficiency < _LEAST_GAIN * best_efficiency and next_count < _MUCH_LARGER * count
        if efficiency > _GOOD or (efficiency > _FAIR and (out_of_work or stalled)):
            break
        best_efficiency = max(best_efficiency, efficiency)
        count = max(count, int(next_count))

    lost_share = float(np.mean([round_.lost_share for round_ in rounds])) if rounds else 0.0
    return Fit(block, lost_share)
