"""Every way a solve can end, and what the result then holds."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fbtn_core as fbtn
from benchmarks.data import gaussian


@pytest.fixture
def lasso(rng):
    A, b = rng.standard_normal((60, 400)), rng.standard_normal(60)
    return fbtn.LeastSquares(A, b), fbtn.L1(0.01 * np.abs(A.T @ b).max())


@pytest.fixture(params=["auto", "fbtn", "fista"])
def method(request):
    return request.param


def assert_best_point(result, f, g):
    assert result.objective == pytest.approx(f(result.x) + g(result.x))
    assert result.objective == pytest.approx(min(record.objective for record in result.history))
    assert not result.converged


def test_max_iter(method):
    A, b = gaussian(60, 2000, support=10)
    lasso = fbtn.LeastSquares(A, b), fbtn.L1(0.01 * np.abs(A.T @ b).max())
    with pytest.warns(fbtn.ConvergenceWarning, match="Raise max_iter"):
        result = fbtn.solve(*lasso, method=method, max_iter=2)
    assert (result.status, result.iterations, len(result.history)) == ("max_iter", 2, 3)
    assert_best_point(result, *lasso)


def test_time_limit(lasso, method):
    with pytest.warns(fbtn.ConvergenceWarning, match="time limit"):
        result = fbtn.solve(*lasso, method=method, time_limit=0)
    assert result.status == "time_limit"
    assert_best_point(result, *lasso)


@pytest.mark.parametrize("signal", [None, StopIteration, KeyboardInterrupt])
def test_a_callback_or_ctrl_c_stops_quietly(lasso, method, signal):
    def callback(record):
        record.x[:] = np.nan  # its copy is its own
        if record.iteration == 2 and signal:
            raise signal
        return record.iteration == 2

    result = fbtn.solve(*lasso, method=method, callback=callback)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert_best_point(result, *lasso)


def test_ctrl_c_inside_a_term_keeps_the_best_point(lasso, method):
    f, g = lasso
    calls = iter(range(30))

    class Impatient(fbtn.L1):
        def prox(self, v, gamma):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return super().prox(v, gamma)

    result = fbtn.solve(f, Impatient(g.weight), method=method)
    assert result.status == "interrupted"
    assert_best_point(result, f, g)


def test_an_unreachable_tolerance_stalls(lasso):
    with pytest.warns(fbtn.ConvergenceWarning, match="loosen tol"):
        result = fbtn.solve(
            fbtn.Smooth(lasso[0], lambda x: lasso[0].gradient(x).astype("f4")),
            lasso[1],
            np.zeros(400),
            tol=1e-14,
        )
    assert result.status == "stalled"


def test_a_start_outside_the_domain_of_f_is_not_finite():
    with pytest.warns(fbtn.ConvergenceWarning, match="x0 inside the domain"):
        result = fbtn.solve(fbtn.Smooth(lambda x: -np.log(x).sum(), lambda x: -1 / x), x0=[-1.0])
    assert result.status == "not_finite" and result.x.tolist() == [-1]


def test_a_warm_start_at_the_solution_takes_no_step(lasso):
    assert fbtn.solve(*lasso, warm_start=fbtn.solve(*lasso)).iterations == 0


@pytest.mark.parametrize("g", [fbtn.L1, lambda weight: fbtn.NonNegative()], ids=["gap", "residual"])
def test_rescaling_the_data_changes_nothing(g, method, rng):
    A, b = rng.standard_normal((30, 10)), rng.standard_normal(30)
    plain = fbtn.solve(fbtn.LeastSquares(A, b), g(1.0), method=method, tol=1e-5)
    for a, c in [(1e-8, 1.0), (1e7, 1e-7), (1.0, 1e8)]:
        scaled = fbtn.solve(fbtn.LeastSquares(a * A, c * b), g(a * c), method=method, tol=1e-5)
        assert scaled.converged and abs(scaled.iterations - plain.iterations) <= 1
        np.testing.assert_allclose(scaled.x * a / c, plain.x, atol=1e-4)


def test_progress_and_repr(lasso, capsys):
    result = fbtn.solve(*lasso, progress=True)
    assert len(capsys.readouterr().out.splitlines()) == result.iterations + 2
    assert all(word in repr(result) for word in ("converged", "objective", "gap", "products"))


def test_terms_and_results_survive_pickle(lasso):
    f, g = lasso
    g = fbtn.SeparableSum([(fbtn.Scaled(g, 2), slice(0, 300)), (fbtn.L2Ball(), slice(300, 400))])
    result = fbtn.solve(f + fbtn.MoreauEnvelope(fbtn.NonNegative(), 10), g)
    f2, g2, copy = pickle.loads(
        pickle.dumps((f + fbtn.MoreauEnvelope(fbtn.NonNegative(), 10), g, result))
    )
    np.testing.assert_array_equal(fbtn.solve(f2, g2).x, copy.x)
    assert copy.status is fbtn.Status.CONVERGED and copy.counts == result.counts


def test_threads_share_terms(lasso):
    f, g = lasso
    penalties = [g, fbtn.GroupL2(np.arange(400) // 4, 1.0)] * 4
    alone = [fbtn.solve(f, each) for each in penalties[:2]] * 4
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda each: fbtn.solve(f, each), penalties))
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_array_equal(one.x, other.x)
        assert one.counts == other.counts


@pytest.mark.parametrize("rows", [5000, 100_000])
def test_a_tall_fit_whose_multipliers_only_cancel(rng, rows):
    """With no f and no g, C'y = 0 has no scale but that of its own terms."""
    y = rng.standard_normal(rows + 1)
    kinked = fbtn.Shifted(fbtn.Pinball(0.3), -y)
    result = fbtn.solve(None, terms=[(kinked, -np.ones((rows + 1, 1)))], max_iter=8)
    assert result.converged and result.x == pytest.approx([np.quantile(y, 0.3)], rel=1e-9)
