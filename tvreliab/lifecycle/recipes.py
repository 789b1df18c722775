"""The Laplace transform of a life as data, which a file can hold where it cannot hold a function.

Each class is called with discount rates s (n,) and gives E[exp(-s T)] (n,). NaN tells the
`Lifetime` to take that value by quadrature. Files hold the fields by name.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic, announce
from tvreliab.lifecycle.transforms import CLOSED_FORMS
from tvreliab.numeric.arrays import Array

_NOT_STORED = Diagnostic(
    Code.TRANSFORM_NOT_STORED,
    "This lifetime was loaded from a file, and Laplace's method needs the model. The transform is "
    "taken from the sampled distribution instead, as by method='auto', so it differs from that of "
    "the lifetime that was saved.",
)


@dataclass(frozen=True)
class ClosedForm:
    """One of `CLOSED_FORMS`, by its name, with the parameters in the order that it takes them."""

    family: str
    parameters: tuple[float, ...]

    def __call__(self, s: Array) -> Array:
        transform = CLOSED_FORMS[self.family](*self.parameters)
        return np.full(len(s), np.nan) if transform is None else transform(s)


def closed_form(family: str, parameters: Iterable[float]) -> ClosedForm | None:
    """The transform of a family, or None if it has no closed form with these parameters."""
    if family not in CLOSED_FORMS:
        return None
    values = tuple(parameters)
    if CLOSED_FORMS[family](*values) is None:
        return None
    return ClosedForm(family, values)


@dataclass(frozen=True)
class Unkept:
    """Stands for a transform that needs the model. It warns, and leaves the work to quadrature."""

    def __call__(self, s: Array) -> Array:
        announce([_NOT_STORED])
        return np.full(len(s), np.nan)
