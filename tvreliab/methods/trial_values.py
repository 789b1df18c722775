"""Analyse a model with other values of its `pm.Data`, and leave the user's own as they were."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.hints import Model


@contextmanager
def trial_values(model: Model, values: Mapping[str, ArrayLike]) -> Iterator[None]:
    """Within the block, each `pm.Data` that is named has the value given."""
    before = {name: model[name].get_value() for name in values}
    try:
        for name, value in values.items():
            model[name].set_value(np.asarray(value, model[name].dtype))
        yield
    finally:
        for name, value in before.items():
            model[name].set_value(value)
