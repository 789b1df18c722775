"""Look for regions where g is NaN, which no method may pass over as safe."""

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.rays import first_changes, ray_directions
from tvreliab.numeric.arrays import Array, norm
from tvreliab.numeric.normal import FAR

_CURE = (
    "Give the variable a distribution that cannot go there, or say what g is there with "
    "pm.math.switch."
)


def _where(problem: Problem, u: Array, t: float, on: Array) -> str:
    values, parts = problem.values(u[None], t, on), []
    sizes = [float(norm(u[v.columns])) for v in problem.layout.variables]
    for i in np.argsort(sizes)[::-1][:3]:
        variable = problem.layout.variables[i]
        if sizes[i] >= 0.3 * max(sizes) and variable.name in values:
            own = np.ravel(values[variable.name])
            k = int(np.abs(u[variable.columns]).argmax()) % len(own)
            parts.append(f"{variable.name}{f'[{k}]' * (len(own) > 1)} = {own[k]:.4g}")
    if problem.layout.switches:
        parts.append(f"with {problem.layout.combination(on)} on")
    return ", ".join(parts + [f"t = {problem.origin + t:g}"] * ("t" in problem.layout.g_sources))


def refuse_undefined_median(problem: Problem, times: Array) -> None:
    origin = np.zeros((len(times), problem.size))
    for on in (problem.each_on, ~problem.all_on)[: 1 + bool(problem.layout.switches)]:
        margins = problem.margins(origin, times, on)
        for i, k in np.argwhere(np.isnan(margins))[:1]:
            raise ModelError(
                f"The limit state {problem.layout.modes[k].limit_state!r} is NaN with every "
                f"variable at its median ({_where(problem, origin[0], times[i], on)}). Look for "
                "a root or a logarithm of a negative number, or for a 0 / 0 that has no limit."
            )


def undefined_diagnostics(
    problem: Problem, times: Array, combinations: Array, beta: float, lead: Array
) -> list[Diagnostic]:
    """Probe along rays for NaN that is likely enough to matter beside Phi(-beta).

    NaN behind the failure surface is failure. NaN that borders on safe states is undecided: it is
    refused if it could change the answer by a tenth, and reported otherwise.
    """
    if not problem.size:
        return []
    reach = min(float(np.hypot(max(beta, 0.0), 3.7)), FAR - 1)
    directions = ray_directions(problem.size, lead, np.random.default_rng(0), count=64)
    nearest: dict[bool, tuple[float, Array, float, Array]] = {}
    for t in times:
        for on in combinations:

            def defined(u: Array, t: float = t, on: Array = on) -> Array:
                return np.where(np.isnan(problem.g(u, t, on)), -1.0, 1.0)

            edge = first_changes(defined, directions, np.linspace(0, reach, 7)[1:], atol=1e-7)
            if not len(edge):
                continue
            beside_safe = problem.g(edge * (1 - 1e-4), t, on) > 0
            for u, kind in zip(edge, beside_safe, strict=True):
                if norm(u) < nearest.get(kind, (np.inf,))[0]:
                    nearest[bool(kind)] = float(norm(u)), u, float(t), on
    diagnostics = []
    for undecided, (distance, u, t, on) in nearest.items():
        share, where = ndtr(-distance) / max(ndtr(-beta), 1e-300), _where(problem, u, t, on)
        fact = f"g is NaN beyond {where}, a region of probability about {ndtr(-distance):.1g}"
        if undecided and share > 0.1:
            raise ModelError(f"{fact}: too much to leave undecided. {_CURE}")
        if undecided and share > 1e-3:
            diagnostics.append(
                Diagnostic(
                    Code.G_UNDEFINED,
                    f"{fact}. If that is failure, it can add {share:.1%} to pf. {_CURE}",
                )
            )
        elif not undecided and share > 0.01:
            diagnostics.append(
                Diagnostic(
                    Code.G_UNDEFINED,
                    f"{fact}. It lies behind the failure surface, and counts as failure.",
                )
            )
    return diagnostics
