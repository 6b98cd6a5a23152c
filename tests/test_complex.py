"""Complex unknowns and data, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
import fbtn_prox_matrix as matrix
import fbtn_prox_polyhedral as polyhedral


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


W, LABELS, CENTRE = np.linspace(0, 3, 6), np.arange(6) // 2, np.exp(1j * np.arange(6))


def in_groups(x):
    return sum(cp.norm(x[k : k + 2]) for k in (0, 2, 4))


TERMS = {
    "l1": (fbtn.L1(W), lambda x: (W @ cp.abs(x),)),
    "net": (fbtn.ElasticNet(2, W), lambda x: (2 * cp.norm1(x) + W @ cp.abs(x) ** 2 / 2,)),
    "norm": (3 * fbtn.L2Norm(), lambda x: (3 * cp.norm(x),)),
    "groups": (fbtn.GroupL2(LABELS, 4), lambda x: (4 * in_groups(x),)),
    "sparse group": (
        fbtn.SparseGroup(LABELS, 2, 3),
        lambda x: (2 * cp.norm1(x) + 3 * in_groups(x),),
    ),
    "ball": (fbtn.Shifted(fbtn.L2Ball(0.5), CENTRE), lambda x: (0, cp.norm(x - CENTRE) <= 0.5)),
    "discs": (fbtn.L2Ball(0.1, groups=np.arange(6)), lambda x: (0, cp.abs(x) <= 0.1)),
    "tilted": (
        fbtn.Tilted(fbtn.L1(), CENTRE),
        lambda x: (cp.norm1(x) + cp.real(CENTRE.conj() @ x),),
    ),
    "l1 ball": (polyhedral.L1Ball(0.4), lambda x: (0, cp.norm1(x) <= 0.4)),
    "largest": (polyhedral.LInfNorm(9), lambda x: (9 * cp.norm_inf(x),)),
    "sum": (fbtn.L1() + fbtn.L2Ball(0.2), lambda x: (cp.norm1(x), cp.norm(x) <= 0.2)),
    "foreign": (pyproximal.L1(sigma=2), lambda x: (2 * cp.norm1(x),)),
}


@pytest.mark.parametrize("in_terms", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_each_term(name, in_terms, rng):
    A, b, C, x = (
        normal(rng, 15, 6),
        normal(rng, 15),
        normal(rng, 6, 6),
        cp.Variable(6, complex=True),
    )
    h, model = TERMS[name]
    penalty, *constraints = model(C @ x if in_terms else x)
    best = optimum(cp.sum_squares(A @ x - b) / 2 + penalty, *constraints)
    f, (g, terms) = fbtn.LeastSquares(A, b), (None, [(h, C)]) if in_terms else (h, [])
    result = fbtn.solve(f, g, terms=terms)
    assert result.objective == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)
    assert fbtn.verify(f, g, pickle.loads(pickle.dumps(result)), terms=terms).error <= 1e-8
    if in_terms:
        np.testing.assert_allclose(f.gradient(result.x), -C.conj().T @ result.duals[0], atol=1e-5)


@pytest.mark.parametrize(
    "kind", [np.array, scipy.sparse.csr_array, aslinearoperator, np.ndarray.tolist]
)
@pytest.mark.parametrize("real", ["", "A", "b"])
def test_any_kind_of_matrix_and_any_part_real(kind, real, rng):
    A, b, w = normal(rng, 15, 6), normal(rng, 15), rng.random(15)
    A, b, x = (
        A.real if real == "A" else A,
        b.real if real == "b" else b,
        cp.Variable(6, complex=True),
    )
    best = optimum(w @ cp.abs(A @ x - b) ** 2 / 2 + cp.norm1(x))
    f = fbtn.LeastSquares(kind(A), b, sample_weight=w)
    result = fbtn.solve(f, fbtn.L1())
    assert f(result.x) + fbtn.L1()(result.x) == pytest.approx(best, rel=1e-6)


def test_real_terms_follow_a_complex_one(rng):
    A, b, C, x = rng.random((9, 4)), rng.random(9), normal(rng, 2, 4), cp.Variable(4, complex=True)
    best = optimum(cp.sum_squares(A @ x - b) / 2 + cp.sum_squares(x) / 2, C @ x == [1j, 2])
    f = fbtn.LeastSquares(A, b) + fbtn.Quadratic(np.eye(4))
    result = fbtn.solve(f, terms=[(fbtn.Shifted(fbtn.L2Ball(0), [1j, 2]), C)])
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_a_hermitian_quadratic_and_a_function_of_ones_own(rng):
    B, q = normal(rng, 8, 5), normal(rng, 5)
    H = B.conj().T @ B
    own = fbtn.Smooth(lambda x: (x.conj() @ (H @ x / 2 + q)).real, lambda x: H @ x + q)
    for f in (fbtn.Quadratic(H, q), own):
        x = fbtn.solve(f, x0=np.zeros(5, complex)).x
        np.testing.assert_allclose(x, np.linalg.solve(H, -q), atol=1e-6)


def test_several_columns_in_single_precision(rng):
    A, B = normal(rng, 12, 20), normal(rng, 12, 3)
    X = cp.Variable((20, 3), complex=True)
    best = optimum(cp.sum_squares(A @ X - B) / 2 + 5 * cp.sum(cp.norm(cp.abs(X), 2, axis=1)))
    f = fbtn.LeastSquares(A.astype(np.complex64), B.astype(np.complex64))
    result = fbtn.solve(f, fbtn.GroupL2(np.arange(20), 5))
    assert result.x.dtype == np.complex64 and result.objective == pytest.approx(best, rel=1e-4)


SPECTRAL = [
    (matrix.NuclearNorm(1.5), lambda s: np.maximum(s - 1.5, 0)),
    (matrix.SpectralBall(2), lambda s: np.minimum(s, 2)),
    (matrix.NuclearBall(3), lambda s: polyhedral.L1Ball(3).prox(s, 1).point),
    (matrix.SpectralNorm(2), lambda s: polyhedral.LInfNorm(2).prox(s, 1).point),
    (matrix.KyFanNorm(2, 0.1), lambda s: s - [0.1, 0.1, 0, 0]),
    (matrix.PSDCone(), lambda s: np.maximum(s, 0)),
    (matrix.Spectraplex(2), lambda s: polyhedral.Simplex(2).prox(s, 1).point),
    (matrix.NegLogDet(), lambda s: (s + np.sqrt(s * s + 4)) / 2),
]


@pytest.mark.parametrize(("g", "change"), SPECTRAL, ids=lambda each: type(each).__name__)
def test_terms_of_a_spectrum(g, change, rng):
    V = normal(rng, 4, 4 if isinstance(g, matrix.Spectral) else 6)
    if isinstance(g, matrix.Spectral):
        values, left = np.linalg.eigh((V + V.conj().T) / 2)
        right = left.conj().T
    else:
        left, values, right = np.linalg.svd(V, full_matrices=False)
    expected, prox, D = left * change(values) @ right, g.prox(V, 1), normal(rng, *V.shape)
    np.testing.assert_allclose(fbtn.solve(fbtn.LeastSquares(None, V), g).x, expected, atol=1e-6)
    ahead, behind = (g.prox(V + step * D, 1).point for step in (1e-6, -1e-6))
    np.testing.assert_allclose(prox.jacobian(D), (ahead - behind) / 2e-6, atol=1e-5)
    assert prox.value == pytest.approx(g(expected), abs=1e-9)


def test_paths_parameters_callbacks_and_derivatives(rng):
    A, b = normal(rng, 15, 8), normal(rng, 15)
    f, seen = fbtn.LeastSquares(A, b), []
    assert fbtn.lambda_max(f, fbtn.L1) == pytest.approx(abs(A.conj().T @ b).max())
    path = fbtn.solve_path(f, fbtn.L1, [4.0, 2.0, 1.0])
    problem = pickle.loads(pickle.dumps(fbtn.Problem(f, fbtn.L1(fbtn.Parameter("w", 9.0)))))
    np.testing.assert_allclose(problem.solve(w=2.0).x, path[1].x, atol=1e-6)
    np.testing.assert_allclose(problem.solve_batch(w=[4.0, 1.0])[1].x, path[2].x, atol=1e-6)
    result = fbtn.solve(f, fbtn.L1(2), callback=lambda record: seen.append(record.x))
    assert seen[-1].dtype == complex and seen[-1].shape == (8,)
    assert fbtn.solve(f, fbtn.L1(2), warm_start=result).iterations == 0
    v = normal(rng, 8)
    moved = fbtn.solve(f + fbtn.Linear(1e-5 * v), fbtn.L1(2), tol=1e-12).x
    rate = fbtn.sensitivity(f, fbtn.L1(2), result)(v)
    np.testing.assert_allclose(rate, (moved - result.x) / 1e-5, atol=1e-3)


def test_on_another_device(strict, rng):
    A, b, C = normal(rng, 15, 6), normal(rng, 15), normal(rng, 3, 6)
    expected = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(), terms=[(fbtn.L2Norm(), C)])
    A, b, C = map(strict.from_host, (A, b, C))
    result = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(), terms=[(fbtn.L2Norm(), C)])
    np.testing.assert_allclose(strict.to_host(result.x), expected.x, atol=1e-5)


class Mine(fbtn.L1):
    def __call__(self, x):
        return np.maximum(x, 0).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: fbtn.solve(f, fbtn.Box(0, 1)), "Box takes real numbers only"),
        (lambda f: fbtn.solve(f, terms=[(fbtn.Hinge(), None)]), "Hinge takes real numbers only"),
        (lambda f: fbtn.solve(f, Mine()), "Mine takes real numbers only"),
        (lambda f: fbtn.solve(f + fbtn.Logistic(np.eye(2), [0, 1])), "Logistic takes real"),
        (lambda f: fbtn.solve(f, terms=[(fbtn.L1(), np.ones((2, 3)))]), "has 3 columns"),
        (lambda f: fbtn.solve(f, x0=[1j, 2, 3]), r"x0 has shape \(3,\)"),
        (lambda f: fbtn.LeastSquares(np.eye(2), [1j, np.nan]), "b contains NaN"),
        (lambda f: fbtn.LeastSquares(np.eye(2), [1j, 2, 3]), "b has 3 rows, but A has 2"),
        (lambda f: fbtn.LeastSquares(np.eye(2), [1j, 1], intercept=True), "no intercept"),
        (lambda f: fbtn.Quadratic([[1, 1j], [1j, 1]]), "not symmetric"),
        (lambda f: fbtn.L1(1j), "weight is complex"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fbtn.LeastSquares(np.eye(2), [1j, 2]))
