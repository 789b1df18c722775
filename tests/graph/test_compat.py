"""What graph/compat.py assumes about PyMC and PyTensor, and that no other module assumes it.

If a test here fails after an upgrade, mend the function of compat.py that it calls. If the module
cannot even be imported, the error names the private name or the class that has moved.
"""

import ast
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.printing import str_for_dist
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import assert_op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from scipy import special, stats

import tvreliab as tv
from tvreliab.graph import compat, quantiles
from tvreliab.graph.program import Program, evaluate

PACKAGE = Path(tv.__file__).parent

x, y = pt.dvector("x"), pt.dvector("y")
index, indices = pt.lscalar("index"), pt.lvector("indices")


def values_of(*tensors):
    """Their single numbers."""
    return [value.item() for value in evaluate(tensors)]


# Defining ops and distributions


class Cube(compat.DifferentiableOp):
    def make_node(self, value):
        return Apply(self, [value], [value.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3

    def backward(self, inputs, output, cotangent):
        return [cotangent * 3 * output / inputs[0]]


def test_pytensor_differentiates_an_op_by_its_backward_method():
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a deprecation of the method's name
        gradient = pt.grad(5 * Cube()(x).sum(), x)
    assert Program([x], [gradient]).bind()(np.array([2.0]))[0] == pytest.approx([60])


def test_an_op_that_takes_batch_axes_is_not_wrapped_in_a_loop():
    @compat.takes_batch_axes
    class BatchedCube(Cube):
        pass

    batch = {x: pt.dmatrix()}
    assert isinstance(vectorize_graph(BatchedCube()(x), batch).owner.op, BatchedCube)
    looped = vectorize_graph(Cube()(x), batch).owner.op
    assert isinstance(looped, Blockwise)
    assert isinstance(compat.unbatched(looped), Cube)
    assert compat.unbatched(pt.add) is pt.add


def test_pymc_prints_a_family_by_the_name_it_is_printed_as():
    with pm.Model():
        variable = tv.Beta("b", mean=0.4, std=0.1)
    assert str_for_dist(variable).startswith("b ~ Beta(")
    assert r"\operatorname{Beta}" in str_for_dist(variable, formatting="latex")


def test_pymc_gives_a_family_the_default_transform_that_was_set():
    with pm.Model() as model:
        frechet = tv.Frechet("f", mean=10, cov=0.2)
        beta = tv.Beta("b", mean=4, std=1, lower=2, upper=7)
        exponential = tv.Exponential("e", mean=5, std=2)
    transforms = model.rvs_to_transforms
    assert transforms[frechet] is tr.log
    assert values_of(*compat.interval_bounds(transforms[beta], beta)) == [2, 7]
    lower, upper = compat.interval_bounds(transforms[exponential], exponential)
    assert (values_of(lower), upper) == ([3], None)


# Telling what a node computes


def test_a_scalar_operation_is_found_elementwise_and_along_an_axis():
    assert compat.op_of(x) is None
    assert isinstance(compat.scalar_operation(compat.op_of(x + y)), ps.Add)
    assert compat.scalar_operation(compat.op_of(pt.dot(x, y))) is None
    assert compat.computes(x.sum(), ps.Add)
    assert compat.computes(pt.maximum(x, y), ps.Maximum)
    assert compat.computes(x.max(), ps.Maximum)
    assert compat.computes((x > y).all(), ps.AND)
    assert not compat.computes(x, ps.Add)
    assert not compat.computes(x - y, ps.Add, ps.Mul)


def test_a_scalar_operation_has_its_usual_name_and_its_numpy_function():
    assert compat.function_name(ps.exp) == "exp"
    assert compat.function_name(pt.maximum.scalar_op) == "maximum"
    assert compat.numpy_function(ps.exp, 1) is np.exp
    assert compat.numpy_function(ps.erf, 1) is special.erf
    assert compat.numpy_function(ps.add, 3) is None


def test_an_op_tells_where_it_comes_from():
    assert compat.library_of(pt.random.weibull(2.0).owner.op) == "pytensor"
    assert compat.library_of(pm.Weibull.dist(2, 1).owner.op) == "pymc"
    assert compat.library_of(tv.GEV.dist(0, 1, 0.1).owner.op) == "tvreliab"
    assert all(map(compat.is_built_in, [pt.add, x[0].owner.op, assert_op]))
    assert not compat.is_built_in(Cube())


def test_a_check_of_parameters_is_told_from_any_other_assertion():
    checked = check_parameters(x, index > 0)
    assert compat.is_parameter_check(checked.owner.op)
    assert checked.owner.inputs[0] is x
    assert not compat.is_parameter_check(assert_op)


def test_the_arguments_of_each_output_of_an_ifelse():
    condition, a, b = pt.scalar(dtype="int8"), pt.dvector("a"), pt.dvector("b")
    first, second = pytensor.ifelse(condition, [x, y], [a, b])
    assert compat.is_if_else(first.owner.op)
    assert not compat.is_if_else(pt.switch)
    assert compat.if_else_arguments(first, first.owner.inputs)[1:] == (x, a)
    assert compat.if_else_arguments(second, second.owner.inputs)[1:] == (y, b)
    assert condition in ancestors(compat.if_else_arguments(first, first.owner.inputs)[:1])


@pytest.mark.parametrize(
    "key", [index, slice(1, index), indices, x > 0], ids=["number", "slice", "vector", "mask"]
)
def test_every_kind_of_indexing_is_known(key):
    read, write = x[key].owner, pt.set_subtensor(x[key], 1.0).owner
    assert compat.is_indexing(read.op)
    assert not compat.is_indexed_write(read.op)
    assert compat.is_indexing(write.op)
    assert compat.is_indexed_write(write.op)
    assert read.inputs[0] is write.inputs[0] is x
    assert values_of(write.inputs[1]) == [1]


def test_single_indices_are_told_from_slices():
    matrix = pt.dmatrix()
    assert values_of(*compat.single_indices(matrix[3, 1].owner)) == [3, 1]
    assert compat.single_indices(matrix[:, 1].owner) is None
    assert compat.single_indices(x[indices].owner) is None
    assert not compat.is_indexing(pt.add)


@pytest.mark.parametrize(
    ("expression", "setter"),
    [
        (x[y > 0], y),
        (x[:index], index),
        (pt.arange(index), index),
        (pt.nonzero(y)[0], y),
        (pt.unique(y), y),
        (pt.repeat(x, indices), indices),
        (x[indices], None),
        (x + y, None),
    ],
    ids=["mask", "slice", "arange", "nonzero", "unique", "repeat", "vector of indices", "sum"],
)
def test_the_inputs_whose_values_set_a_size(expression, setter):
    inputs = compat.size_setting_inputs(expression.owner)
    assert inputs == [] if setter is None else setter in ancestors(inputs)


def test_a_subgraph_is_written_out_on_its_node_s_inputs():
    a, b = pt.dvectors("a", "b")
    (difference,) = compat.inlined(OpFromGraph([a, b], [a - b])(x, y).owner)
    assert compat.computes(difference, ps.Sub)
    assert difference.owner.inputs == [x, y]


def test_the_steps_of_a_scan_are_found():
    products = pytensor.scan(lambda row: pt.dot(row, row), pt.dmatrix(), return_updates=False)
    ops = [variable.owner.op for variable in ancestors([products]) if variable.owner]
    assert any(isinstance(step.op, Dot) for op in ops for step in compat.scan_body(op))
    assert compat.scan_body(pt.add) == []


# Reading a random variable


def test_a_plain_distribution_gives_its_names_its_parameters_and_its_size():
    gumbel = pm.Gumbel.dist(3, 2)
    assert (compat.family_name(gumbel), compat.family_key(gumbel)) == ("Gumbel", "gumbel")
    assert values_of(*compat.parameters_of(gumbel)) == [3, 2]
    assert values_of(*compat.parameters_of(pm.Weibull.dist(2, 5))) == [2, 5]  # a symbolic op
    assert compat.explicit_size(gumbel) is None
    assert values_of(compat.explicit_size(pm.Gumbel.dist(3, 2, size=4))) == [4]


def subclasses(base):
    for subclass in base.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


def test_every_key_of_the_tables_of_quantiles_is_the_name_of_an_op():
    names = {op.name for op in subclasses(Op) if isinstance(getattr(op, "name", None), str)}
    assert {*quantiles.TRANSFORMS, *quantiles.PYTENSOR_TRANSFORMS} - names == set()


@pytest.mark.parametrize(
    ("family", "parts_of"),
    [(pm.Truncated, compat.truncated_parts), (pm.Censored, compat.censored_parts)],
)
def test_a_bounded_variable_gives_its_base_and_its_bounds(family, parts_of):
    base, lower, upper = parts_of(family.dist(pm.Gumbel.dist(3, 2), lower=1, upper=8))
    assert compat.family_key(base) == "gumbel"
    assert values_of(*compat.parameters_of(base), lower, upper) == [3, 2, 1, 8]
    assert parts_of(base) is None


def test_a_mixture_gives_its_weights_and_its_components():
    mixture = pm.Mixture.dist([0.25, 0.75], [pm.Gumbel.dist(3, 2), pm.Normal.dist()])
    weights, components = compat.mixture_parts(mixture)
    assert evaluate([weights])[0].tolist() == [0.25, 0.75]
    assert [compat.family_key(component) for component in components] == ["gumbel", "normal"]
    assert compat.mixture_parts(components[0]) is None


def test_an_interpolated_variable_gives_its_points_and_its_density():
    rv = pm.Interpolated.dist(np.array([0.0, 1.0, 2.0]), np.array([0.0, 1.0, 0.0]))
    points, density = evaluate(compat.interpolated_density(rv))
    assert (points.tolist(), density.tolist()) == ([0, 1, 2], [0, 1, 0])
    assert compat.interpolated_density(pm.Normal.dist()) is None


def test_the_special_families_are_known_whatever_they_are_called():
    by_formula = pm.CustomDist.dist(dist=lambda size: pm.Normal.dist(size=size), class_name="A")
    by_functions = pm.CustomDist.dist(logp=lambda value: -value, class_name="B")
    examples = {
        compat.is_custom: [by_formula, by_functions],
        compat.is_multivariate_normal: [pm.MvNormal.dist(np.zeros(2), np.eye(2))],
        compat.is_point_mass: [pm.DiracDelta.dist(1.0)],
        compat.is_improper: [pm.Flat.dist(), pm.HalfFlat.dist()],
    }
    for is_of_kind, members in examples.items():
        assert all(map(is_of_kind, members)), is_of_kind.__name__
        assert not is_of_kind(pm.Normal.dist()), is_of_kind.__name__


def test_a_multivariate_normal_gives_a_covariance_however_it_was_declared():
    rv = pm.MvNormal.dist(np.array([1.0, 2.0]), tau=4 * np.eye(2))
    mean, covariance = evaluate(compat.parameters_of(rv))
    assert mean.tolist() == [1, 2]
    assert covariance == pytest.approx(np.eye(2) / 4)


def test_the_log_cdf_takes_other_parameters_and_does_not_check_them():
    loc, scale = pt.dvectors("loc", "scale")
    formula = compat.log_cdf(pm.Gumbel.dist(0, 1), x, [loc, scale])
    run = Program([x, loc, scale], [formula]).bind()
    (values,) = run(np.array([4.0, 4.0]), np.array([3.0, 3.0]), np.array([2.0, -2.0]))
    assert values[0] == pytest.approx(stats.gumbel_r.logcdf(4, 3, 2))
    with pytest.raises(NotImplementedError):
        compat.log_cdf(pm.CustomDist.dist(logp=lambda value: -value), x, [])


# Reading PyMC's transforms


def test_the_default_transform_is_the_one_that_a_model_gives():
    assert compat.default_transform(pm.LogNormal.dist()) is tr.log
    assert compat.default_transform(pm.Normal.dist()) is None
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.LogNormal.dist(), pm.Normal.dist()])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert compat.default_transform(mixture) is None


def test_an_interval_gives_its_bounds_and_is_told_from_the_default_one():
    with pm.Model() as model:
        rv = pm.Uniform("u", 2, 7)
    default = compat.default_transform(rv)
    assert values_of(*compat.interval_bounds(default, rv)) == [2, 7]
    assert compat.has_same_bounds_rule(model.rvs_to_transforms[rv], default)
    assert not compat.has_same_bounds_rule(tr.Interval(3, 7), default)


def test_the_steps_of_a_chain_run_from_the_sampler_to_the_variable():
    chain = tr.Chain([tr.Chain([tr.log, tr.logodds]), tr.ordered])
    assert compat.transform_steps(chain) == [tr.ordered, tr.logodds, tr.log]
    value = start = pt.constant(np.array([0.3, -0.2]))
    for step in compat.transform_steps(chain):
        value = step.backward(value)
    stepwise, at_once = evaluate([value, chain.backward(start)])
    assert stepwise == pytest.approx(at_once)


# That nothing goes around compat.py


def test_every_function_of_compat_has_a_test_here():
    tested_through_the_families = {"printed_as", "set_default_transform"}
    functions = {
        name
        for name, function in inspect.getmembers(compat, inspect.isfunction)
        if function.__module__ == compat.__name__ and not name.startswith("_")
    }
    used = set(re.findall(r"compat\.(\w+)", Path(__file__).read_text("utf-8")))
    assert functions - used - tested_through_the_families == set()


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


UPSTREAM = ("pymc", "pytensor")
UPSTREAM_CLASSES = (pm.Model, pm.Distribution, SymbolicRandomVariable, pt.TensorVariable, Apply)
PRIVATE_MEMBERS = {
    name for cls in UPSTREAM_CLASSES for name in dir(cls) if is_private(name) and name != "_"
}
OP_CLASS_NAMES = {op.__name__.removesuffix("RV") for op in subclasses(Op)}
# These have no underscore, but are details of how one op or transform is built.
UNSTABLE_MEMBERS = {
    "args_fn",
    "base_rv_op",
    "can_be_replaced_by_ninf",
    "core_op",
    "dist_params",
    "idx_list",
    "inner_inputs",
    "inner_outputs",
    "nfunc_spec",
    "size_param",
    "transform_list",
}


def upstream_imports(tree):
    """(the local name, the full dotted name, the node) of all that is imported from upstream."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                if (prefix + alias.name).startswith(UPSTREAM):
                    yield alias.asname or alias.name.split(".")[0], prefix + alias.name, node


def member_named_by(node):
    """The attribute that a node reads, or sets in the body of a class, if it does."""
    if isinstance(node, ast.Attribute):
        return node.attr
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
        return getattr(node.args[1], "value", None)
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
        return node.targets[0].id
    return None


def knows_an_op_by_name(node):
    """Whether it takes the name of an op's class, or compares something with such a name."""
    if isinstance(node, ast.Attribute) and node.attr in ("__name__", "__module__"):
        return bool(re.search(r"(\b|_)op\b", ast.unparse(node.value)))
    if isinstance(node, ast.Compare):
        texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        return not texts.isdisjoint(OP_CLASS_NAMES)
    return False


def offences(source):
    """The code in `source` that belongs in compat.py, each with its line."""
    tree = ast.parse(source)
    imports = list(upstream_imports(tree))
    upstream_names = {local for local, _, _ in imports}
    nodes = [node for _, dotted, node in imports if any(map(is_private, dotted.split(".")))]
    for node in ast.walk(tree):
        member = member_named_by(node)
        if isinstance(node, ast.Attribute):
            root = ast.unparse(node).split(".")[0]
            if root in ("self", "cls") and isinstance(node.value, ast.Name):
                continue
            if root in upstream_names and is_private(member):
                nodes.append(node)
        if member in PRIVATE_MEMBERS | UNSTABLE_MEMBERS or knows_an_op_by_name(node):
            nodes.append(node)
    return [f"line {node.lineno}: {ast.unparse(node)}" for node in nodes]


@pytest.mark.parametrize(
    "source",
    [
        "from pymc.logprob.abstract import _logcdf",
        "from pymc.distributions import transforms\ntransforms._default_transform(op, rv)",
        "class Family(Base):\n    _print_name = 'a', 'b'",
        "kind = type(node.op).__name__",
        "kind = type(getattr(op, 'scalar_op', None)).__name__",
        "if family_of(rv) in ('Truncated', 'Censored'): pass",
        "base = node.op.base_rv_op.make_node(*node.inputs[:-2])",
        "hasattr(op, 'can_be_replaced_by_ninf')",
    ],
)
def test_the_search_finds_each_way_around_compat(source):
    assert offences(source)


def test_no_other_module_uses_a_private_name_or_knows_an_op_by_its_class_name():
    by_module = {
        path.relative_to(PACKAGE).as_posix(): offences(path.read_text("utf-8"))
        for path in PACKAGE.rglob("*.py")
    }
    del by_module["graph/compat.py"]
    assert {name: lines for name, lines in by_module.items() if lines} == {}
