"""Laplace transforms as data, which can be stored."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.lifecycle.transforms import CLOSED_FORMS
from tvreliab.numeric.arrays import Array


@dataclass(frozen=True)
class ClosedForm:
    """One of `CLOSED_FORMS`, by name. Files hold the name, and the parameters in its order."""

    family: str
    parameters: tuple[float, ...]

    def __call__(self, s: Array) -> Array:
        transform = CLOSED_FORMS[self.family](*self.parameters)
        return np.full(len(s), np.nan) if transform is None else transform(s)


def closed_form(family: str, parameters: Iterable[float]) -> ClosedForm | None:
    if family not in CLOSED_FORMS:
        return None
    own = tuple(parameters)
    return ClosedForm(family, own) if CLOSED_FORMS[family](*own) else None


@dataclass(frozen=True)
class Unkept:
    """Stands for a transform that needs the model. It warns, and leaves the work to quadrature."""

    def __call__(self, s: Array) -> Array:
        announce(
            [
                Diagnostic(
                    Code.TRANSFORM_NOT_STORED,
                    "This lifetime was loaded from a file, and Laplace's method needs the model. The "
                    "transform is taken from the sampled distribution instead, as by method='auto', so "
                    "it differs from that of the lifetime that was saved.",
                )
            ]
        )
        return np.full(len(s), np.nan)
