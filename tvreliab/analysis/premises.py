"""Whether the outcrossing formula's premises hold: independent crossings, and slow rates."""

import numpy as np

from tvreliab.instant.approximations import TOLERATED, differs
from tvreliab.instant.estimate import Estimate
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.first_passage import quick_estimate
from tvreliab.period.exposure import activity, clump_size, exposure
from tvreliab.period.knots import beta_in_time
from tvreliab.period.scenario import Scenario

_CLUMPS = (
    "Crossings come in clumps: while a slow load stays high, the limit is crossed again and again. "
    "The outcrossing formula counts each time, "
)
_CURE = "method='path-sampling' has no such error."


def _cycle_clump(scene: Scenario, point: Point) -> float:
    """How many dips of a cyclic g one value of a slow process lives through."""
    if "t" not in scene.problem.layout.g_sources:
        return 1.0
    beta = beta_in_time(point, scene.knots)
    dips = np.diff((beta < beta.min() + 0.3).astype(int), prepend=0).clip(0).sum()
    arrivals, _, influence = activity(point)
    pace = float(arrivals @ influence)
    return max(1.0, dips / (1 + pace * scene.span)) if pace else 1.0


def _clumped(scene: Scenario) -> bool:
    branches = scene.branches[:16]
    logs = np.array([exposure(branch, scene.span).log_estimate for branch in branches])
    shares = np.exp(logs - logs.max())
    sizes = [max(clump_size(b, scene.span), _cycle_clump(scene, b)) for b in branches]
    return bool(shares.sum() / (shares / sizes).sum() > TOLERATED)


def lagging_doubts(scene: Scenario) -> list[str]:
    """The formula takes a wave's chance of being on from its rates of the moment."""
    problem, layout = scene.problem, scene.problem.layout
    if not (layout.switches and layout.rate_sources & {"t", "Q"} and scene.span):
        return []
    times, u = np.linspace(scene.start, scene.end, 2003), scene.branches[0].u
    now = problem.rates(np.tile(u, (len(times), 1)), times)
    waves = [layout.processes.index(wave) for wave in layout.intermittent]
    memory = ratio(np.ones(1), now.rate[:, waves] + now.release, scene.span)
    change: Array = np.zeros(len(waves))
    for k in range(len(waves)):
        before = np.interp(times - memory[:, k], times, now.on_fraction[:, k])
        change[k] = np.abs(before - now.on_fraction[:, k]).mean()
    for i in layout.indices("regular"):
        moved = np.tile(u, (len(times), 1))
        moved[:, layout.processes[i].columns] -= 1.0
        step = np.abs(problem.rates(moved, times).on_fraction - now.on_fraction)
        change += (step * np.minimum(memory * now.rate[:, i, None], 1.0)).mean(axis=0)
    return [
        f"The rate of {wave.name!r} changes within the length of a pulse, which the outcrossing "
        "formula does not follow. It may be too high or too low."
        for wave, own, mean in zip(
            layout.intermittent, change, now.on_fraction.mean(0), strict=True
        )
        if own > 0.1 * mean
    ]


def formula_doubts(scene: Scenario, result: Estimate) -> list[str]:
    """Compare with sampled histories where those are short, and else check the premises."""
    if result.method == "upper-bound" or not result.value:
        return lagging_doubts(scene)
    check = quick_estimate(scene) if scene.problem.layout.processes else None
    if check is None:
        clumps = [f"{_CLUMPS}and may be several times too high."] if _clumped(scene) else []
        return clumps + lagging_doubts(scene)
    if not differs(result.value, check.mean, np.hypot(check.std_error, result.std_error or 0.0)):
        return []
    found = f"a quick run of path sampling gives {check.mean:.2g} ± {check.std_error:.1g}. {_CURE}"
    if result.value > check.mean and (_clumped(scene) or not result.warnings):
        return [f"{_CLUMPS}and is too high: {found}"]
    if result.warnings:  # they already name the approximation that is at fault
        return []
    return [*lagging_doubts(scene), f"The outcrossing formula is unreliable here: {found}"]
