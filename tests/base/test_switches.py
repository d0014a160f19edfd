"""A solve leaves SciPy's threads as it found them."""

import pytest
import threadpoolctl

from torchrdf._base.switches import serial_scipy


def openblas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["internal_api"] == "openblas"}


def test_threads_come_back_after_the_last_user_even_on_an_error():
    if not openblas_threads():
        pytest.skip("SciPy has another BLAS.")
    with threadpoolctl.threadpool_limits(2, "blas"):
        with pytest.raises(KeyError), serial_scipy:
            with serial_scipy:
                assert openblas_threads() == {1}
            assert openblas_threads() == {1}
            raise KeyError
        assert openblas_threads() == {2}
