"""A model is read once, and its parameters never leave a stale number behind."""

import cvxpy as cp
import numpy as np
import pytest

from fbtn_cvxpy import method
from tests.cvxpy_models import Maker, staleness, with_parameters

rng = np.random.default_rng(0)
N = 12


@pytest.mark.parametrize("seed", [*range(25), 171])
def test_any_change_gives_what_a_new_model_gives(seed):
    rng = np.random.default_rng(seed)
    problem, parameters = with_parameters(Maker(seed).problem(), rng)
    assert not problem.is_dcp() or not staleness(problem, parameters, rng, rounds=3)


@pytest.fixture
def readings(monkeypatch):
    found, read = [], method.Reading
    monkeypatch.setattr(method, "Reading", lambda *given: found.append(1) or read(*given))
    return found


@pytest.mark.parametrize("follows_dpp", [True, False])
def test_a_backtest_is_read_once(readings, follows_dpp):
    w, mu, held = cp.Variable(N), cp.Parameter(N), cp.Parameter(N)
    root, aversion = cp.Parameter((N, N)), 2.0 if follows_dpp else cp.Parameter(pos=True, value=2.0)
    utility = mu @ w - aversion * cp.sum_squares(root @ w) - 0.05 * cp.norm1(w - held)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0, w <= 0.3])
    assert problem.is_dpp() == follows_dpp
    held.value = np.full(N, 1 / N)
    for _ in range(5):
        mu.value, root.value = rng.standard_normal(N), rng.standard_normal((N, N))
        expected = problem.solve(cp.CLARABEL, ignore_dpp=True)
        assert problem.solve("FBTN") == pytest.approx(expected, abs=1e-6)
        held.value = w.value
    assert len(readings) == 1


def test_a_change_of_structure_is_read_anew():
    x, upper = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= upper, x >= 0])
    for upper.value, value in [([1, 1, 1], 3), ([np.inf, 0, 1], 5), ([-1, 1, 1], np.inf)]:
        assert problem.solve("FBTN") == pytest.approx(value)
    upper.value = [3, 3, 1]
    assert problem.solve("FBTN") == pytest.approx(1)
