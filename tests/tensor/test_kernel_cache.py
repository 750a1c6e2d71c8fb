"""A failure of numba's disk cache causes a recompilation, and no error."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from tsmsm_econ.tensor.kernels import compile_kernel

pytestmark = pytest.mark.usefixtures("cache_directory")


def increment_value(value):
    return value + 1


def count_cache_hits():
    kernel = compile_kernel(increment_value)
    assert kernel(1) == 2
    return kernel.stats.cache_hits.total()


@pytest.fixture
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "corrupt_bytes",
    [lambda raw: b"", lambda raw: raw[:40], lambda raw: raw[:150] + bytes(64) + raw[214:]],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_corrupt_file_is_replaced(cache_directory, suffix, corrupt_bytes):
    assert count_cache_hits() == 0
    [path] = cache_directory.rglob(f"*.{suffix}")
    path.write_bytes(corrupt_bytes(path.read_bytes()))
    assert [count_cache_hits(), count_cache_hits()] == [0, 1]


@pytest.mark.parametrize("method", ["_load_index", "_save_index", "_save_data"])
def test_an_io_error_leaves_no_index(cache_directory, method, monkeypatch):
    def raise_io_error(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(IndexDataCacheFile, method, raise_io_error)
    assert count_cache_hits() == 0
    assert not any(cache_directory.rglob("*.nbi"))
