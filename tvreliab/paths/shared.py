"""The same histories, judged under several values of the model's data."""

from dataclasses import replace

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, failing, ratio
from tvreliab.numeric.mixture import Component, Mixture, scaled
from tvreliab.paths.anchors import Slots
from tvreliab.paths.grid import counts
from tvreliab.paths.histories import PADDING, Histories, histories


def _moved(component: Component, old: Slots, new: Slots) -> Component:
    """With its chance of each slot spread over the finer ones."""
    cell = old.edges.searchsorted(new.low[1:-1] + 0.5 * new.width[1:-1]).clip(1, len(old.edges) - 1)
    inside = component.slots[cell] * ratio(new.width[1:-1], old.width[cell])
    slots = np.concatenate([component.slots[:1], inside, component.slots[-1:]])
    return replace(component, slots=slots / slots.sum())


def pooled(samplers: list[tuple[Slots, Mixture]], knots: Array) -> tuple[Slots, Mixture]:
    """One proposal for them all, with the check points of each and at `knots`."""
    plan = max((slots.plan for slots, _ in samplers), key=lambda own: own.intervals)
    edges = np.unique(np.concatenate([slots.edges for slots, _ in samplers] + [knots]))
    slots = Slots(replace(plan, calendar=replace(plan.calendar, knots=knots)), edges)
    parts = [_moved(c, old, slots) for old, own in samplers for c in scaled(own.components, 1.0)]
    return slots, Mixture(parts)


def _judged(paths: Histories, rows: Array, problem: Problem, r: Array) -> Histories:
    times, marks = (x if len(x) == 1 else x[rows] for x in (paths.times, paths.marks))
    columns, switches = ([x[rows] for x in own] for own in (paths.columns, paths.switches))
    margins = problem.histories(r, columns, times, switches)
    failed = failing(margins) & (marks != PADDING)
    return Histories(times, marks, margins, failed, paths.weights[rows], columns, switches)


def tallies(
    slots: Slots, proposal: Mixture, problems: list[Problem], count: int, rng: np.random.Generator
) -> list[Tally]:
    """For problems whose processes have the same rates."""
    states = proposal.draw(count, rng)
    anchors, weights, _ = slots.anchors(states, rng)
    weights = weights * proposal.weights(states) * problems[0].weight(anchors.u)
    fails = np.array([~(own.g(anchors.u, anchors.t, anchors.on) > 0) for own in problems])
    hits = np.flatnonzero(fails.any(axis=0) & (weights > 0))
    anchors, weights, fails = anchors.take(hits), weights[hits], fails[:, hits]
    (values, lost), r = np.zeros((2, *fails.shape)), anchors.u[:, : problems[0].layout.r_size]
    skipped = np.ones(len(hits), dtype=bool)
    for rows, paths in histories(slots.plan, anchors.u, anchors, rng):
        skipped[rows] = False
        for k, problem in enumerate(problems):
            if len(own := np.flatnonzero(fails[k, rows])):
                judged = _judged(paths, own, problem, r[rows[own]])
                failures, _, losses = counts(judged, np.arange(len(own)))
                values[k, rows[own]] = judged.weights / np.maximum(failures, 1)
                lost[k, rows[own]] = losses[:, 0]
    found = []
    for k, problem in enumerate(problems):
        tally, own = Tally(), fails[k]
        shares = (weights * values[k] * (1 + lost[k] / 3))[own]
        tally.add(shares, count)
        tally.note("lost", (weights * values[k]) @ lost[k])
        tally.note("skipped", weights @ (skipped & own))
        t, u, on, _ = anchors.take(own)
        tally.note_states(u, on, problem.margins(u, t, on), shares)
        found.append(tally)
    return found
