import numba
import pytest

from tremora.signal.compiled import compiled


def test_a_kernel_with_no_place_for_its_cache_still_runs():
    double = eval("lambda x: 2 * x")  # it has no file, so Numba finds no folder for it
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert compiled()(double)(21) == 42
