"""Proposals: seeded at design points, fitted to weighted samples, and always defensive."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.mixture import Component, Mixture, States, joined, scaled
from tvreliab.numeric.normal import hazard

_ADAPTED = 32  # the most components that learn; the lighter ones stay where they were seeded


def seed_at(point: Point, weight: float, curved: bool = True) -> Component:
    """A component at a design point, as wide along the surface as the curvatures suggest."""
    centre = point.u * (point.beta > 0) + point.tilt
    seed = Component.plain(weight, centre, point.on)
    if not curved or point.beta <= 0:
        return seed
    curvatures, directions = point.cheap_principal
    stiffness = 1 + point.beta * curvatures
    soft = np.flatnonzero(stiffness < 0.8)[:8]
    return replace(seed, axes=directions[soft], scales=np.maximum(stiffness[soft], 0.25) ** -0.5)


def narrowed(seed: Component) -> Component:
    """The seed moved to where failure is likely if its surface is smooth: just beyond that."""
    way, beta = unit(seed.mean)
    if beta < 1 or np.abs(seed.axes @ way).max(initial=0.0) > 1e-9:
        return seed
    depth, axes = float(hazard(beta) - beta), np.vstack([way, seed.axes])
    scales = np.append(1.3 * depth, seed.scales)
    return replace(seed, mean=seed.mean + depth * way, axes=axes, scales=scales)


def defended(
    fitted: list[Component], seeds: list[Component], broad: list[Component], seeded: float = 0.15
) -> Mixture:
    """The fitted components, backed by wider ones that bound the weights where the fit is wrong."""
    total = sum(c.weight for c in fitted)
    fitted = [c for c in fitted if c.weight > min(1e-4, 0.01 / len(fitted)) * total]
    return Mixture(
        scaled(fitted, 0.5)
        + scaled([c.widened() for c in fitted], 0.3, power=0.8)
        + scaled(seeds, seeded, power=0.5)
        + scaled(broad, 0.05)
    )


def refit(
    components: list[Component], states: States, weights: Array, inflation: float = 1.0
) -> list[Component]:
    """Two steps of expectation-maximisation from `components`.

    Where there are very many, the samples cannot tell their weights, and change them little.
    """
    components = scaled(components, 1.0)
    before, own = np.array([c.weight for c in components]), weights / weights.max()
    count = own.sum() ** 2 / (own @ own) / inflation
    trust = count / (count + 10 / (before @ before)) if len(components) > 2 * _ADAPTED else 1.0
    for _ in range(2):
        fitted = Mixture(components).fitted(states, weights, inflation)
        if trust < 1:
            pairs = zip(fitted, before, strict=True)
            fitted = [c.weighing(trust * c.weight + (1 - trust) * w) for c, w in pairs]
        order = sorted(range(len(fitted)), key=lambda k: -fitted[k].weight)
        before = np.array([before[k] for k in order if fitted[k].weight > 1e-12])
        components = [
            fitted[k]
            if rank < _ADAPTED or (fitted[k].rest == 1 and not len(fitted[k].axes))
            else replace(fitted[k], axes=fitted[k].axes[:0], scales=fitted[k].scales[:0], rest=1.0)
            for rank, k in enumerate(order)
            if fitted[k].weight > 1e-12
        ]
    return components


def adapt(
    integrand: Callable[[States], Array],
    seeds: list[Component],
    broad: list[Component],
    rng: np.random.Generator,
    *,
    count: int,
    start: list[Component] | None = None,
    seeded: float = 0.15,
    spent: Callable[[], bool] = lambda: False,
) -> Mixture:
    """The cross-entropy method: a proposal for the integral of `integrand` times phi(u).

    The pilot samples are not used in the estimate, which therefore stays unbiased. `seeded` is
    the weight that the seeds keep in the end, beside 0.85 for the rest.
    """
    fitted = start or seeds or broad
    pool: list[tuple[States, Array]] = []
    for round_ in range(6):
        proposal = defended(fitted, seeds, broad)
        states = proposal.draw(count, rng)
        weights = np.abs(integrand(states)) * proposal.weights(states)
        if not weights.any():
            continue
        top = weights.max()
        effective = (weights / top).sum() ** 2 / np.square(weights / top).sum()
        pool = [*pool[-1:], (states, weights)]
        known = joined([states for states, _ in pool])
        pooled = np.concatenate([weights for _, weights in pool])
        fitted = refit(with_outliers(fitted, states, weights), known, pooled)
        many = len(fitted) > count / 10  # a further round would teach them nothing
        if effective > (0.15 if round_ else 0.4) * count or spent() or many:
            break
    return defended(fitted, seeds, broad, seeded)


def with_outliers(components: list[Component], states: States, weights: Array) -> list[Component]:
    """A sample that carries much of the estimate marks a region that needs its own component."""
    components = scaled(components, 1.0)
    if states.u.shape[1] > 25:  # there a single sample is mostly noise
        return components
    slots = np.mean([c.slots for c in components], axis=0)
    for i in np.argsort(-weights)[:3]:
        share = weights[i] / weights.sum()
        if share > 0.04:
            own = 0.5 * slots + 0.5 * (np.arange(len(slots)) == states.slot[i])
            components.append(Component.plain(share, states.u[i], states.on[i], own))
    return components
