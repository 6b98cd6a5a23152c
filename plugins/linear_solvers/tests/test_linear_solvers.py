import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from fbtn_core.extend import Action, Diagonal, FactorizationError, LinearSystem
from fbtn_linear_solvers import Minres, NystromCG, SparseDirect
from tests.test_catalogue import Stranger

SOLVERS = ["cg", "cholesky", "sparse_direct", "minres", "nystrom_cg"]
PENALTIES = {"l1": fbtn.L1(), "groups": fbtn.GroupL2(np.arange(60) // 3, 2), "stranger": Stranger()}


@pytest.mark.parametrize("method", ["auto", "fbtn"])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_gives_the_same_answer(solver, penalty, method, rng, backend):
    A = scipy.sparse.random_array((90, 60), density=0.1, rng=rng, data_sampler=rng.standard_normal)
    f = fbtn.LeastSquares(A if backend.xp is np else A.toarray(), rng.standard_normal(90))
    result = fbtn.solve(f, PENALTIES[penalty], method=method, linear_solver=solver, backend=backend)
    assert result.converged
    np.testing.assert_allclose(
        result.x, fbtn.solve(f, PENALTIES[penalty], method="fista").x, atol=1e-6
    )
    direct = solver in ("cholesky", "sparse_direct")
    assert (result.counts["factorizations"] > 0, result.counts["cg_steps"] > 0) == (
        direct,
        not direct,
    )


@pytest.mark.parametrize("solver", [Minres, NystromCG])
def test_iterative_solvers_solve_from_a_warm_start(solver, rng):
    root, (rhs, start) = rng.standard_normal((50, 40)), rng.standard_normal((2, 50))
    system = LinearSystem(Action((root @ root.T).dot, rhs), 0.1)
    found = solver().solve(system, rhs, 1e-12, start).x
    np.testing.assert_allclose(
        found, np.linalg.solve(root @ root.T + 0.1 * np.eye(50), rhs), atol=1e-8
    )


def test_nnls_on_illc1850(data):
    A = scipy.io.mmread(data / "lsq/illc1850.mtx.gz", spmatrix=False)
    b = np.ravel(scipy.io.mmread(data / "lsq/illc1850_rhs1.mtx.gz"))
    result = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.NonNegative(), linear_solver="sparse_direct")
    assert result.converged and result.counts["cg_steps"] == 0
    assert result.objective == pytest.approx(
        scipy.optimize.nnls(A.toarray(), b)[1] ** 2 / 2, rel=1e-10
    )


def smoothing(size):
    """A long chain: hopeless for CG, too large for a dense factor, and trivial for a sparse one."""
    chain = scipy.sparse.diags_array([-1.0, 2 + 1e-6, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return fbtn.Quadratic(chain, -np.sin(np.linspace(0, 20, size)))


def test_auto_finds_the_sparse_solver_and_the_analysis_is_reused():
    result = fbtn.solve(smoothing(20_000))
    assert result.converged and result.counts["cg_steps"] < 2000
    assert result.counts["factorizations"] > result.counts["symbolic_analyses"] == 1


def test_nystrom_needs_a_third_of_the_steps_when_the_spectrum_decays(rng):
    points = rng.standard_normal((400, 3))
    kernel = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 4)
    f = fbtn.Quadratic(kernel, np.sin(points.sum(axis=1)) + 0.1 * rng.standard_normal(400))
    plain, sketched = (
        fbtn.solve(f, fbtn.SquaredL2(1e-3), linear_solver=name) for name in ("cg", "nystrom_cg")
    )
    assert plain.converged and sketched.converged
    assert 3 * sketched.counts["cg_steps"] <= plain.counts["cg_steps"]


@pytest.mark.parametrize("solver", ["sparse_direct", "cholesky"])
def test_a_solver_that_cannot_take_the_system_says_so_before_iterating(solver):
    f, seen = fbtn.LeastSquares(aslinearoperator(scipy.sparse.eye_array(6000)), np.ones(6000)), []
    with pytest.raises(ValueError, match="cannot take this problem"):
        fbtn.solve(f, linear_solver=solver, callback=seen.append)
    assert not seen


def test_an_indefinite_matrix_is_a_failed_factorisation():
    with pytest.raises(FactorizationError):
        SparseDirect().solve(LinearSystem(Diagonal(np.array([1.0, -2.0])), 0.0), np.ones(2), 0.0)


def test_a_failed_factorisation_leads_to_more_damping():
    class Fussy(SparseDirect):
        failures = 0

        def solve(self, system, *arguments):
            if np.min(system.shift) < 1e-7:
                self.failures += 1
                raise FactorizationError
            return super().solve(system, *arguments)

    solver = Fussy()
    assert fbtn.solve(smoothing(3000), linear_solver=solver).converged and solver.failures


@pytest.mark.parametrize("spoilt", range(6))
def test_a_zero_pivot_in_an_update_is_an_error(spoilt, rng):
    dense = np.diag([4.0, 5, 6, -7, -8, -9])
    dense[0, 1:] = dense[2, 4] = 1
    upper = scipy.sparse.csc_matrix(dense)
    factor, singular = SparseDirect.quasidefinite(upper), upper.copy()
    entries = singular.tocoo()
    singular.data[(entries.row == spoilt) | (entries.col == spoilt)] = 0
    with pytest.raises(FactorizationError, match="pivot is zero"):
        factor.update(singular)
    for _ in range(2):  # the second time, nothing changes
        factor.update(2 * upper)
    x = rng.standard_normal(6)
    np.testing.assert_allclose(factor.solve(2 * (dense + np.triu(dense, 1).T) @ x), x)
