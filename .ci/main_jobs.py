"""Has installed packages do their main jobs: ``python main_jobs.py [PACKAGE ...] [--compiled]``."""

import argparse
import importlib
import importlib.util
import sys
import sysconfig
import warnings
from pathlib import Path

import numpy as np

import fbtn_core as fbtn

warnings.simplefilter("error", fbtn.PluginWarning)
A, b = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 2])
f = fbtn.LeastSquares(A, b)
KERNELS = {
    "fbtn_core": "backends._kernels",
    "fbtn_prox_imaging": "_steps",
    "fbtn_prox_polyhedral": "_denoise",
}


def fbtn_core(package):
    np.testing.assert_allclose(fbtn.solve(f, fbtn.L1([0, 0.5])).x, [17 / 12, 1 / 4])
    problem = fbtn.Problem(f, fbtn.L1(fbtn.Parameter("weights", [1, 1])))
    batch = problem.solve_batch(weights=[[0, 0.5], [0, 0]])
    np.testing.assert_allclose(batch.x, [[17 / 12, 1 / 4], [7 / 6, 1 / 2]], atol=1e-7)


def fbtn_prox_polyhedral(package):
    np.testing.assert_allclose(fbtn.solve(f, fbtn.get_prox("total_variation_1d")(9)).x, 11 / 14)


def fbtn_prox_matrix(package):
    repaired = package.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).x
    np.testing.assert_allclose(repaired[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert fbtn.get_prox("nuclear_norm") is package.NuclearNorm


def fbtn_prox_cones(package):
    nearest = fbtn.solve(fbtn.LeastSquares(None, [1.0]), fbtn.get_prox("neg_log")(2)).x
    np.testing.assert_allclose(nearest, 2, rtol=1e-7)


def fbtn_prox_imaging(package):
    step = np.kron([[0.0, 1.0]], np.ones((40, 20)))
    result = fbtn.solve(fbtn.LeastSquares(None, step), package.TotalVariation(2.0))
    np.testing.assert_allclose(result.x, 0.1 + 0.8 * step, atol=1e-4)


def fbtn_linear_solvers(package):
    np.testing.assert_allclose(fbtn.solve(f, linear_solver="sparse_direct").x, [7 / 6, 1 / 2])


def fbtn_gpu_cupy(package):
    with np.testing.assert_raises_regex(fbtn.BackendError, "cannot import CuPy"):
        fbtn.solve(f, backend="cupy")


def fbtn_sklearn(package):
    np.testing.assert_allclose(package.Lasso(1 / 6).fit(A[:, 1:], b).coef_, [1 / 4])


def fbtn_cvxpy(package):
    import cvxpy as cp

    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.abs(x[1]))).solve(method="fbtn")
    np.testing.assert_allclose(x.value, [17 / 12, 1 / 4])


def fbtn_dask_cluster(package):
    import dask.array
    from distributed import Client

    private = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=True, host="127.0.0.1", protocol="tcp://", **private):
        spread = fbtn.LeastSquares(dask.array.from_array(A, chunks=2), b)
        np.testing.assert_allclose(fbtn.solve(spread).x, [7 / 6, 1 / 2])


def fbtn_layers(package):
    """Neither framework is a dependency, and the error says which is missing."""
    np.testing.assert_raises_regex(
        ImportError, "needs the package jax", getattr, package, "jax_layer"
    )


def fbtn_berhu(package):
    np.testing.assert_allclose(fbtn.solve(f, fbtn.get_prox("berhu")(1, 10)).x, [5 / 6, 1 / 2])


def fbtn_log_cosh(package):
    result = fbtn.solve(fbtn.get_smooth("log_cosh")(A, A @ [1, 2]), fbtn.L1(1e-6))
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)


def fbtn_spectral_gradient(package):
    result = fbtn.solve(f, fbtn.L1([0, 0.5]), method="spectral_gradient")
    np.testing.assert_allclose(result.x, [17 / 12, 1 / 4], atol=1e-6)


def fbtn_trading_cost(package):
    cost = fbtn.get_prox("trading_cost")([0.0, 3.0], 0.25, 0.5)
    np.testing.assert_allclose(fbtn.solve(fbtn.LeastSquares(None, [1, 1]), cost).x, [0.75, 1.5])


def run(name, compiled):
    package = importlib.import_module(name)
    location = Path(package.__file__)
    assert "site-packages" in location.parts
    assert location.name != "__init__.py" or location.with_name("py.typed").exists()
    if compiled and name in KERNELS:
        importlib.import_module(f"{name}.{KERNELS[name]}")
        assert not (sysconfig.get_config_var("Py_GIL_DISABLED") and sys._is_gil_enabled())
    globals()[name](package)
    print(f"{name} works as installed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("packages", nargs="*", help="by default, those with C code")
    parser.add_argument("--compiled", action="store_true", help="the C code must be there")
    arguments = parser.parse_args()
    for name in arguments.packages or filter(importlib.util.find_spec, KERNELS):
        run(name, arguments.compiled)
