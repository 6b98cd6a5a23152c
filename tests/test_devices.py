"""Devices that we do not have, emulated on the CPU: a GPU, one without float64, and several."""

import os
import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core import cost
from fbtn_core.backends import backend_of, frameworks, lookup
from tests.device_problems import PROBLEMS, A, assert_solved, b, single
from tests.doc_blocks import ROOT
from tests.layer_problems import library


@pytest.fixture(autouse=True)
def new_backends(monkeypatch):
    monkeypatch.setattr(lookup, "_BY_HOME", {})


@pytest.fixture
def cpu_as_gpu(monkeypatch):
    monkeypatch.setattr(frameworks, "_is_host", lambda platform: False)


@pytest.fixture(params=["torch", "jax"])
def send(request, cpu_as_gpu):
    module = library(request.param)
    if request.param == "torch":
        yield module.tensor
    else:
        with module.enable_x64(True):
            yield module.numpy.array


def test_a_small_problem_on_a_frameworks_gpu_gets_the_hosts_solvers(send):
    def trend_filter(a):
        curvature = a(np.diff(np.eye(40), 2, axis=0))
        return fbtn.solve(fbtn.LeastSquares(None, a(b)), terms=[(fbtn.L1(3), curvature)])

    result, expected = trend_filter(send), trend_filter(np.asarray)
    assert result.converged and type(result.x) is type(send(b))
    assert {*result.solvers} <= {"active_set", "interior_point"}
    np.testing.assert_allclose(np.asarray(result.x), expected.x, atol=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_problem_on_a_frameworks_gpu(name, send):
    result = PROBLEMS[name](send)
    assert_solved(name, result)
    assert type(result.x) is type(send(b))


@pytest.mark.parametrize("steered", [True, False], ids=["steered", "whole"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_device_without_float64(name, steered):
    device = array_api_strict.Device("no_float64")

    def send(array):
        return array_api_strict.asarray(single(array), device=device)

    backend_of(send(b)).costs = cost.TYPICAL_GPU if steered else None
    result = PROBLEMS[name](send)
    assert_solved(name, result, 1e-4)
    assert result.x.device == device


def test_float64_data_is_solved_in_float32_where_the_backend_has_no_more():
    backend = fbtn.extend.Backend(array_api_strict, array_api_strict.Device("no_float64"))
    f, g = fbtn.LeastSquares(A, b), fbtn.L1(2)
    x = fbtn.solve(f, g, backend=backend).x
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, fbtn.solve(f, g).x, atol=1e-4)


def test_sharded_jax_arrays():
    """JAX reads the number of its devices once, so this takes a process of its own."""
    library("jax")
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.sharded_solves"]
    subprocess.run(command, env=os.environ | flags, cwd=ROOT, check=True)


@pytest.fixture(params=["torch", "jax"])
def to_real_gpu(request):
    module = library(request.param)
    if request.param == "jax":
        if module.default_backend() == "cpu":
            pytest.skip("JAX has no GPU")
        return lambda array: module.numpy.array(single(array))
    if not (module.cuda.is_available() or module.backends.mps.is_available()):
        pytest.skip("PyTorch has no GPU")
    device = "cuda" if module.cuda.is_available() else "mps"
    return lambda array: module.tensor(single(array), device=device)


@pytest.mark.gpu
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_problem_on_a_real_gpu(name, to_real_gpu):
    result = PROBLEMS[name](to_real_gpu)
    assert_solved(name, result, 1e-4)
    assert result.x.device == to_real_gpu(b).device
