"""Only the tests marked `gpu` run on a GPU. The others prove what can be proved without one."""

import copy
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core.testing import check_backend, check_prox
from fbtn_gpu_cupy import runtime
from tests import cupy_stand_in, device_problems

ROOT = Path(__file__).parents[3]
LASSO = fbtn.LeastSquares(np.eye(2), [3, 1]), fbtn.L1()


def has_gpu():
    try:
        return bool(runtime.load())
    except fbtn.BackendError:
        return False


@pytest.fixture
def gpu():
    if os.environ.get("FBTN_REQUIRE_GPU"):
        runtime.load()
    elif not has_gpu():
        pytest.skip("no GPU")


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.mark.gpu
def test_conformance_on_a_gpu(gpu):
    check_backend("cupy")
    whole = copy.copy(fbtn.extend.backend_of(runtime.load().cupy.zeros(1)))
    whole.costs = None  # so that the host takes no part of these small problems
    check_backend(whole)
    check_prox(fbtn.SparseGroup(np.arange(9) % 3), 9, backend="cupy")
    check_prox(fbtn.SecondOrderCone(), 5, backend="cupy")


@pytest.mark.gpu
@pytest.mark.parametrize("steered", [True, False], ids=["steered", "whole"])
@pytest.mark.parametrize("name", device_problems.PROBLEMS)
def test_each_kind_of_problem_on_a_gpu(name, steered, gpu, cupy, monkeypatch):
    backend = fbtn.extend.backend_of(cupy.zeros(1))
    monkeypatch.setattr(backend, "costs", backend.costs if steered else None)
    result = device_problems.PROBLEMS[name](cupy.asarray)
    device_problems.assert_solved(name, result)
    assert backend.owns(result.x)


@pytest.mark.gpu
def test_cupy_arrays_stay_on_the_gpu(gpu, cupy):
    result = fbtn.solve(fbtn.LeastSquares(cupy.eye(2), cupy.array([3.0, 1.0])), fbtn.L1())
    np.testing.assert_allclose(result.x.get(), [2, 0], atol=1e-8)


def test_a_cpu_solve_does_not_import_cupy():
    code = (
        "import sys, fbtn_core as f; f.solve(f.Linear([1]), f.Box(0, 1)); sys.exit('cupy' in "
        "sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_no_cupy_is_an_error_that_says_how_to_install_it(monkeypatch):
    runtime.load.cache_clear()
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(fbtn.BackendError, match=r"pip install.*gpu_cupy\[cuda12\]"):
        fbtn.solve(*LASSO, backend="cupy")


def test_no_driver_is_an_error_that_says_so(cupy):
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(fbtn.BackendError, match=r"no usable GPU.*driver"):
        fbtn.solve(*LASSO, backend="cupy")


def test_the_real_wheel_has_every_array_function_that_we_call(cupy):
    xp = importlib.import_module("array_api_compat.cupy")
    sources = [*ROOT.glob("fbtn_core/**/*.py"), *ROOT.glob("plugins/*/fbtn_*/*.py")]
    names = {
        name
        for path in sources
        for name in re.findall(r"\bxp\.((?:linalg\.)?[a-z]\w+)", path.read_text())
    }
    assert len(names) > 40
    for name in names:
        owner = xp.linalg if name.startswith("linalg.") else xp
        assert hasattr(owner, name.removeprefix("linalg.")), name


def test_the_real_wheel_has_the_signatures_that_the_plugin_uses(cupy):
    cupyx, sparse = importlib.import_module("cupyx"), importlib.import_module("cupyx.scipy.sparse")
    inspect.signature(cupy.asnumpy).bind("array", order="A")
    inspect.signature(cupy.zeros).bind((1,), dtype=cupy.float64)
    inspect.signature(cupy.linalg.cholesky).bind("matrix")
    inspect.signature(cupyx.errstate).bind(linalg="raise")
    inspect.signature(sparse.csc_matrix).bind(("data", "indices", "indptr"), shape=(1, 1))
    assert callable(cupy.add.at) and issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert cupy.linalg.LinAlgError is np.linalg.LinAlgError
    assert all(hasattr(cupy.cuda.Device, name) for name in ("id", "__enter__"))
    assert all(
        hasattr(sparse.csc_matrix, name)
        for name in ("get", "T", "nnz", "tocsr", "toarray", "power", "__getitem__", "__matmul__")
    )
    for name in ("tocsc", "astype", "copy", "sum_duplicates", "has_canonical_format", "format"):
        assert hasattr(sparse.csr_matrix, name), name
    # This module cannot be imported without the CUDA libraries, so its source is read instead.
    source = (Path(cupyx.__file__).parent / "scipy/linalg/_solve_triangular.py").read_text()
    assert (
        re.search(r"def solve_triangular\(a, b, trans=0, lower=False", source) and "'T'" in source
    )


@pytest.fixture
def stand_in(monkeypatch):
    return cupy_stand_in.install(monkeypatch)


@pytest.mark.parametrize("steered", [True, False])
def test_the_plugins_logic_conforms_on_a_stand_in(steered, stand_in):
    stand_in.costs = stand_in.costs if steered else None
    check_backend(stand_in)


def test_running_out_of_memory_says_what_to_try(stand_in):
    def exhaust(record):
        raise MemoryError("allocating 1 GB")

    with pytest.raises(fbtn.BackendError, match=r"out of memory.*float32"):
        fbtn.solve(*LASSO, backend=stand_in, callback=exhaust)


def test_a_device_that_is_not_there_is_refused(stand_in):
    with pytest.raises(fbtn.BackendError, match="no GPU number 3"):
        fbtn.solve(*LASSO, backend="cupy:3")
