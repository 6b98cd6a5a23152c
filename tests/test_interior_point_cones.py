"""Many small norms, balls and second-order cones take the interior point."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn


def random_term(rng, kind, z, inside):
    """The term, and its cost and constraints in CVXPY. It is finite where z is `inside`."""
    labels = rng.permutation(
        np.unique(rng.integers(z.size // 3, size=z.size), return_inverse=True)[1]
    )
    groups = [np.flatnonzero(labels == each) for each in range(labels.max() + 1)]
    sizes, offset = rng.uniform(0.5, 2, len(groups)), inside + rng.uniform(-0.1, 0.1, z.size)
    if kind == "cones":
        offset[[each[0] for each in groups]] -= sizes
    u = z - offset
    if kind == "norms":
        cost = sum(w * cp.norm(u[each]) for w, each in zip(sizes, groups, strict=True))
        return fbtn.Shifted(3 * fbtn.GroupL2(labels, sizes), offset), 3 * cost, []
    if kind == "balls":
        bounds = [cp.norm(u[each]) <= r for r, each in zip(sizes, groups, strict=True)]
        return fbtn.Shifted(fbtn.L2Ball(sizes, groups=labels), offset), 0, bounds
    bounds = [u[g[0]] >= (cp.norm(u[g[1:]]) if len(g) > 1 else 0) for g in groups]
    return fbtn.Shifted(fbtn.SecondOrderCone(groups=labels), offset), 0, bounds


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kinds", [["norms"], ["balls"], ["cones"], ["norms", "balls", "cones"]])
def test_it_agrees_with_cvxpy(kinds, sparse, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(24)
    inside, slope = rng.standard_normal((2, 24))
    A, b = rng.standard_normal((10, 24)), rng.standard_normal(10)
    f, cost = (
        fbtn.LeastSquares(A, b) + fbtn.Linear(slope),
        cp.sum_squares(A @ x - b) / 2 + slope @ x,
    )
    h, own, constraints = random_term(rng, kinds[-1], x[:12], inside[:12])
    g = fbtn.SeparableSum([(h, np.arange(12)), (fbtn.Box(-5, 5), np.arange(12, 24))])
    cost, constraints, terms = cost + own, [*constraints, cp.abs(x[12:]) <= 5], []
    for kind in kinds:
        C = rng.standard_normal((45, 24)) * (rng.random((45, 24)) < (0.15 if sparse else 1))
        h, own, bounds = random_term(rng, kind, C @ x, C @ inside)
        terms.append((h, scipy.sparse.csr_array(C) if sparse else C))
        cost, constraints = cost + own, constraints + bounds
    result = fbtn.solve(f, g, terms=terms, tol=1e-6, method="interior_point")
    expected = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert result.converged and result.objective == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(result.x, x.value, atol=2e-3)
    assert result.counts["factorizations"] < 35


def inpainting(order, dtype):
    rng = np.random.default_rng(0)
    image = (np.hypot(*np.indices((order, order))) < 0.7 * order).ravel() + rng.random(order**2) / 9
    step, most = (scipy.sparse.eye_array(order - 1, order, k=k) for k in (1, 0))
    C = scipy.sparse.vstack(
        [scipy.sparse.kron(*p) for p in ((step - most, most), (most, step - most))]
    )
    seen = rng.random(order**2) < 0.4
    g = fbtn.Box(np.where(seen, image, -np.inf), np.where(seen, image, np.inf))
    return g, fbtn.GroupL2(np.tile(np.arange((order - 1) ** 2), 2)), C.astype(dtype), seen, image


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_inpainting_takes_few_factorisations_of_one_pattern(dtype):
    g, h, C, seen, image = inpainting(20, dtype)
    result, x = fbtn.solve(None, g, terms=[(h, C)]), cp.Variable(400)
    problem = cp.Problem(cp.Minimize(cp.tv(x.reshape((20, 20), "C"))), [x[seen] == image[seen]])
    assert result.converged and result.objective == pytest.approx(problem.solve(), rel=1e-5)
    assert result.counts["factorizations"] < 30
    assert result.counts.get("symbolic_analyses", 0) <= 1


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
def test_contradictions_and_rays_are_found():
    pairs, labels = scipy.sparse.eye_array(20), np.arange(20) // 2
    balls = [(fbtn.Shifted(fbtn.L2Ball(1, groups=labels), centre), pairs) for centre in (0, 3)]
    assert fbtn.solve(fbtn.Linear(np.ones(20)), terms=balls).status == "infeasible"
    cones = [(fbtn.SecondOrderCone(groups=labels), pairs)]
    assert fbtn.solve(fbtn.Linear(-np.ones(20)), terms=cones).status == "unbounded"


@pytest.mark.parametrize("h", [fbtn.GroupL2, lambda labels: fbtn.SecondOrderCone(groups=labels)])
@pytest.mark.parametrize("width", [1, 3])
def test_rows_of_zeros_and_cones_of_one_entry(h, width):
    b, labels = np.linspace(-2, 2, 6), np.arange(6) // width
    for C, expected in [(0, b), (1, h(labels).prox(b, 1.0).point)]:
        terms = [(h(labels), scipy.sparse.csr_array(C * np.eye(6)))]
        result = fbtn.solve(fbtn.LeastSquares(np.eye(6), b), terms=terms)
        assert result.converged
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
