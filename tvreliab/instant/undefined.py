"""Look for regions where g is NaN, which no method may pass over as safe."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.rays import first_changes, ray_directions
from tvreliab.numeric.arrays import TINY, Array, norm
from tvreliab.numeric.normal import FAR

# A NaN region's probability is judged as a share of pf. One that borders on safe states may or may
# not be failure, so it is held to stricter limits than one behind the failure surface.
_REFUSED_IF_UNDECIDED = 0.1
_REPORTED_IF_UNDECIDED = 1e-3
_REPORTED_IF_BEHIND = 0.01

# Rays end at hypot(beta, _REACH), where the density has fallen by exp(-3.7^2 / 2) = 1e-3: the least
# share that is reported. This check runs with every analysis, so it has few rays and few steps.
_REACH = 3.7
_RANDOM_RAYS = 64
_STEPS_ON_A_RAY = 6
_EDGE_TOLERANCE = 1e-7  # well within the next, so that the probe lands where g is defined
_INSIDE_THE_EDGE = 1e-4  # relative: g's sign is read this much nearer to the origin

# A message names the few variables that lie furthest out, and none that is far behind the first.
_MOST_NAMED = 3
_NAMED_SHARE = 0.3

_CURE = (
    "Give the variable a distribution that cannot go there, or say what g is there with "
    "pm.math.switch."
)


class _Edge(NamedTuple):
    """A point at which g becomes NaN."""

    distance: float
    u: Array
    t: float
    on: Array


def _place_in_words(problem: Problem, u: Array, t: float, on: Array) -> str:
    """A state as the user knows it, such as "fc = 0, t = 10"."""
    layout = problem.layout
    values = problem.values(u[None], t, on)
    distances = [float(norm(u[variable.columns])) for variable in layout.variables]
    parts = []
    for i in np.argsort(distances)[::-1][:_MOST_NAMED]:
        variable = layout.variables[i]
        if distances[i] >= _NAMED_SHARE * max(distances) and variable.name in values:
            elements = np.ravel(values[variable.name])
            furthest = int(np.abs(u[variable.columns]).argmax()) % len(elements)
            name = f"{variable.name}[{furthest}]" if len(elements) > 1 else variable.name
            parts.append(f"{name} = {elements[furthest]:.4g}")
    if layout.switches:
        parts.append(f"with {layout.combination(on)} on")
    if "t" in layout.g_sources:
        parts.append(f"t = {problem.origin + t:g}")
    return ", ".join(parts)


def refuse_undefined_median(problem: Problem, times: Array) -> None:
    """Raise if g is NaN at the medians at one of the `times`, with every load on or with none."""
    origin = np.zeros((len(times), problem.size))
    combinations = [problem.each_on]
    if problem.layout.switches:
        combinations.append(~problem.all_on)
    for on in combinations:
        undefined = np.argwhere(np.isnan(problem.margins(origin, times, on)))
        if len(undefined):
            row, mode = undefined[0]
            place = _place_in_words(problem, origin[0], times[row], on)
            raise ModelError(
                f"The limit state {problem.layout.modes[mode].limit_state!r} is NaN with every "
                f"variable at its median ({place}). Look for a root or a logarithm of a negative "
                "number, or for a 0 / 0 that has no limit."
            )


def _nearest_edges(
    problem: Problem, times: Array, combinations: Array, directions: Array, reach: float
) -> dict[bool, _Edge]:
    """The nearest edge of NaN that borders on safe states (True), and on failed ones (False)."""
    radii = np.linspace(0, reach, _STEPS_ON_A_RAY + 1)[1:]
    nearest: dict[bool, _Edge] = {}
    for t in times:
        for on in combinations:

            def defined(u: Array, t: float = t, on: Array = on) -> Array:
                return np.where(np.isnan(problem.g(u, t, on)), -1.0, 1.0)

            edges = first_changes(defined, directions, radii, atol=_EDGE_TOLERANCE)
            if not len(edges):
                continue
            beside_safe = problem.g(edges * (1 - _INSIDE_THE_EDGE), t, on) > 0
            for u, undecided in zip(edges, beside_safe.tolist(), strict=True):
                distance = float(norm(u))
                least = nearest[undecided].distance if undecided in nearest else np.inf
                if distance < least:
                    nearest[undecided] = _Edge(distance, u, float(t), on)
    return nearest


def undefined_diagnostics(
    problem: Problem, times: Array, combinations: Array, beta: float, lead: Array
) -> list[Diagnostic]:
    """Probe along rays for NaN that is likely enough to matter beside Phi(-beta).

    NaN behind the failure surface is failure. NaN that borders on safe states is undecided: it is
    refused if it could change the answer by a tenth, and reported otherwise. A region's probability
    is taken as Phi(-distance) of its nearest edge. `lead` is the direction of the design point.
    """
    if not problem.size:
        return []
    reach = min(float(np.hypot(max(beta, 0.0), _REACH)), FAR - 1)
    directions = ray_directions(problem.size, lead, np.random.default_rng(0), count=_RANDOM_RAYS)
    diagnostics = []
    for undecided, edge in _nearest_edges(problem, times, combinations, directions, reach).items():
        probability = ndtr(-edge.distance)
        share = probability / max(ndtr(-beta), TINY)
        place = _place_in_words(problem, edge.u, edge.t, edge.on)
        fact = f"g is NaN beyond {place}, a region of probability about {probability:.1g}"
        if undecided and share > _REFUSED_IF_UNDECIDED:
            raise ModelError(f"{fact}: too much to leave undecided. {_CURE}")
        if undecided and share > _REPORTED_IF_UNDECIDED:
            message = f"{fact}. If that is failure, it can add {share:.1%} to pf. {_CURE}"
            diagnostics.append(Diagnostic(Code.G_UNDEFINED, message, "beside safe states"))
        elif not undecided and share > _REPORTED_IF_BEHIND:
            message = f"{fact}. It lies behind the failure surface, and counts as failure."
            diagnostics.append(Diagnostic(Code.G_UNDEFINED, message, "beside failed states"))
    return diagnostics
