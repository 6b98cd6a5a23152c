"""`Problem.vjp` against finite differences of solves."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from fbtn_core.backends.numpy_backend import NumpyBackend
from fbtn_core.testing import check_prox, check_smooth
from fbtn_prox_matrix import NuclearNorm
from fbtn_prox_polyhedral import Simplex
from tests import differentiable_terms as catalogue
from tests.differentiable_terms import Draw, N

STEP = 1e-4
WAYS = {"kernels": {}, "no_kernels": {"backend": NumpyBackend(kernels=False)}}
ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def direction_for(value, rng):
    """Symmetric where the value is."""
    if scipy.sparse.issparse(value):
        change = value.copy()
        change.data = rng.standard_normal(value.nnz)
    else:
        change = rng.standard_normal(np.shape(value)) * np.isfinite(value)
    is_square = np.ndim(value) == 2 and value.shape[0] == value.shape[1]
    return (change + change.T) / 2 if is_square and not abs(value - value.T).max() else change


def assert_matches_differences(problem, seed=0):
    rng, result, values = np.random.default_rng(seed), problem.solve(), problem.parameters
    v = rng.standard_normal(result.x.shape)
    gradients = problem.vjp(result, v)
    assert gradients.keys() == values.keys()
    for name, value in values.items():
        assert np.shape(gradients[name]) == np.shape(value)
        change = direction_for(value, rng)
        up, down = (problem.solve(**values | {name: value + t * change}).x for t in (STEP, -STEP))
        expected = np.sum(v * (up - down)) / (2 * STEP)
        found = np.sum(gradients[name] * change)
        assert found == pytest.approx(expected, rel=5e-4, abs=5e-5), name


def pull(p, shape=(N,)):
    return fbtn.Quadratic(catalogue.curved(p), p(2 * p.rng.standard_normal(shape)))


TERMS = {name: (build, (N,)) for name, build in catalogue.VECTOR_TERMS.items()}
TERMS |= {name: (build, (3, 3)) for name, build in catalogue.MATRIX_TERMS.items()}


@ways
@pytest.mark.parametrize("name", TERMS)
def test_every_argument_of_g(name, way):
    p, (build, shape) = Draw(0), TERMS[name]
    assert_matches_differences(fbtn.Problem(pull(p, shape), build(p), tol=1e-12, **way))


@pytest.mark.parametrize("name", TERMS)
def test_every_argument_of_a_term_and_its_matrix(name):
    p, (build, shape) = Draw(1), TERMS[name]
    C = p(np.eye(shape[0]) + 0.2 * p.rng.standard_normal((shape[0], shape[0])))
    problem = fbtn.Problem(pull(p, shape), fbtn.L1(p(0.1)), terms=[(build(p), C)], tol=1e-11)
    assert_matches_differences(problem)


@ways
@pytest.mark.parametrize("data", [Draw.normal, Draw.sparse])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", catalogue.LOSSES)
def test_every_argument_of_a_loss(name, intercept, data, way):
    p = Draw(2)
    f, g = catalogue.LOSSES[name](p, intercept, data), fbtn.ElasticNet(p(0.7), 0.1)
    assert_matches_differences(fbtn.Problem(f, g, tol=1e-13, **way))


@ways
@pytest.mark.parametrize("name", catalogue.SMOOTH_TERMS)
def test_every_argument_of_another_smooth_term(name, way):
    p = Draw(3)
    f = catalogue.SMOOTH_TERMS[name](p)
    assert_matches_differences(fbtn.Problem(f, fbtn.L1(0.2), tol=1e-13, **way))


def program(p, curvature=1.0, loss=None):
    """Equalities, a sparse C, one row as a vector, and kinks with a ridge."""
    level, rows = p.within(-0.3, 0.3, 2), p.sparse(5, N)
    terms = [
        (fbtn.Box(level, level), p.normal(2, N)),
        (fbtn.Box(None, p.within(0.2, 0.6, 5)), rows),
        (fbtn.Box(p(-0.5), p(0.5)), p.normal(N)),
        (fbtn.ElasticNet(p.weight(4), p(curvature) if curvature else 0.0), p.normal(4, N)),
    ]
    f = fbtn.Quadratic(curvature * catalogue.curved(p), p(3 * p.rng.standard_normal(N)))
    return catalogue.LOSSES[loss](p, True, Draw.normal) if loss else f, p.box(), terms


@ways
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [{}, {"curvature": 0}, {"loss": "Poisson"}], ids=str)
def test_a_program(kind, seed, way):
    f, g, terms = program(Draw(seed), **kind)
    assert_matches_differences(fbtn.Problem(f, g, terms=terms, tol=1e-11, **way))


def test_a_large_sparse_program():
    p, size = Draw(0), 3000
    f = fbtn.LeastSquares(None, p(np.cumsum(p.rng.standard_normal(size))))
    terms = [(fbtn.L1(p.within(2, 3, size - 1)), fbtn.finite_differences((size,)))]
    assert_matches_differences(fbtn.Problem(f, terms=terms, tol=1e-12))


def test_a_spectral_term_that_is_known_by_its_action():
    p = Draw(0)
    f = fbtn.LeastSquares(None, p.normal(30, 20), sample_weight=p.weight((30, 20)))
    assert_matches_differences(fbtn.Problem(f, NuclearNorm(p(3.0)), tol=1e-13))


BATCHES = {
    "in C": lambda p: (pull(p), Simplex(), [(fbtn.Box(None, p.weight(3)), p.normal(3, N))]),
    "a loss": lambda p: (catalogue.LOSSES["Poisson"](p, True, Draw.normal), p.box(), []),
    "a merged sum": lambda p: (pull(p), catalogue.VECTOR_TERMS["a sum by entry"](p), []),
    "a sparse matrix": program,
    "groups": lambda p: (pull(p), catalogue.VECTOR_TERMS["GroupL2"](p), []),
}


def dense(gradient):
    return gradient.toarray() if scipy.sparse.issparse(gradient) else gradient


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_gives_what_its_members_give(name):
    f, g, terms = BATCHES[name](p := Draw(4))
    problem = fbtn.Problem(f, g, terms=terms, tol=1e-11)
    first = dict(problem.parameters)
    for chosen in ([*first][::2], [*first][1::2]):
        stacked = {n: [first[n] * k for k in p.rng.uniform(0.9, 1.1, 4)] for n in chosen}
        shared = {n: 0.95 * first[n] for n in first if n not in chosen}
        batch, V = problem.solve_batch(shared, **stacked), p.rng.standard_normal((4, N))
        each = []
        for k, v in enumerate(V):
            result = problem.solve(**shared, **{n: stacked[n][k] for n in chosen})
            each.append(problem.vjp(result, v))
        gradients, of_one = problem.vjp(batch, V), problem.vjp(batch[2], V[2])
        for n in first:
            members = np.array([dense(member[n]) for member in each])
            found = list(map(dense, gradients[n])) if n in chosen else dense(gradients[n])
            np.testing.assert_allclose(found, members if n in chosen else members.sum(0), atol=1e-6)
            np.testing.assert_allclose(dense(of_one[n]), members[2], atol=1e-6)


def projection(**way):
    q = fbtn.Parameter("q", np.zeros(3))
    return fbtn.Problem(fbtn.Quadratic(np.eye(3), q), fbtn.Box(0, fbtn.Parameter("up", 1.0)), **way)


def test_a_result_keeps_its_own_values():
    problem, q = projection(), np.array([1, -0.5, -2])
    earlier = problem.solve(q=q)
    problem.solve(q=-q, up=3.0)
    for gradients in (
        problem.vjp(earlier, [1, 2, 3]),
        problem.vjp(pickle.loads(pickle.dumps(earlier)), [1, 2, 3], at={"q": q, "up": 1.0}),
    ):
        np.testing.assert_allclose(gradients["q"], [0, -2, 0])
        assert gradients["up"] == pytest.approx(3)
    assert list(problem.vjp(earlier, [1, 2, 3], names=["up"])) == ["up"]


def test_refusals():
    problem, Q = projection(), -np.ones((2, 3))
    result, batch = problem.solve(), problem.solve_batch(q=Q)
    for arguments, keywords, cause in [
        ((result, np.ones(4)), {}, "v has shape"),
        ((batch, np.ones(3)), {}, "v has shape"),
        ((result, [1, np.nan, 0]), {}, "NaN"),
        ((result, np.ones(3)), {"names": ["p"]}, "no parameter 'p'"),
        ((projection().solve(), np.ones(3)), {}, "does not come from this problem"),
        ((batch, Q), {"at": {"q": np.ones((5, 3))}}, "2 members"),
    ]:
        with pytest.raises(ValueError, match=cause):
            problem.vjp(*arguments, **keywords)
    Q[:] = 2
    with pytest.raises(ValueError, match="'q' have changed"):
        problem.vjp(batch, Q)


def test_only_a_member_that_has_converged_has_a_gradient():
    terms = [(fbtn.Box(fbtn.Parameter("total", 1.0), None), np.ones(2))]
    problem = fbtn.Problem(fbtn.Quadratic(np.eye(2)), fbtn.Box(0, 1), terms=terms)
    with pytest.warns(fbtn.ConvergenceWarning):
        batch = problem.solve_batch(total=[1.0, 3.0, 0.5])
    with pytest.raises(ValueError, match="member 1 has the status infeasible"):
        problem.vjp(batch, np.ones((3, 2)))
    v = np.ones((3, 2)) * batch.converged[:, None]
    np.testing.assert_allclose(problem.vjp(batch, v)["total"], [1, 0, 1])


@ways
def test_at_a_kink_it_is_the_derivative_on_one_side(way):
    problem = projection(**way)
    gradients = problem.vjp(problem.solve(q=[0, -1, -0.5]), np.ones(3))
    assert gradients["q"].round(9).tolist() in ([a, b, -1] for a in (0, -1) for b in (0, -1))
    assert gradients["up"] == pytest.approx(1 + gradients["q"][1])


def test_differences_stay_on_one_side_of_a_kink():
    weight = fbtn.Parameter("weight", np.ones(3))
    f = fbtn.LeastSquares(None, fbtn.Parameter("b", np.array([1.0, -1.0, 1.5])))
    problem = fbtn.Problem(f, catalogue.Berhu(weight))
    gradients = problem.vjp(problem.solve(), np.ones(3))
    np.testing.assert_allclose(gradients["weight"], gradients["b"] * [-1, 1, -1], atol=1e-6)


@ways
@pytest.mark.parametrize("with_rows", [False, True])
def test_among_many_solutions_it_is_the_least(with_rows, way):
    rng = np.random.default_rng(0)
    A, v = rng.standard_normal((3, 6)), rng.standard_normal(6)
    A /= np.linalg.norm(A, axis=0)
    terms = [(fbtn.Box(-99, 99), np.ones(6))] * with_rows
    problem = fbtn.Problem(fbtn.LeastSquares(A, fbtn.Parameter("b", v[:3])), terms=terms, **way)
    np.testing.assert_allclose(problem.vjp(problem.solve(), v)["b"], v @ np.linalg.pinv(A), 1e-5)


@ways
def test_constraints_that_repeat_each_other(way):
    q, up = fbtn.Parameter("q", -np.arange(1.0, 4)), fbtn.Parameter("up", 1.0)
    terms = [(fbtn.Box(None, up), np.ones((3, 3)))]
    problem = fbtn.Problem(fbtn.Quadratic(np.eye(3), q), terms=terms, **way)
    gradients = problem.vjp(problem.solve(), [3, 0, 0])
    np.testing.assert_allclose(gradients["q"], [-2, 1, 1], atol=1e-7)
    assert gradients["up"] == pytest.approx(1)


@ways
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_single_precision(unit, way):
    def gradients(unit, dtype):
        rng = np.random.default_rng(0)
        A, b, C = (rng.standard_normal(shape).astype(dtype) for shape in [(20, N), 20, (4, N)])
        f, up = fbtn.LeastSquares(A, fbtn.Parameter("b", unit * b)), fbtn.Parameter("up", 0.0)
        terms = [(fbtn.SoftBox(-unit, up, 3 * unit), C)]
        problem = fbtn.Problem(f, fbtn.L1(unit), terms=terms, **way)
        return problem.vjp(problem.solve(), np.ones(N))

    found, expected = gradients(unit, np.float32), gradients(1.0, float)
    assert found["b"].dtype == np.float32
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-3)


def test_the_kit_checks_a_strangers_formula():
    class Careless(catalogue.Berhu):
        def argument_vjp(self, name, arguments, tangent):
            return np.sign(tangent.z) * tangent.dz

    class Careful(catalogue.Berhu):
        def argument_vjp(self, name, arguments, tangent):
            return np.where(abs(tangent.z) <= 1, np.sign(tangent.z), tangent.z) * tangent.dz

    p = Draw(0)
    check_prox(Careful(p.weight(N)), N)
    check_smooth(catalogue.LOSSES["Poisson"](p, False, Draw.sparse), N)
    with pytest.raises(AssertionError, match="the gradient in 'p"):
        check_prox(Careless(p.weight(N)), N)
