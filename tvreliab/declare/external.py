"""Declare a user's Python function, such as a finite-element run, as a part of the model."""

from collections.abc import Sequence
from numbers import Integral, Real

from tvreliab.calls.function import Function, UserCallable
from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External
from tvreliab.hints import Expression

# In standard deviations. An input that keeps its sign is moved by no more than this share of its
# value, so it cannot be stepped across zero; and a longer step would hardly be a derivative.
_LARGEST_STEP = 0.5


def external(
    fn: UserCallable,
    *inputs: Expression,
    gradient: UserCallable | None = None,
    vectorized: bool = False,
    shape: int | Sequence[int] = (),
    step: float | None = None,
    cache: bool = True,
) -> Tensor:
    """`fn(*inputs)`, such as a finite-element run, as an expression of the model.

    Parameters
    ----------
    fn
        Any Python function. It gets a float for each scalar input and an array for each other one.
        The same inputs must give the same result.
    *inputs
        Its arguments: variables of the model, expressions of them, `pm.Data` or numbers.
    gradient
        A function of the same inputs that returns the derivative in each, in their order. Without
        it, finite differences are used.
    vectorized
        Whether the functions take many points at once, along a first axis. Such a function is
        taken to be cheap, unless `max_evaluations` is 200,000 or less.
    shape
        The shape of the result, if it is not a single number.
    step
        The step of the finite differences, in standard deviations of each input, up to 0.5. Give
        a larger one than the default if the results are noisy or rounded.
    cache
        Whether results are kept from one analysis to the next. One of them is computed again each
        time, and all are dropped if it has changed.

    Returns
    -------
    TensorVariable
        The function's result, to use in a limit state or any other expression.

    Examples
    --------
    The stress reaches 260 at a load of 130, which is three standard deviations above its mean.

    >>> def stress(load, area):
    ...     return load / area
    >>> with pm.Model() as model:
    ...     load = tv.Normal("load", mean=100, std=10)
    ...     g = tv.limit_state("g", 260 - tv.external(stress, load, 0.5))
    >>> print(f"{tv.form(model).beta:.2f}")
    3.00
    """
    # A tensor, which has an owner, is what comes first if the function was forgotten.
    if not callable(fn) or isinstance(fn, type) or hasattr(fn, "owner"):
        raise ModelError(f"tv.external needs a function first, and then its inputs, not {fn!r}.")
    if not (gradient is None or callable(gradient)):
        raise ModelError(f"tv.external: gradient must be a function, not {gradient!r}.")
    if not inputs:
        raise ModelError("tv.external needs the function's inputs: tv.external(fn, E, load).")
    result_shape = _result_shape(shape)
    if not (step is None or (isinstance(step, Real) and 0 < step <= _LARGEST_STEP)):
        raise ModelError(
            f"tv.external: step must be above 0 and at most {_LARGEST_STEP}, not {step!r}."
        )
    tensors = [
        checks.parameter("tv.external", f"input {number}", value)
        for number, value in enumerate(inputs, start=1)
    ]
    function = Function(
        call=fn,
        gradient=gradient,
        vectorized=bool(vectorized),
        shape=result_shape,
        step=step,
        names=_input_names(inputs),
        kept_results={} if cache else None,
    )
    return External(function, ranks=tuple(tensor.ndim for tensor in tensors))(*tensors)


def _result_shape(shape: object) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, Integral) and int(length) > 0 for length in lengths):
        raise ModelError(f"tv.external: shape must be positive whole numbers, not {lengths!r}.")
    return tuple(map(int, lengths))


def _input_names(inputs: Sequence[object]) -> tuple[str, ...]:
    """For messages: each input's name in the model, or its number if it has none to itself."""
    names = [getattr(value, "name", None) for value in inputs]
    return tuple(
        name if name and names.count(name) == 1 else f"input {number}"
        for number, name in enumerate(names, start=1)
    )
