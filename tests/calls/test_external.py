import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME, G, wave
from tests.problems.static import STATIC
from tests.support import assert_agrees, gumbel, lognormal, model_of, normal_grid, quietly, warned


class Counted:
    __name__ = "solver"

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, *inputs):
        self.calls.append(inputs)
        return self.function(*inputs)


def deflection(force, modulus, inertia):
    return force * 9 / (modulus * inertia)


def beam(function, **options):
    def margin():
        force, modulus = tv.LogNormal("F", 9000, 1800), tv.LogNormal("E", 2.1e11, 1.2e10)
        inertia = tv.LogNormal("I", 6e-5, 4e-6)
        return 0.0125 - tv.external(function, force, modulus, inertia, **options)

    return model_of(margin)


BEAM = STATIC["si_units"]
BEAM_ALPHA = np.sqrt(np.log1p(np.square([0.2, 1.2 / 21, 0.4 / 6]))) * [1, -1, -1]
BEAM_ALPHA /= np.linalg.norm(BEAM_ALPHA)


def slopes(f, e, i):
    return [deflection(f, e, i) / x for x in (f, -e, -i)]


@pytest.mark.parametrize("search", ["global", "local"])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("gradient", [None, slopes])
def test_form_finds_the_exact_index(search, vectorized, gradient):
    result = tv.form(beam(deflection, gradient=gradient, vectorized=vectorized), search=search)
    assert result.beta == pytest.approx(BEAM.beta, abs=1e-5)
    assert [result.alpha[name] for name in "FEI"] == pytest.approx(BEAM_ALPHA, abs=2e-3)


def test_a_local_search_takes_few_calls_and_none_twice():
    solver = Counted(deflection)
    result = tv.form(beam(solver), search="local")
    assert result.n_evaluations == len(solver.calls) == len(set(solver.calls)) <= 20
    assert all(type(x) is float for x in solver.calls[0])
    solver = Counted(deflection)
    tv.form(beam(solver, gradient=slopes), search="local")
    assert len(solver.calls) <= 7


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.sampled_from([0.0, 3.0, 1e4]))
def test_the_steps_suit_any_units_and_a_mean_of_zero(power, offset):
    unit = 10.0**power

    def margin():
        x = tv.Normal("x", offset * unit, unit)
        return tv.external(lambda a, b: 20 - np.exp(a / unit - offset + b), x, tv.Normal("y", 0, 1))

    assert tv.form(model_of(margin), search="local").beta == pytest.approx(
        np.log(20) / 2**0.5, 1e-5
    )


@pytest.mark.parametrize("digits", [4, 6])
def test_a_solver_that_prints_few_digits_still_converges(digits):
    model = beam(lambda *x: float(f"{deflection(*x):.{digits}g}"))
    assert tv.form(model, search="local").beta == pytest.approx(BEAM.beta, abs=0.02)
    assert_agrees(tv.failure_probability(model, seed=1), BEAM.pf)


def test_sorm_and_sensitivities_pass_through():
    def margin():
        x, y = tv.Normal("x", 0, 1), tv.Normal("y", 0, 1)
        return tv.external(lambda a, b, c: c - a + 0.05 * b**2, x, y, pm.Data("level", 3.0))

    for search in ("local", "global"):
        result = tv.sorm(model_of(margin), correction="breitung", search=search)
        assert result.pf == pytest.approx(stats.norm.sf(3) / np.sqrt(1.3), rel=2e-3)
        assert result.sensitivities["level"] == pytest.approx(1, abs=1e-3)
        assert result.sensitivities["x.mean"] == pytest.approx(-1, abs=1e-3)


def test_results_are_kept_between_analyses_until_the_function_changes():
    setting = {"factor": 1.0}
    solver = Counted(lambda *x: setting["factor"] * deflection(*x))
    model = beam(solver)
    first, calls = tv.failure_probability(model, seed=1), len(solver.calls)
    assert tv.failure_probability(model, seed=1).to_dict() == first.to_dict()
    assert len(solver.calls) == calls + 1
    setting["factor"] = 1.2
    spread = np.sqrt(np.log1p(np.square([0.2, 1.2 / 21, 0.4 / 6])).sum())
    assert_agrees(
        tv.failure_probability(model, seed=1), stats.norm.sf(BEAM.beta - np.log(1.2) / spread)
    )


def branches(x, y):
    bowl, along = 3 + 0.1 * (x - y) ** 2, (x + y) / 2**0.5
    return [bowl - along, bowl + along, x - y + 7 / 2**0.5, y - x + 7 / 2**0.5]


def of_normals(function, count=2, **options):
    inputs = lambda: (tv.Normal(f"x{k}", 0, 1) for k in range(count))  # noqa: E731
    return model_of(lambda: tv.external(function, *inputs(), **options))


@pytest.mark.parametrize(
    ("name", "function", "shape"),
    [
        ("four_branches", lambda x, y: min(branches(x, y)), ()),
        ("four_branches", branches, 4),
        ("rp89", lambda x, y: min(8 - x**2 - y, 6 - x / 5 - y), ()),
        ("rp111", lambda x, y: 12.5 - abs(x * y), ()),
    ],
)
def test_auto_finds_every_way_to_fail_in_a_few_hundred_calls(name, function, shape):
    solver = Counted(function)
    result = tv.failure_probability(of_normals(solver, shape=shape), seed=1)
    assert_agrees(result, STATIC[name].pf)
    assert len(solver.calls) == result.n_evaluations < 500


def test_form_counts_the_design_points_that_a_local_search_misses():
    model = of_normals(lambda x, y: min(8 - x**2 - y, 6 - x / 5 - y))
    result = quietly(tv.form, model)
    assert result.beta == pytest.approx(STATIC["rp89"].beta, abs=1e-4)
    assert len(result.design_points) == 2


@pytest.mark.parametrize("budget", [15, 60, 3000])
@pytest.mark.parametrize("vectorized", [False, True])
def test_max_evaluations_is_a_strict_limit(budget, vectorized):
    solver = Counted(lambda x, y: np.where(x + y > 3.5, -1.0, 1.0) + 0.01 * x)
    model = of_normals(solver, vectorized=vectorized)
    result = quietly(tv.failure_probability, model, max_evaluations=budget, seed=1)
    assert sum(np.size(x) for x, _ in solver.calls) <= budget
    assert result.warnings
    if budget > 1000:
        assert_agrees(result, stats.norm.sf(3.5 / 2**0.5))


@pytest.mark.parametrize("budget", [30, 70])
def test_a_budget_may_run_out_between_two_uses_of_a_function_in_one_limit_state(budget):
    solver = Counted(lambda built, wear, t: built - wear * t)

    def margin():
        built, wear = tv.Normal("built", 10, 1), tv.Normal("wear", 0.1, 0.01)
        strength = tv.external(solver, built, wear, tv.time())
        return tv.at(strength, 5) + tv.at(strength, 10) - tv.Normal("load", 12, 1)

    model = model_of(margin)
    result = quietly(tv.failure_probability, model, max_evaluations=budget, rtol=0.1, seed=1)
    # g = 2 built - 15 wear - load is normal.
    exact = stats.norm.sf(6.5 / np.sqrt(4 + 0.15**2 + 1))
    assert result.pf == pytest.approx(exact, rel=0.2)
    assert result.interval[0] <= exact <= result.interval[1]
    assert len(solver.calls) <= budget


def test_too_small_a_budget_is_refused():
    with pytest.raises(tv.ConvergenceError, match="at least 9 calls"):
        tv.failure_probability(beam(deflection), max_evaluations=5)


@pytest.mark.parametrize("method", ["importance", "monte-carlo", "subset"])
def test_a_named_sampler_calls_the_function_itself(method):
    solver = Counted(lambda x, y: 2 - x - 0.2 * np.sin(3 * y))
    result = tv.failure_probability(of_normals(solver), method=method, rtol=0.1, seed=1)
    z, weights = normal_grid()
    assert_agrees(result, weights @ stats.norm.sf(2 - 0.2 * np.sin(3 * z)))
    assert len(solver.calls) > 2000
    assert "surrogate error" not in result.details


@pytest.mark.long
def test_loads_and_time_may_be_inputs():
    def margin():
        strength, decay = tv.LogNormal("R", 300, 30), tv.LogNormal("a", 0.006, 0.003)
        load = wave("S", G(70, 14), 1 + 0.02 * tv.time())
        return tv.external(solver, strength, decay, tv.time(), load)

    solver = Counted(lambda r, a, t, s: r * np.exp(-a * t) - s)
    result = tv.failure_probability(model_of(margin), 50, rtol=0.04, seed=1)
    assert_agrees(result, LIFETIME["W10"].true)
    assert len(solver.calls) < 600


def test_an_array_input_and_intermittent_loads():
    def margin():
        loads = wave("S1", G(0.38, 0.27), 1, 0.04), wave("S2", G(0.28, 0.14), 1, 0.001)
        effect = tv.external(lambda s: s @ [86.8, 101], pt.stack(loads))
        return tv.LogNormal("R", 280, 22.4) - 22.9 - effect

    result = tv.failure_probability(model_of(margin), 50, seed=1)
    assert_agrees(result, LIFETIME["W4"].true, reference_error=0.007)


def test_other_analyses_and_pymc_take_it_too():
    def margin():
        capacity = tv.external(np.square, tv.LogNormal("side", 14, 0.7), vectorized=True)
        return capacity - wave("S", G(70, 14), 1)

    model, (z, weights) = model_of(margin), normal_grid()
    over = gumbel(70, 14).sf(lognormal(14, 0.7).ppf(stats.norm.cdf(z.clip(-8, 8))) ** 2)
    assert tv.outcrossing_rate(model) == pytest.approx(weights @ (over * (1 - over)), rel=0.03)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert_agrees(tv.failure_probability(copy, 1e-9, seed=1), weights @ over)
    x = pt.dscalar()
    slope = pt.grad(tv.external(lambda a: a**3, x), x).eval({x: 2.0}, mode="FAST_COMPILE")
    assert slope == pytest.approx(12)


def test_data_on_an_external_response_update_the_model():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1)
        response = tv.external(lambda a: 2 * a, x, vectorized=True)
        pm.Normal("seen", response, 2, observed=2.0)
        tv.limit_state("g", 5 - response)
    assert_agrees(tv.failure_probability(model, seed=1), stats.norm.sf(2.5, 0.5, 0.5**0.5))


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_shows_the_inputs_that_caused_it(vectorized):
    def solver(force, modulus, inertia):
        if np.any(force > 12_000):
            raise np.linalg.LinAlgError("singular matrix")
        return deflection(force, modulus, inertia)

    with pytest.raises(
        tv.ExternalError, match=r"solver raised LinAlgError at F = \d+.*, I = "
    ) as info:
        tv.failure_probability(beam(solver, vectorized=vectorized))
    assert info.value.inputs["F"] > 12_000
    assert isinstance(info.value.__cause__, np.linalg.LinAlgError)


def test_nan_from_a_solver_is_never_passed_over():
    model = of_normals(lambda x, y: np.nan if x > 2 else 4 - y)
    try:
        result = quietly(tv.failure_probability, model, seed=1, max_evaluations=4000)
    except tv.ModelError as error:
        assert "NaN" in str(error)
    else:
        assert warned(result, "NaN") or warned(result, "surrogate")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"function": lambda *x: None}, "returned None"),
        ({"function": lambda *x: x[0] > 1}, "not a comparison"),
        ({"function": lambda *x: x}, "give shape="),
        ({"function": lambda *x: 1.0, "vectorized": True}, "first axis"),
        ({"function": deflection, "gradient": lambda *x: slopes(*x)[:2]}, "each of its 3"),
        ({"function": deflection, "gradient": lambda *x: np.abs(slopes(*x))}, "does not match"),
    ],
)
def test_a_wrong_return_value_is_named(options, words):
    with pytest.raises(tv.ExternalError, match=words):
        tv.form(beam(**options))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((3.0, 1.0), {}, "function first"),
        ((abs,), {}, "inputs"),
        ((abs, "mesh.msh"), {}, "input 1"),
        ((abs, 1.0), {"shape": 0}, "shape"),
        ((abs, 1.0), {"step": 2}, "step"),
        ((abs, 1.0), {"gradient": True}, "gradient"),
    ],
)
def test_a_wrong_declaration_is_refused(arguments, options, words):
    with pytest.raises(tv.ModelError, match=words):
        tv.external(*arguments, **options)
