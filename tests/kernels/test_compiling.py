"""The numba cache as a cluster treats it: raced for, shared by CPU types, and not writable."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import fisher

PROGRAM = """
import json, numpy as np, fisher
rng = np.random.default_rng(0)
X = rng.normal(size=(100, 3))
y = rng.logistic(size=100) < X.sum(axis=1)
print(json.dumps([fisher.fit(X, y, method).cov.tolist() for method in METHODS]))
"""
# How code is stored does not depend on its size, so those tests compile the least of each kind.
ONE_KERNEL = """
import numpy as np
from fisher.kernels.simd.tiles import sum_of_squares
print(sum_of_squares(np.arange(4.0)))
"""
TRACED = """
from fisher.kernels.tracing import graph, native, program
native.row_function(program.Program.of([-graph.symbol("a")]), ["a"], [], [], 1, False)
"""
ANOTHER_NUMBA = """
import numba, sys
numba.version_info = numba.version_info._replace(short=(0, 999))
sys.modules["fisher.kernels.tested_numba"] = None
"""
pytestmark = pytest.mark.slow
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}


def start(methods, **variables):
    command = [sys.executable, "-c", f"METHODS = {methods}" + PROGRAM]
    return subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE)


def run_one_kernel(before="", **variables):
    command = [sys.executable, "-c", before + ONE_KERNEL]
    assert float(subprocess.check_output(command, env=os.environ | variables)) == 14


def result(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(output)


def test_simultaneous_cold_starts_share_a_cache(tmp_path):
    racing = [start(["fisher"], NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    results = list(map(result, racing))
    written = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.code")}
    assert results == [result(start(["fisher"], NUMBA_CACHE_DIR=str(tmp_path)))] * 3
    assert written
    assert written == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.code")}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the CPU types are x86's")
def test_other_cpu_types_get_their_own_code_and_the_same_numbers(tmp_path):
    methods = ["fisher", "mcmc", "fisher_refined"]
    others = [start(methods, NUMBA_CACHE_DIR=str(tmp_path), **cpu) for cpu in (AVX2, GENERIC)]
    native = result(start(methods))
    for other in map(result, others):
        assert_allclose(other[:2], native[:2], 1e-9)
        assert_allclose(other[2], native[2], 1e-4)
    assert len(list(tmp_path.glob("kernels-*"))) == 2


def test_a_renamed_module_does_not_load_its_old_code(tmp_path):
    module = tmp_path / "first.py"
    module.write_text("from fisher.kernels.compiling import kernel\none = kernel(lambda: 1)\n")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name in ("before", "after"):
        module = module.rename(tmp_path / f"{name}.py")
        command = [sys.executable, "-c", f"import {name}; print({name}.one())"]
        assert int(subprocess.check_output(command, env=variables, cwd=tmp_path)) == 1


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install_works(tmp_path, home_is_writable, monkeypatch):
    package = tmp_path / "fisher"
    shutil.copytree(
        Path(fisher.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in a folder's place stops root too, which permissions would not.
    (package / "kernels" / "__pycache__").touch()
    home = tmp_path / "cache"
    home.mkdir() if home_is_writable else home.touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    run_one_kernel(TRACED, PYTHONPATH=str(tmp_path), XDG_CACHE_HOME=str(home))
    assert any(tmp_path.rglob("*.code")) == home_is_writable


@pytest.mark.parametrize(
    ("before", "pattern"), [(TRACED, "*.code"), (ANOTHER_NUMBA, "*.nb?")], ids=["tested", "other"]
)
def test_a_truncated_file_is_compiled_again(tmp_path, before, pattern):
    run_one_kernel(before, NUMBA_CACHE_DIR=str(tmp_path))
    halves = {file: file.stat().st_size // 2 for file in tmp_path.rglob(pattern)}
    assert len(halves) > 1
    for file, half in halves.items():
        file.write_bytes(file.read_bytes()[:half].rstrip(b"."))
    run_one_kernel(before, NUMBA_CACHE_DIR=str(tmp_path))
    assert all(file.stat().st_size > half for file, half in halves.items())


def test_a_warm_cache_is_read_where_nothing_can_be_written(tmp_path):
    run_one_kernel(NUMBA_CACHE_DIR=str(tmp_path))
    # Permissions would not stop root.
    read_only = """
import tempfile
from fisher.support import progress
def refuse(*_, **__):
    raise PermissionError
tempfile.TemporaryFile = progress.announce_compiling = refuse
"""
    run_one_kernel(read_only, NUMBA_CACHE_DIR=str(tmp_path))


def test_each_architecture_has_a_folder_of_its_own(tmp_path):
    for triple in ("x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"):
        program = f"""
from fisher.kernels import cache
cache.binding.get_process_triple = lambda: {triple!r}
cache.writable_folder()
"""
        variables = os.environ | GENERIC | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", program], env=variables, check=True)
    assert len(list(tmp_path.glob("kernels-*"))) == 2


def test_a_fit_is_the_same_under_a_release_of_numba_that_is_not_tested():
    command = [sys.executable, "-c", f"{ANOTHER_NUMBA}\nMETHODS = ['laplace']{PROGRAM}"]
    assert_allclose(json.loads(subprocess.check_output(command)), result(start(["laplace"])), 1e-9)
