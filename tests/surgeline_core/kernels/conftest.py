import sys

import pytest

from surgeline_core.kernels import buffered, disk_cache, machine_code


def _forget():
    for cache in (machine_code._llvm, machine_code._host, buffered._warn_once, disk_cache._report_once):
        cache.cache_clear()
    machine_code._recent.clear()
    machine_code._loaded.clear()


@pytest.fixture
def as_new_process():
    """What was compiled, or warned of, in another test must not count here. Call the result to forget again."""
    _forget()
    yield _forget
    _forget()


@pytest.fixture
def remove_llvmlite(as_new_process, monkeypatch):
    def remove():
        as_new_process()
        monkeypatch.setitem(sys.modules, "llvmlite", None)

    return remove
