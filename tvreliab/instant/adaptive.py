"""Proposals for importance sampling: seeded at design points, fitted, and always defensive.

A *seed* is a component of a mixture that is placed at a design point. Pilot samples then move and
shape the components, by the cross-entropy method. A fit may be too narrow or miss a region, so
every proposal also keeps wider copies, the seeds and the prior, which bound the weights.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.mixture import Component, Mixture, States, joined, scaled
from tvreliab.numeric.mixture_fitting import fitting_step
from tvreliab.numeric.normal import hazard

# Above this many variables a single state is mostly noise, and marks no place for a component.
MANY_VARIABLES = 25

# Along a direction of stiffness 1 + beta * curvature, failures have the variance 1 / stiffness.
_SOFT = 0.8  # a stiffer direction is within 12% of the prior's width, and needs no axis
_LEAST_STIFFNESS = 0.25  # so a seed is at most twice as wide; further out the parabola is no guide
_MOST_SEED_AXES = 8  # each costs a scalar product at every state whose density is taken
_ORTHOGONAL = 1e-9  # a smaller cosine is rounding
_DEPTH_WIDTH = 1.3  # the depth of failure is nearly exponential, whose tail needs a wider normal

# The weights of a proposal's parts. Half goes to the fit, so the defence at most doubles the work.
# A power below one evens out a part's weights, in case a light component is underrated.
_FITTED_SHARE = 0.5
_WIDENED_SHARE = 0.3
_SEEDED_SHARE = 0.15
_BROAD_SHARE = 0.05
_WIDENED_POWER = 0.8
# A fitted component is dropped if it has under this share, but all of those under the second.
_NEGLIGIBLE_COMPONENT = 1e-4
_MOST_DROPPED = 0.01
_VANISHED = 1e-12  # a weight that no state supports

_MOST_SHAPED = 32  # components that keep a fitted shape; lighter ones are round, which is cheaper
_STATES_FOR_A_COMPONENT = 10  # with fewer, samples cannot tell the components' weights

# Fitting ends once this share of a round's samples count in effect. The seeds must do better to
# end it in the first round, since one fit is then all that they get.
_MOST_ROUNDS = 6
_EFFICIENT = 0.15
_EFFICIENT_AT_ONCE = 0.4
# Of thousands of pilot samples, one with this share of the estimate lies where the proposal is far
# too thin. Each round gives a few such samples a component.
_OUTLIER_SHARE = 0.04
_MOST_OUTLIERS = 3


def seed_at(point: Point, weight: float, curved: bool = True) -> Component:
    """A component at a design point, as wide along the surface as the curvatures suggest.

    If the origin fails, the component stays there.
    """
    centre = point.u if point.beta > 0 else np.zeros_like(point.u)
    seed = Component.plain(weight, centre + point.tilt, point.on)
    if not curved or point.beta <= 0:
        return seed
    curvatures, directions = point.cheap_principal
    stiffness = 1 + point.beta * curvatures
    soft = np.flatnonzero(stiffness < _SOFT)[:_MOST_SEED_AXES]
    scales = np.maximum(stiffness[soft], _LEAST_STIFFNESS) ** -0.5
    return replace(seed, axes=directions[soft], scales=scales)


def narrowed(seed: Component) -> Component:
    """The seed, moved and narrowed to where failure is likely if the surface is smooth.

    Beyond a plane at beta, failures lie at the mean depth hazard(beta) - beta, about 1 / beta.
    """
    radial, beta = unit(seed.mean)
    has_a_radial_axis = np.abs(seed.axes @ radial).max(initial=0.0) > _ORTHOGONAL
    if beta < 1 or has_a_radial_axis:
        return seed
    depth = float(hazard(beta) - beta)
    return replace(
        seed,
        mean=seed.mean + depth * radial,
        axes=np.vstack([radial, seed.axes]),
        scales=np.append(_DEPTH_WIDTH * depth, seed.scales),
    )


def defended(
    fitted: list[Component],
    seeds: list[Component],
    broad: list[Component],
    seeded: float = _SEEDED_SHARE,
) -> Mixture:
    """The fitted components, backed by wider ones that bound the weights where the fit is wrong.

    `seeded` is the weight of the seeds, beside 0.85 for all the rest.
    """
    total = sum(component.weight for component in fitted)
    least = min(_NEGLIGIBLE_COMPONENT, _MOST_DROPPED / max(len(fitted), 1)) * total
    fitted = [component for component in fitted if component.weight > least]
    widened = [component.widened() for component in fitted]
    return Mixture(
        scaled(fitted, _FITTED_SHARE)
        + scaled(widened, _WIDENED_SHARE, power=_WIDENED_POWER)
        + scaled(seeds, seeded, power=0.5)
        + scaled(broad, _BROAD_SHARE)
    )


def _made_round(component: Component) -> Component:
    if component.rest == 1 and not len(component.axes):
        return component
    return replace(component, axes=component.axes[:0], scales=component.scales[:0], rest=1.0)


def refit(
    components: list[Component], states: States, weights: Array, inflation: float = 1.0
) -> list[Component]:
    """Two steps of expectation-maximisation from `components`; the heaviest come first.

    Where there are very many, the samples cannot tell their weights, and change them little.
    `inflation` is how many states count as one independent one.
    """
    components = scaled(components, 1.0)
    old_weights = np.array([component.weight for component in components])
    trust = 1.0
    if len(components) > 2 * _MOST_SHAPED:
        relative = weights / weights.max()
        effective_states = relative.sum() ** 2 / (relative @ relative) / inflation
        states_needed = _STATES_FOR_A_COMPONENT / (old_weights @ old_weights)
        trust = effective_states / (effective_states + states_needed)
    for _ in range(2):
        fitted = fitting_step(Mixture(components), states, weights, inflation)
        if trust < 1:
            fitted = [
                component.with_weight(trust * component.weight + (1 - trust) * old_weight)
                for component, old_weight in zip(fitted, old_weights, strict=True)
            ]
        order = sorted(range(len(fitted)), key=lambda k: -fitted[k].weight)
        order = [k for k in order if fitted[k].weight > _VANISHED]
        old_weights = old_weights[order]
        components = [fitted[k] for k in order[:_MOST_SHAPED]]
        components += [_made_round(fitted[k]) for k in order[_MOST_SHAPED:]]
    return components


def adapt(
    integrand: Callable[[States], Array],
    seeds: list[Component],
    broad: list[Component],
    rng: np.random.Generator,
    *,
    count: int,
    start: list[Component] | None = None,
    seeded: float = _SEEDED_SHARE,
    spent: Callable[[], bool] = lambda: False,
) -> Mixture:
    """The cross-entropy method: a proposal for the integral of `integrand` times phi(u).

    Each round draws `count` pilot samples, and fits the components to |integrand| phi over this
    round and the last. The fit begins at `start`, or else at the seeds. The pilot samples are not
    used in the estimate, which therefore stays unbiased. `seeded` is as in `defended`, and
    `spent()` tells whether the budget for fitting is used up.
    """
    fitted = start or seeds or broad
    recent: list[tuple[States, Array]] = []
    for round_number in range(_MOST_ROUNDS):
        proposal = defended(fitted, seeds, broad)
        states = proposal.draw(count, rng)
        weights = np.abs(integrand(states)) * proposal.weights(states)
        if not weights.any():
            continue
        recent = [*recent[-1:], (states, weights)]
        recent_states = joined([states for states, _ in recent])
        recent_weights = np.concatenate([weights for _, weights in recent])
        fitted = refit(with_outliers(fitted, states, weights), recent_states, recent_weights)

        relative = weights / weights.max()
        effective = relative.sum() ** 2 / np.square(relative).sum()
        efficient = effective > (_EFFICIENT if round_number else _EFFICIENT_AT_ONCE) * count
        too_many_to_learn = len(fitted) > count / _STATES_FOR_A_COMPONENT
        if efficient or spent() or too_many_to_learn:
            break
    return defended(fitted, seeds, broad, seeded)


def with_outliers(components: list[Component], states: States, weights: Array) -> list[Component]:
    """With a new component at each sample that carries much of the estimate."""
    components = scaled(components, 1.0)
    if states.u.shape[1] > MANY_VARIABLES:
        return components
    usual_chances = np.mean([component.bin_chances for component in components], axis=0)
    for i in np.argsort(-weights)[:_MOST_OUTLIERS]:
        share = weights[i] / weights.sum()
        if share > _OUTLIER_SHARE:
            bin_chances = 0.5 * usual_chances
            bin_chances[states.bin[i]] += 0.5
            components.append(Component.plain(share, states.u[i], states.on[i], bin_chances))
    return components
