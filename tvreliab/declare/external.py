"""`external`."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from tvreliab.calls.function import Function
from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External


def external(
    fn: Callable[..., Any],
    *inputs: Any,
    gradient: Callable[..., Any] | None = None,
    vectorized: bool = False,
    shape: int | tuple[int, ...] = (),
    step: float | None = None,
    cache: bool = True,
) -> Tensor:
    """`fn(*inputs)`, such as a finite-element run, as a node of the model's graph.

    Parameters
    ----------
    fn
        It gets a float for each scalar input and an array for each other one. The same inputs must
        give the same result.
    gradient
        A function of the same inputs that returns the derivative in each, in their order. Without
        it, finite differences are used.
    vectorized
        Whether the functions take many points at once, along a first axis. Such a function is
        taken to be cheap, unless `max_evaluations` is 200,000 or less.
    shape
        That of the result, if it is not a single number.
    step
        Of the finite differences, in standard deviations of each input.
    cache
        Whether results are kept from one analysis to the next. One of them is computed again each
        time, and all are dropped if it has changed.
    """
    if not callable(fn) or isinstance(fn, type) or hasattr(fn, "owner"):
        raise ModelError(f"tv.external needs a function first, and then its inputs, not {fn!r}.")
    if not (gradient is None or callable(gradient)):
        raise ModelError(f"tv.external: gradient must be a function, not {gradient!r}.")
    if not inputs:
        raise ModelError("tv.external needs the function's inputs: tv.external(fn, E, load).")
    shape = shape if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(n, Integral) and n > 0 for n in shape):
        raise ModelError(f"tv.external: shape must be positive whole numbers, not {shape!r}.")
    if not (step is None or (isinstance(step, Real) and 0 < step <= 0.5)):
        raise ModelError(f"tv.external: step must be above 0 and at most 0.5, not {step!r}.")
    tensors = [checks.parameter("tv.external", f"input {k + 1}", x) for k, x in enumerate(inputs)]
    given = [getattr(x, "name", None) for x in inputs]
    names = tuple(n if n and given.count(n) == 1 else f"input {k + 1}" for k, n in enumerate(given))
    function = Function(
        fn, gradient, bool(vectorized), tuple(map(int, shape)), step, names, {} if cache else None
    )
    return External(function, tuple(x.ndim for x in tensors))(*tensors)
