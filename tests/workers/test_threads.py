"""BLAS is found, and is really held to one thread."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tvreliab.workers.threads import blas_libraries, one_blas_thread

pytestmark = pytest.mark.skipif(
    "accelerate" in np.show_config("dicts")["Build Dependencies"]["blas"]["name"],
    reason="threadpoolctl cannot control Apple's Accelerate",
)


def thread_counts():
    """By a fresh search, so that a library that the package overlooks shows here."""
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        assert thread_counts() == {2}
        yield


def test_a_blas_is_found():
    assert blas_libraries(), "This threadpoolctl finds no BLAS: raise its lower bound."


def test_the_limit_holds_in_the_block_and_is_lifted_even_by_an_error(two_threads):
    with pytest.raises(KeyError), one_blas_thread():
        assert thread_counts() == {1}
        raise KeyError
    assert thread_counts() == {2}


def test_of_two_overlapping_blocks_the_last_to_end_lifts_the_limit(two_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert thread_counts() == {1}
    assert thread_counts() == {2}
