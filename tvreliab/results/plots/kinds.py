"""Choose by name: one of a result's plots, and the variables that get a panel in it."""

from collections.abc import Callable, Iterator, Mapping
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.results.mappings import element_label

# By the name of each plot: the function that draws it, or the reason why this result has none.
Kinds = Mapping[str, Callable[..., Any] | str]

_MOST_PANELS = 24  # twelve rows of two, which is already a figure of 27 inches
_LISTED_NAMES = 12  # in an error message


def available(kinds: Kinds) -> list[str]:
    return [name for name, function in kinds.items() if callable(function)]


def draw(
    result: object, kinds: Kinds, kind: object, ax: object, options: Mapping[str, object]
) -> Any:
    """Check the `kind` and its `options`, draw it, and return what its function returns.

    The first of `kinds` is the default. A plot's options are the parameters of its function.
    """
    if kind is None:
        kind = next(iter(kinds))
    unknown = f"kind={kind!r} is unknown."
    function = kinds.get(kind, unknown) if isinstance(kind, str) else unknown
    if isinstance(function, str):
        choices = ", ".join(map(repr, available(kinds)))
        raise OptionError(f"{function} The plots of this result are {choices}.")

    accepted = list(signature(function).parameters)[1:]
    refused = [name for name in options if name not in accepted]
    if refused:
        raise OptionError(
            f"The plot {kind!r} has no option {refused[0]!r}. It takes {', '.join(accepted)}."
        )
    return function(result, ax, **options)


def elements(values: Mapping[str, ArrayLike], leading: int = 0) -> Iterator[tuple[str, Array]]:
    """Each element of each array as ("name[i, j]", its values over the `leading` axes)."""
    for name, value in values.items():
        array = np.asarray(value)
        for index in np.ndindex(array.shape[leading:]):
            yield element_label(name, index), array[(..., *index)]


def _labels_named(labels: list[str], name: object, option: str) -> list[str]:
    """The label that is `name`, or else those of all the elements of the array of that name."""
    if isinstance(name, str) and name in labels:
        return [name]
    matches = [label for label in labels if label.startswith(f"{name}[")]
    if not matches:
        listed = ", ".join(labels[:_LISTED_NAMES])
        if len(labels) > _LISTED_NAMES:
            listed += ", ..."
        raise OptionError(f"{option}: there is no {name!r} to plot. Choose from: {listed}.")
    return matches


def picked(labels: list[str], names: object, most: int, option: str = "names") -> list[str]:
    """The `labels` that the user's `names` ask for; by default the first `most` of them."""
    if names is None:
        return labels[:most]
    chosen = []
    for name in names if isinstance(names, list | tuple) else [names]:
        chosen += _labels_named(labels, getattr(name, "name", name), option)
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise OptionError(
            f"{option} asks for {len(chosen)} panels; a plot has from 1 to {_MOST_PANELS}."
        )
    return list(dict.fromkeys(chosen))
