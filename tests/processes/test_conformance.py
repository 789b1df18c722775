"""What must hold for every kind of process. A new kind adds a line to `CASES`."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.processes.new_kinds import autoregressive, harmonic, markov_wave
from tests.support import model_of, quietly
from tvreliab.figures.inventory import inventory
from tvreliab.graph.build import problem_of
from tvreliab.paths.histories import PADDING, Anchors, Plan, histories
from tvreliab.paths.timing import Calendar
from tvreliab.processes import kinds
from tvreliab.processes.base import Jumping, Process
from tvreliab.processes.likelihood import HasMaxima, HasPulses
from tvreliab.processes.rates import gather

LEVEL, PERIOD = 2.0, 3.0
ABOVE = stats.norm.sf(LEVEL)
RICE = np.exp(-(LEVEL**2) / 2) / (2 * np.pi)  # upcrossings in a unit of phase


class Case(NamedTuple):
    """`declare(pace)` makes a process "S", whose rates are multiplied by `pace` if they can be.

    At a pace of one, the other two are closed forms for `LEVEL`. `rate` is None if it has none.
    """

    declare: Callable
    exceedance: float
    rate: float | None


def normal():
    return tv.Normal.dist(0, 1)


def overlapping(rate, duration, shape, scale):
    """Gamma amplitudes add up to gamma sums, and only an arrival can cross."""
    counts = np.arange(30)
    chances = stats.poisson.pmf(counts, rate * duration)
    above = np.append(0.0, stats.gamma.sf(LEVEL, shape * (counts + 1), scale=scale))
    amplitude = {"mean": shape * scale, "std": np.sqrt(shape) * scale}
    return Case(
        lambda pace: tv.PoissonPulses(
            "S", tv.Gamma.dist(**amplitude), rate * pace, duration, max_pulses=10
        ),
        chances @ above[:-1],
        rate * chances @ np.diff(above),
    )


def vector(pace):
    """Its first component has a variance of one, and omega0 = 3."""
    derivative = pace**2 * np.array([[9.0, 1.0], [1.0, 5.0]])
    return tv.VectorGaussianProcess("S", 0, [[1, 0.3], [0.3, 1]], derivative)[0]


CASES = {
    "ergodic sequence": Case(
        lambda pace: tv.ErgodicSequence("S", normal(), 0.25), ABOVE, 4 * ABOVE * (1 - ABOVE)
    ),
    "intermittent Ferry Borges": Case(
        lambda pace: tv.FerryBorges("S", normal(), 0.25, probability=0.6),
        0.6 * ABOVE,
        4 * 0.6 * ABOVE * (1 - 0.6 * ABOVE),
    ),
    "wave": Case(
        lambda pace: tv.RectangularWave("S", normal(), 3 * pace), ABOVE, 3 * ABOVE * (1 - ABOVE)
    ),
    "intermittent wave": Case(
        lambda pace: tv.RectangularWave("S", normal(), 3 * pace, duration=0.5),
        0.6 * ABOVE,
        3 * ABOVE * (1 - 0.6 * ABOVE),
    ),
    "pulses": overlapping(rate=2.0, duration=0.3, shape=4.0, scale=0.15),
    "Gaussian": Case(lambda pace: tv.GaussianProcess("S", 0, 1, omega0=3 * pace), ABOVE, 3 * RICE),
    "kernel": Case(
        lambda pace: tv.GaussianProcess("S", 0, kernel=pm.gp.cov.Matern52(1, ls=0.5)),
        ABOVE,
        np.sqrt(5 / 3) / 0.5 * RICE,
    ),
    "vector": Case(vector, ABOVE, 3 * RICE),
    "autoregressive, from a test": Case(lambda pace: autoregressive("S", 4.0), ABOVE, None),
    "harmonic, from a test": Case(lambda pace: harmonic("S", 3 * pace), ABOVE, 3 * RICE),
    "Markov wave, from a test": Case(lambda pace: markov_wave("S", 3 * pace), ABOVE, None),
}


@pytest.fixture(scope="module", params=CASES)
def steady(request):
    """The case, and its model with a fixed level."""
    case = CASES[request.param]
    return case, model_of(lambda: LEVEL - case.declare(1.0))


def process_of(model):
    (process,) = problem_of(model).layout.processes
    return process


def plan_of(model):
    calendar = Calendar(problem_of(model), 0.0, PERIOD, np.array([0.0, PERIOD]))
    return Plan(calendar, intervals=120, extra=np.array([0.0, 1.1, 2.9]))


def test_every_kind_in_the_package_has_a_case():
    covered = {type(process_of(model_of(lambda c=c: c.declare(1.0)))) for c in CASES.values()}
    for file in pkgutil.iter_modules(kinds.__path__, f"{kinds.__name__}."):
        for _, kind in inspect.getmembers(importlib.import_module(file.name), inspect.isclass):
            if issubclass(kind, Process) and kind.__module__ == file.name:
                assert kind in covered


def test_the_marginal_at_an_instant(steady):
    case, model = steady
    result = tv.failure_probability(model, at=1.1, seed=1)
    assert result.pf == pytest.approx(case.exceedance, abs=3 * result.std_error + 1e-9)


def test_free_histories_have_that_marginal_and_cross_at_the_rate(steady):
    case, model = steady
    plan, rng, count = plan_of(model), np.random.default_rng(2), 20_000
    u = rng.standard_normal((count, plan.calendar.problem.size))
    failed, crossings = np.zeros((count, len(plan.extra))), np.zeros(count)
    for rows, paths in histories(plan, u, None, rng):
        times = np.broadcast_to(paths.times, paths.failed.shape)
        for k, t in enumerate(plan.extra):
            failed[rows, k] = paths.failed[np.arange(len(rows)), (times <= t).sum(axis=1) - 1]
        points = np.where(paths.marks != PADDING, np.arange(times.shape[1]), 0)
        is_failed = gather(paths.failed, np.maximum.accumulate(points, axis=1))
        crossings[rows] = (is_failed[:, 1:] & ~is_failed[:, :-1]).sum(axis=1)
    error = np.sqrt(case.exceedance / count)
    assert failed.mean(axis=0) == pytest.approx(case.exceedance, abs=3.5 * error)
    if case.rate is not None:
        # The redraw at the very end of a period belongs to the next one.
        span = PERIOD - 0.25 * bool(plan.calendar.problem.layout.regular)
        error = crossings.std() / np.sqrt(count)
        assert crossings.mean() == pytest.approx(case.rate * span, abs=3.5 * error)


def test_the_outcrossing_rate_is_right_or_is_refused_by_name(steady):
    case, model = steady
    if case.rate is None:
        with pytest.raises(tv.OptionError, match=f"'S' has no .* {process_of(model).title!r}"):
            tv.outcrossing_rate(model)
    else:
        assert tv.outcrossing_rate(model, rtol=0.01) == pytest.approx(case.rate, rel=0.03)


def test_an_anchored_history_passes_through_its_anchor(steady):
    _, model = steady
    plan, rng, count = plan_of(model), np.random.default_rng(3), 50
    problem = plan.calendar.problem
    u = rng.standard_normal((count, problem.size))
    on = problem.rates(u, 1.1).draw(rng)
    anchors = Anchors(np.full(count, 1.1), u, on, np.zeros((count, 1), dtype=int))
    for rows, paths in histories(plan, u, anchors, rng):
        at_anchor = np.broadcast_to(paths.times == 1.1, paths.failed.shape).argmax(axis=1)
        margins = paths.margins[np.arange(len(rows)), at_anchor]
        assert margins == pytest.approx(problem.margins(u[rows], 1.1, on[rows]), abs=2e-3)


def test_only_a_jumping_kind_has_jumps_at_random_times(steady):
    _, model = steady
    plan, rng = plan_of(model), np.random.default_rng(4)
    ((_, paths),) = histories(plan, np.zeros((20, plan.calendar.problem.size)), None, rng)
    assert (len(paths.times) > 1) == isinstance(process_of(model), Jumping)


@pytest.mark.parametrize("name", CASES)
def test_path_sampling_agrees_with_plain_simulation(name):
    """With a rate that changes, and a g that moves between jumps, so that every role is used."""

    def margin():
        t = tv.time()
        return tv.Normal("R", 3.0, 0.3) - 0.2 * t - CASES[name].declare(0.6 + 0.3 * t)

    model = model_of(margin)
    sampled, plain = (
        tv.failure_probability(model, PERIOD, method=method, rtol=0.02, seed=5)
        for method in ("path-sampling", "monte-carlo")
    )
    assert sampled.pf == pytest.approx(
        plain.pf, abs=3 * np.hypot(sampled.std_error, plain.std_error)
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("observe", "ability"), [(tv.observe_maxima, HasMaxima), (tv.observe_pulses, HasPulses)]
)
def test_a_record_of_it_is_taken_or_is_refused_by_name(name, observe, ability):
    with pm.Model() as model:
        tv.limit_state("g", LEVEL - CASES[name].declare(1.0))
        if isinstance(process_of(model), ability):
            assert observe(model["S"], [1.0, 1.5]) in model.potentials
        else:
            with pytest.raises(tv.ModelError, match="of 'S'"):
                observe(model["S"], [1.0, 1.5])


def test_it_is_described_and_keeps_its_kind_in_a_copy(steady):
    _, model = steady
    process = process_of(model)
    (entry,) = inventory(model).variables
    assert entry.motion.startswith(process.title)
    for copy in (pm.do(model, {}), cloudpickle.loads(cloudpickle.dumps(model))):
        assert process_of(copy).title == process.title


def test_the_formula_is_checked_or_refused(steady):
    """Whatever its crossings are like, the formula is within 25% or says that it is not."""
    case, model = steady
    if case.rate is None:
        with pytest.raises(tv.OptionError, match="no outcrossing rate"):
            tv.failure_probability(model, 20, method="outcrossing", seed=6)
        return
    formula = quietly(tv.failure_probability, model, 20, method="outcrossing", seed=6)
    plain = tv.failure_probability(model, 20, method="monte-carlo", seed=6)
    assert formula.diagnostics or formula.pf == pytest.approx(plain.pf, rel=0.25)
