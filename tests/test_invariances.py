"""Changes to the data that must leave a fit as it is."""

import numpy as np
import pytest
import scipy.sparse

import fbtn_core as fbtn
from tests.test_origins import LOSSES


@pytest.fixture(params=range(21))
def case(request):
    """A random fit as a function of its data and penalty weights, with those."""
    rng = np.random.default_rng(request.param)
    loss, targets = list(LOSSES.values())[request.param % len(LOSSES)]
    rows, columns = rng.integers(30, 60), rng.integers(2, 9)
    A = np.round(rng.standard_t(4, (rows, columns)) * 1024) / 1024  # so that offsets add exactly
    y = targets(A @ rng.standard_normal(columns) + 2 * rng.standard_normal(rows))
    container = scipy.sparse.csc_array if rng.random() < 0.5 else np.asarray
    constrained = rng.random() < 0.4

    def fit(A, y, weights, units):
        f = loss(container(A), y, sample_weight=weights, intercept=True)
        by_row = units.reshape(-1, *[1] * (len(f.shape) - 1))
        terms = [(fbtn.Box(0, 0), units[None])] * constrained
        result = fbtn.solve(f, fbtn.ElasticNet(0.5 * by_row, 0.1 * by_row**2), terms=terms)
        assert result.converged
        return result.x * by_row

    data = A, y, rng.choice([0, 1.0, 1, 2], rows), np.ones(columns)
    return fit, data, fit(*data), rng


def test_shifting_columns(case):
    fit, (A, y, weights, units), x, rng = case
    offsets = np.round(10 ** rng.uniform(0, 9, len(units)))
    np.testing.assert_allclose(fit(A + offsets, y, weights, units), x, atol=1e-6)


def test_scaling_columns(case):
    fit, (A, y, weights, units), x, rng = case
    units = 10 ** rng.uniform(-6, 6, len(units))
    np.testing.assert_allclose(fit(A * units, y, weights, units), x, atol=1e-6)


def test_permuting_rows_and_columns(case):
    fit, (A, y, weights, units), x, rng = case
    rows, columns = rng.permutation(len(A)), rng.permutation(len(units))
    permuted = fit(A[rows][:, columns], y[rows], weights[rows], units)
    np.testing.assert_allclose(permuted, x[columns], atol=1e-6)


def test_repeating_rows_in_place_of_their_weights(case):
    fit, (A, y, weights, units), x, _ = case
    rows = np.repeat(np.arange(len(A)), weights.astype(int))
    np.testing.assert_allclose(fit(A[rows], y[rows], None, units), x, atol=1e-6)
