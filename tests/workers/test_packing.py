import numpy as np
import pytest

from tvreliab.workers.packing import PackedFunction

TABLE = np.arange(24.0).reshape(4, 6)


@pytest.mark.parametrize(
    "view", [TABLE, TABLE.T, TABLE[:, :1], TABLE[::-1, ::-2], np.broadcast_to(TABLE[1], (3, 6))]
)
def test_an_array_arrives_with_its_values_and_its_strides(view):
    arrived = PackedFunction.of(lambda: view)()
    assert arrived is not view
    assert (arrived.tolist(), arrived.strides) == (view.tolist(), view.strides)
