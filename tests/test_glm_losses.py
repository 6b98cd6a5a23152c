"""The Gamma, Tweedie and Cox losses against statsmodels, scikit-survival and their definitions."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import fbtn_core as fbtn
from fbtn_core.extend import Solver
from fbtn_core.testing import check_smooth
from fbtn_prox_polyhedral import Simplex
from tests.oracle import minimise
from tests.test_smooth import FORMS

TIES = ["efron", "breslow"]


def survival(rng, rows=60, columns=5):
    A = rng.standard_normal((rows, columns))
    time = np.ceil(4 * rng.exponential(np.exp(-A[:, 0] + A[:, 1] / 2)))
    return A, time, rng.random(rows) < 0.7


def partial_likelihood(z, time, event, weights, ties):
    """By its definition, for numbers or for CVXPY."""
    total = 0
    for moment in np.unique(time[event & (weights > 0)]):
        tied = (time == moment) & event & (weights > 0)
        for k in range(tied.sum()):
            shares = weights * ((time >= moment) - tied * (ties == "efron") * k / tied.sum())
            used = np.flatnonzero(shares)
            total += weights[tied].mean() * cp.log_sum_exp(z[used] + np.log(shares[used]))
    return total - (weights * event) @ z


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("power", [1.1, 1.7, 2])
def test_gamma_and_tweedie_equal_statsmodels(power, scale, rng):
    A, offset, weights = rng.standard_normal((200, 4)), rng.random(200), rng.random(200)
    y = scale * rng.gamma(2, np.exp(A[:, 0] / 2 + offset)) * (rng.random(200) < 0.7 * power)
    extras = {"sample_weight": weights, "offset": offset, "intercept": True}
    f = fbtn.Gamma(A, y, **extras) if power == 2 else fbtn.Tweedie(A, y, power, **extras)
    family = sm.families.Tweedie(sm.families.links.Log(), power)
    theirs = sm.GLM(y / scale, sm.add_constant(A), family, offset, var_weights=weights)
    result, expected = fbtn.solve(f), theirs.fit(tol=1e-13).params
    np.testing.assert_allclose([result.intercept - np.log(scale), *result.x], expected, atol=1e-6)


@pytest.mark.parametrize("ties", TIES)
def test_cox_equals_scikit_survival(ties, rng):
    A, time, event = survival(rng)
    theirs = CoxPHSurvivalAnalysis(0.5, ties=ties, tol=1e-14).fit(A, Surv.from_arrays(event, time))
    for data in (A, A + 1e6, A.astype(np.float32)):
        result = fbtn.solve(fbtn.Cox(data, time, event, ties), fbtn.SquaredL2(0.5))
        assert result.intercept is None and result.x.dtype == data.dtype
        np.testing.assert_allclose(result.x, theirs.coef_, atol=np.finfo(data.dtype).eps ** 0.45)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ties", TIES)
def test_cox_conforms_and_has_the_value_of_its_definition(ties, form, rng, backend):
    A, time, event = survival(rng)
    weights, offset, x = rng.integers(0, 4, 60) / 7, rng.random(60), rng.standard_normal(5)
    f = fbtn.Cox(FORMS[form](A), time, event, ties, sample_weight=weights, offset=offset)
    check_smooth(f, 5, backend=backend)
    expected = partial_likelihood(cp.Constant(A @ x + offset), time, event, weights, ties)
    assert f(x) == pytest.approx(expected.value, rel=1e-12)


@pytest.mark.parametrize("ties", TIES)
def test_cox_with_every_kind_of_penalty_and_route(ties, rng, strict):
    A, time, event = survival(rng, 20, 6)
    weights, x, groups = rng.uniform(0.1, 1, 20), cp.Variable(6), np.arange(6) // 2
    loss = partial_likelihood(A @ x, time, event, weights, ties)
    f = fbtn.Cox(scipy.sparse.csr_array(A), time, event, ties, sample_weight=weights)
    norms = cp.sum(cp.norm(cp.reshape(x, (3, 2), order="C"), axis=1))
    for g, terms, penalty, constraints in [
        (fbtn.L1(), (), cp.norm1(x), []),
        (fbtn.GroupL2(groups), (), norms, []),
        (Simplex(), (), 0, [x >= 0, cp.sum(x) == 1]),
        (fbtn.L1(), [(fbtn.Box(0, 0), np.ones(6))], cp.norm1(x), [cp.sum(x) == 0]),
    ]:
        best = minimise(loss + penalty, constraints)
        for keywords in [{}, {"backend": strict}, {"method": "fbtn" if terms else "fista"}]:
            result = fbtn.solve(f, g, terms=terms, **keywords)
            assert result.objective == pytest.approx(best, rel=1e-6)
            if result.gap is not None and not terms:
                assert all(
                    r.objective - best <= r.error * r.objective + 1e-6 for r in result.history
                )


def test_cox_on_many_samples_needs_memory_in_proportion(rng):
    A, time, event = survival(rng, 50_000, 4)
    tracemalloc.start()
    result = fbtn.solve(fbtn.Cox(A, time + rng.random(50_000), event), fbtn.L1(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.iterations < 10 and peak < 30 * A.nbytes


def test_a_cox_path_on_wide_data(rng):
    A, time, event = survival(rng, 50, 3000)
    f = fbtn.Cox(A, time, event)
    path = fbtn.solve_path(f, fbtn.L1, fbtn.lambda_max(f, fbtn.L1) * np.geomspace(1, 0.05, 8))
    for value, result in zip(path.values, path, strict=True):
        assert np.abs(f.gradient(result.x)).max() == pytest.approx(value, rel=1e-6)


ONES = np.ones((3, 2))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fbtn.Gamma(ONES, [1, 0, 2]), "y must be positive"),
        (lambda: fbtn.Tweedie(ONES, [1, -1, 2], 1.5), "y must not be negative"),
        (lambda: fbtn.Tweedie(ONES, [1, 1, 2], 2), "power must lie"),
        (lambda: fbtn.Poisson(ONES, [1, 1, 2], offset=[0, 1]), "offset has shape"),
        (lambda: fbtn.Poisson(ONES, [1, 1, 2], offset=[0, 1, -np.inf]), "offset contains inf"),
        (lambda: fbtn.Cox(ONES, [1, 2, 3], [0, 0, 0]), "no event"),
        (lambda: fbtn.Cox(ONES, [1, 2, 3], [0, 2, 1]), "event must hold"),
        (lambda: fbtn.Cox(ONES, [1, 2], [0, 1, 1]), "time has shape"),
        (lambda: fbtn.Cox(ONES, [1, np.nan, 3], [0, 1, 1]), "time contains NaN"),
        (lambda: fbtn.Cox(ONES, [1, 2, 3], [0, 1, 1], "exact"), "ties must be"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_a_bound_on_the_gradient_ends_a_run_sooner(rng):
    A = rng.standard_normal((200, 8)) * np.geomspace(0.1, 10, 8)
    f, g = fbtn.Logistic(A, A[:, 4] + rng.standard_normal(200) > 0), fbtn.SquaredL2()
    early = Solver(f, None, gradient_tol=0.5).run(g)
    assert early.converged and 0 < early.iterations < fbtn.solve(f, g).iterations
    assert np.abs(f.gradient(early.x) + early.x).max() <= 0.51


def test_classes_of_correlated_features_need_few_cg_steps(rng):
    A = np.cumsum(rng.standard_normal((3000, 60)), axis=1)
    labels = (A[:, :5] + rng.gumbel(size=(3000, 5))).argmax(axis=1)
    result = fbtn.solve(fbtn.Multinomial(A, labels, intercept=True), fbtn.SquaredL2())
    assert 0 < result.counts["cg_steps"] < 100


def test_samples_of_no_weight_do_not_mislead_the_intercept(rng):
    A, y, weights = rng.standard_normal((40, 2)), rng.gamma(2, size=40), np.r_[0, 0, np.ones(38)]
    A[:2] = [[1e6, 1e6], [-1e6, -1e6]]
    result = fbtn.solve(fbtn.Tweedie(A, y, 1.5, sample_weight=weights, intercept=True))
    alone = fbtn.solve(fbtn.Tweedie(A[2:], y[2:], 1.5, intercept=True))
    np.testing.assert_allclose(result.x, alone.x, atol=1e-7)
