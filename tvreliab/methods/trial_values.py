"""Analyse a model with other values of its `pm.Data`, and leave the user's own as they were."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor.sharedvar import TensorSharedVariable


@contextmanager
def trial_values(values: Mapping[TensorSharedVariable, ArrayLike]) -> Iterator[None]:
    """Within the block, each `pm.Data` in `values` has the value given there."""
    before = {data: data.get_value() for data in values}
    try:
        for data, value in values.items():
            data.set_value(np.asarray(value, data.dtype))
        yield
    finally:
        for data, value in before.items():
            data.set_value(value)
