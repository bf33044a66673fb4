"""The cache of compiled kernels: damaged files, shared folders, and changed sources."""

import errno
import os
import re
import shutil
import struct
import tempfile

import numba
import numpy as np
import pytest

from cwave_petsc.kernels import compiler
from tests.support import ROOT, launch

PACKAGE = ROOT / "cwave_petsc"
OFFSET = 1234.5678
DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(1).bytes(len(data)),
    "zeroed": lambda data: data[:40] + bytes(len(data) - 40),
}


def new_function(factor=1.0):
    def shifted(x: float) -> float:
        return factor * x + OFFSET

    return shifted


def is_compiled(factor=1.0):
    """Call the kernel as a new process would, and tell whether the cache failed to supply it."""
    before = compiler.costs.compiling
    assert compiler.kernel(new_function(factor))(2.0) == 2 * factor + OFFSET
    return compiler.costs.compiling > before


def names(folder):
    return {file.name for file in folder.rglob("*.nb*")}


def damage(folder, pattern, change):
    (file,) = folder.rglob(pattern)
    file.write_bytes(change(data := file.read_bytes()))
    assert file.read_bytes() != data


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A folder that holds one compiled kernel."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert is_compiled()
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(cache, pattern, kind):
    before = names(cache)
    damage(cache, pattern, DAMAGE[kind])
    assert [is_compiled(), is_compiled()] == [True, False]
    assert names(cache) == before


def test_changed_machine_code_is_not_run(cache):
    right, wrong = struct.pack("d", OFFSET), struct.pack("d", -OFFSET)
    damage(cache, "*.nbc", lambda data: data.replace(right, wrong))
    assert [is_compiled(), is_compiled()] == [True, False]


def test_another_kernels_file_is_not_run(cache):
    (first,) = cache.rglob("*.nbc")
    assert is_compiled(factor=3.0)
    (second,) = set(cache.rglob("*.nbc")) - {first}
    shutil.copy(second, first)
    assert [is_compiled(), is_compiled()] == [True, False]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("call", [(os, "replace"), (tempfile, "TemporaryFile")])
def test_a_damaged_cache_that_is_read_only_is_passed_over(cache, monkeypatch, pattern, call):
    """The refusal is a mock, since permissions do not stop root."""

    def refuse(*arguments, **keywords):
        raise OSError(errno.EROFS, "Read-only file system")

    damage(cache, pattern, DAMAGE["cut"])
    before = names(cache)
    monkeypatch.setattr(*call, refuse)
    assert [is_compiled(), is_compiled()] == [True, True]
    assert names(cache) == before


def test_the_variants_of_a_function_share_no_index(cache):
    """Two variants under one index could both take the same number for their data files."""
    assert is_compiled(factor=3.0)
    function = new_function()
    for x in (np.float32(2), 2):
        assert compiler.compiled_for(function, x)(x) == 2 + OFFSET
    assert len(list(cache.rglob("*.nbi"))) == len(list(cache.rglob("*.1.nbc"))) == 4


def test_nothing_is_cached_but_through_the_compiler():
    uses = re.compile(r"\bcache ?= ?True|\.enable_caching\(|\b(n?jit|cfunc|(gu)?vectorize)\(")
    files = [file.name for file in PACKAGE.rglob("*.py") if uses.search(file.read_text())]
    assert files == ["compiler.py"]


@pytest.mark.slow
def test_hosts_with_different_processors_write_different_files(tmp_path, monkeypatch):
    """Each host finds an empty folder, as it does if all fill one cache at the same time."""
    program = """if True:
        import numpy
        from cwave_petsc.kernels.tridiagonal import find_pivots
        find_pivots(numpy.ones(1), diagonal := numpy.full(2, 2.0))
        print(diagonal[1])
    """
    hosts = [
        {},
        {"NUMBA_CPU_FEATURES": ""},
        {"NUMBA_CPU_FEATURES": "", "NUMBA_CPU_NAME": "generic"},
    ]
    for number, variables in enumerate(hosts):
        for name, value in (variables | {"NUMBA_CACHE_DIR": str(tmp_path / str(number))}).items():
            monkeypatch.setenv(name, value)
        assert launch("-c", program).stdout == "1.5\n"
    assert len(names(tmp_path)) == 2 * len(hosts)


@pytest.mark.slow
def test_the_cache_follows_a_piece_that_is_inlined_from_another_file(tmp_path):
    shutil.copytree(PACKAGE / "kernels", tmp_path / "kernels", ignore=lambda *_: ["__pycache__"])
    program = """if True:
        import numpy
        from kernels import compiler, updates
        field, ones = numpy.zeros(8), numpy.ones(8)
        updates.advance(field, 3 * ones, 0.0, ones, 1.0)
        print(field[0], compiler.costs.compiling > 0)
    """
    printed = [launch("-c", program, cwd=tmp_path).stdout for _ in range(2)]
    lanes = tmp_path / "kernels/lanes.py"
    lanes.write_text(lanes.read_text().replace('(operator.add, "fadd")', '(operator.add, "fsub")'))
    printed.append(launch("-c", program, cwd=tmp_path).stdout)
    assert printed == ["3.0 True\n", "3.0 False\n", "-3.0 True\n"]
