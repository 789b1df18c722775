"""The interpreter gives PyTensor's numbers in every type, and the true ones where it overflows."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from scipy import stats

import tvreliab as tv
from tests.support import assert_agrees, model_of
from tvreliab.graph.build import problem_of
from tvreliab.graph.program import Program, evaluate
from tvreliab.methods.updating import model_diagnostics

DTYPES = [
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    "float32",
    "float64",
]
AS_WRITTEN = Mode(linker="py", optimizer=None)

# Each takes vectors of three elements, and gives one.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "add three": lambda a, b: pt.add(b, a > 1, b > 1),
    "subtract": lambda a, b: pt.maximum(a, b) - pt.minimum(a, b),
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / (abs(b) + 1),
    "floor divide": lambda a, b: pt.floor(a) // (pt.ceil(abs(b)) + 1),
    "remainder": lambda a, b: pt.floor(a) % (pt.ceil(abs(b)) + 1),
    "power": lambda a, b: a ** (b > 1),
    "square": lambda a, b: pt.sqr(a),
    "root": lambda a, b: pt.sqrt(abs(a)),
    "exp": lambda a, b: pt.exp(a > b),
    "erf": lambda a, b: pt.erf(a),
    "softplus": lambda a, b: pt.softplus(a / 2),
    "sign": lambda a, b: pt.sign(a),
    "round": lambda a, b: pt.round(a, mode="half_away_from_zero"),
    "equal": lambda a, b: pt.eq(a, b),
    "and": lambda a, b: a & a[::-1],
    "invert": lambda a, b: ~a > 1,
    "switch": lambda a, b: pt.switch(a, b, a > 1),
    "clip": lambda a, b: pt.clip(a, b, 2),
    "fill": lambda a, b: pt.full_like(a, 2) + pt.zeros_like(b),
    "cast": lambda a, b: abs(a).astype(b.dtype),
    "sum": lambda a, b: a.sum() + b,
    "product": lambda a, b: a[:2].prod() + b,
    "mean": lambda a, b: a.mean() + b,
    "extremes": lambda a, b: pt.stack([a.max(), b.max(), a.argmax()]),
    "any": lambda a, b: pt.stack([a.any(), b.all(), a[0]]),
    "running sum": lambda a, b: abs(pt.cumsum(a.astype("int8") if a.dtype == "bool" else a)),
    "dot": lambda a, b: pt.dot(a, b) + a,
    "join": lambda a, b: pt.concatenate([a[:1], b[1:] * 1]),
    "sort": lambda a, b: pt.sort(a)[::-1],
    "index": lambda a, b: a[(b > 1).astype("int8")],
    "write": lambda a, b: pt.set_subtensor(a[:1], abs(b[:1]).astype(a.dtype)),
}
SMALL = 6  # no operation overflows int8 on numbers up to this size


def leaf(dtype, rng, given):
    """A constant, a shared variable or an input. Halves are exact in every float."""
    lowest = 0 if dtype.startswith(("bool", "uint")) else -3
    fraction = 0.5 if dtype.startswith("float") else 0.0
    value = (rng.integers(lowest, 4, 3) + fraction).astype(dtype)
    kind = rng.choice(["constant", "shared", "input"])
    if kind == "constant":
        return pt.constant(value)
    if kind == "shared":
        return pytensor.shared(value)
    variable = pt.tensor(dtype=dtype, shape=(3,))
    given[variable] = value
    return variable


def by_pytensor(tensors, given):
    run = pytensor.function(list(given), tensors, mode=AS_WRITTEN, on_unused_input="ignore")
    return run(*given.values())


def rounding_of(tensor):
    """PyTensor's own error, which is that of the shortest float on the way to `tensor`."""
    dtypes = {getattr(v, "dtype", "") for v in ancestors([tensor])}
    resolutions = [float(np.finfo(d).resolution) for d in dtypes if d.startswith("float")]
    return 10 * max(resolutions, default=0.0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_generated_graphs_give_what_pytensor_gives(dtype):
    rng, given = np.random.default_rng(DTYPES.index(dtype)), {}
    operands = [leaf(dtype, rng, given) for _ in range(4)]
    others = [leaf(other, rng, given) for other in DTYPES]
    labels, tensors = [], []
    for _ in range(2):  # the second layer works on the results of the first
        layer = {}
        for name, operation in OPERATIONS.items():
            a = operands[rng.integers(len(operands))]
            b = (operands + others)[rng.integers(len(operands + others))]
            try:
                tensor = operation(a, b)
            except (TypeError, NotImplementedError):
                continue  # PyTensor has no such operation on these types
            layer[f"{name} of {a.dtype} and {b.dtype}"] = tensor
        labels += layer
        tensors += layer.values()
        values = by_pytensor(tensors, given)
        # A rounded float32 may fall on the other side of a step, so only exact results go on.
        exact = [np.all((np.abs(x) <= SMALL) & (x % 0.5 == 0)) for x in values]
        operands = [tensor for tensor, keep in zip(tensors, exact, strict=True) if keep]
    computed = Program(list(given), tensors).bind()(*given.values())
    for label, tensor, ours, theirs in zip(labels, tensors, computed, values, strict=True):
        rounding = rounding_of(tensor)
        assert ours == pytest.approx(theirs, rel=rounding, abs=rounding), label
        assert ours.dtype.kind == theirs.dtype.kind.replace("u", "i"), label


def test_a_running_sum_of_booleans_counts_them():
    """As NumPy's does. PyTensor's own would stop at one."""
    x = pt.dvector()
    (computed,) = Program([x], [pt.cumsum(x > 0) * 1.0]).bind()(np.array([1.0, -1.0, 2.0, 3.0]))
    assert computed.tolist() == [1, 1, 2, 3]


FORMULAS = {
    "product": lambda m, x: x * x * x * x * x * x * x * x * x * x * x,
    "power": lambda m, x: x**11 / 7,
    "difference": lambda m, x: (x - x * x) * x,
    "stack": lambda m, x: m.stack([x[0] ** 5, x[1] ** 11]),
    "join": lambda m, x: m.concatenate([x**5, x**11])[1:],
    "largest": lambda m, x: (x**11).max() + (x**5).min(),
    "sort": lambda m, x: m.sort(x**11).reshape((2, 1)),
    "dot": lambda m, x: m.dot(x**5, x**6) + m.dot(x, x),
    "matrix product": lambda m, x: m.outer(x**3, x**3) @ m.outer(x**3, x**3),
    "reduced product": lambda m, x: (x**6).prod() + (x**9).sum(),
    "running product": lambda m, x: m.cumprod(x**6),
    "choice": lambda m, x: m.where(x**11 > 2e22, x**5, x),
    "contraction": lambda m, x: m.einsum("i,i->", x**4, x**4),
}


@pytest.mark.parametrize("dtype", [d for d in DTYPES if "int" in d])
def test_integers_do_not_overflow(dtype):
    numbers = np.array([120, 100], dtype)
    for x in (pytensor.shared(numbers, shape=(2,)), pt.constant(numbers)):
        for name, formula in FORMULAS.items():
            (computed,) = evaluate([formula(pt, x)])
            assert computed == pytest.approx(formula(np, numbers.astype(float)), rel=1e-14), name


def test_an_integer_array_takes_a_result_that_has_outgrown_it():
    x = pytensor.shared(np.array([120, 100], "int32"))
    assert evaluate([pt.set_subtensor(x[0], x[1] ** 11)])[0] == pytest.approx([1e22, 100])


def test_a_negative_power_of_an_integer_is_a_fraction():
    assert evaluate([pt.constant(2) ** -2])[0] == 0.25


def test_large_integers_stay_exact():
    assert evaluate([(pt.constant(2) ** 60 + 1) % 2])[0] == 1


def test_a_bending_moment_from_integer_data():
    def margin():
        w, span = pm.Data("w", [50, 50]), pm.Data("span", [7000, 8000])
        return pm.Normal("capacity", 5.2e8, 4e7) - w * span * span / 8

    model = model_of(margin)
    assert tv.form(model).pf == pytest.approx(stats.norm.sf(3), rel=1e-6)
    assert_agrees(tv.failure_probability(model, seed=1), stats.norm.sf(3))


def test_a_deflection_whose_integers_outgrow_64_bits():
    def margin():
        w, span = pm.Data("w", np.array(50)), pm.Data("span", np.array(30_000))
        return pm.Normal("allowed", 40, 5) - 5 * w * span**4 / (384 * 210_000 * 1e11)

    deflection = 5 * 50 * 30_000**4 / (384 * 210_000 * 1e11)
    assert tv.form(model_of(margin)).beta == pytest.approx((40 - deflection) / 5)


def test_a_contraction_of_integer_data_with_a_variable():
    def margin():
        span, load = pm.Data("span", [70_000, 80_000]), pm.Normal("load", 1, 0.1, shape=2)
        return 1.4e10 - pt.einsum("i,i,i->", span, span, load)

    beta = (1.4e10 - 4.9e9 - 6.4e9) / np.hypot(4.9e8, 6.4e8)
    assert tv.form(model_of(margin)).beta == pytest.approx(beta)


def test_a_sum_of_conditions_is_what_pytensor_makes_it():
    def margin():
        x = pm.Data("x", 1.0)
        return pm.Normal("r", 3) - ((x > 0) + (x > -1) + pm.Normal("s", 0, 1e-6))

    assert tv.form(model_of(margin)).beta == pytest.approx(2)


def test_a_scan_that_multiplies_narrow_integers_gets_a_warning():
    def margin():
        spans = pm.Data("span", [7, 8])
        moments = pytensor.scan(lambda span: span * span, spans, return_updates=False)
        return pm.Normal("capacity", 200, 20) - moments.sum()

    model = model_of(margin)
    (diagnostic,) = model_diagnostics(problem_of(model), model)
    assert "multiplies int32 integers" in diagnostic.message
