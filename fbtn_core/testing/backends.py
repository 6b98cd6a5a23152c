"""`check_backend`: the conformance suite of a backend, against NumPy on the host."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

import fbtn_core as fbtn
from fbtn_core.backends import Array, Backend, LinearMap, use_backend
from fbtn_core.backends.dense import DenseMap
from fbtn_core.errors import FactorizationError
from fbtn_core.testing.harness import Caller, as_backend, require, require_close

_TOLERANCE = {"float64": 1e-10, "float32": 1e-4}


def check_backend(backend: str | Backend, *, seed: int = 0) -> None:
    """Check every operation of a backend in both precisions, then whole solves on it.

    Raises
    ------
    AssertionError
        Naming the broken operation.
    """
    chosen, rng = as_backend(backend), np.random.default_rng(seed)
    for precision in _TOLERANCE:
        suite = _Suite(chosen, precision)
        with use_backend(chosen):
            suite.check_vectors(rng)
            suite.check_decompositions(rng)
            matrix = rng.standard_normal((12, 9)) * (rng.random((12, 9)) < 0.4)
            suite.check_matrix("dense", DenseMap(chosen, suite.send(matrix)), matrix, rng)
            sparse = chosen.sparse_map(scipy.sparse.csc_array(matrix.astype(precision)))
            suite.check_matrix("sparse", sparse, matrix, rng)
        suite.check_solves(rng)


class _Suite(Caller):
    def same(self, what: str, answer: Array, expected: Array) -> None:
        fetched = self.fetch(what, answer, expected.shape)
        require_close(fetched, expected, f"{what} in {self.precision}", _TOLERANCE[self.precision])

    def check_vectors(self, rng: np.random.Generator) -> None:
        backend, x, index = self.backend, rng.standard_normal(7), np.array([5, 0, 3])
        sent, at = self.send(x), backend.from_host(index)
        self.same("transfer", sent, x)
        reductions = [
            backend.total(sent),
            backend.dot(sent, sent),
            backend.largest(sent),
            *backend.read(sent[0], sent[1]),
        ]
        require_close(
            reductions,
            [x.sum(), x @ x, np.abs(x).max(), x[0], x[1]],
            "reductions",
            _TOLERANCE[self.precision],
        )
        require(
            np.isnan(backend.largest(self.send(np.array([1, np.nan, 2])))),
            "largest must pass NaN on",
        )
        require(
            backend.largest_of(sent, sent[:1])
            == [backend.largest(sent), backend.largest(sent[:1])],
            "largest_of",
        )
        exponents = np.arange(-60, 61)
        powers = self.fetch(
            "power_of_two", backend.power_of_two(self.send(1.0 * exponents)), (121,)
        )
        require(np.array_equal(powers, np.ldexp(1.0, exponents)), "power_of_two must be exact")
        self.same("take", backend.take(sent, at), x[index])
        changed = x.copy()
        changed[index] = -x[:3]
        self.same("put", backend.put(sent, at, -sent[:3]), changed)
        self.same("put must leave its input", sent, x)
        self.same("scatter", backend.scatter(7, at, sent[:3]), np.bincount(index, x[:3], 7))
        # The small segment would vanish in a difference of running sums.
        values = np.array([1e9, 1e-3, 3e9, 2e-3, 5.0])
        labels = backend.from_host(np.array([0, 2, 0, 2, 3]))
        sums = self.fetch("segment_sum", backend.segment_sum(self.send(values), labels, 5), (5,))
        require(
            np.allclose(sums, [4e9, 0, 3e-3, 5, 0], rtol=1e-5, atol=0),
            "segment_sum",
            "a small segment is lost",
        )
        rows = rng.standard_normal((5, 2))
        expected = np.array([rows[0] + rows[2], [0, 0], rows[1] + rows[3], rows[4]])
        self.same("segment_sum of rows", backend.segment_sum(self.send(rows), labels, 4), expected)

    def check_decompositions(self, rng: np.random.Generator) -> None:
        backend, tall, rhs = self.backend, rng.standard_normal((9, 5)), rng.standard_normal(5)
        square, shift = tall.T @ tall, rng.uniform(1, 2, 5)
        solved = backend.cholesky(self.send(square), self.send(shift))(self.send(rhs))
        self.same("cholesky", solved, np.linalg.solve(square + np.diag(shift), rhs))
        values, vectors = backend.eigh(self.send(square))
        self.same("eigh", (vectors * values) @ vectors.T, square)
        self.same("eigh order", values, np.linalg.eigvalsh(square))
        left, singular, right = backend.svd(self.send(tall))
        self.same("svd", (left * singular) @ right, tall)
        self.same("svdvals", backend.svdvals(self.send(tall)), np.linalg.svdvals(tall))
        self.same("eigvalsh", backend.eigvalsh(self.send(square)), np.linalg.eigvalsh(square))
        failures: dict[str, Callable[[], object]] = {
            "cholesky": lambda: backend.cholesky(self.send(-square), 0.0),
            "eigh": lambda: backend.eigh(self.send(square * np.nan)),
            "svd": lambda: backend.svd(self.send(tall * np.nan)),
        }
        for name, fail in failures.items():
            try:
                fail()
            except FactorizationError:
                continue
            require(False, f"{name} must raise FactorizationError when it fails")

    def check_matrix(
        self, kind: str, stored: LinearMap, matrix: Array, rng: np.random.Generator
    ) -> None:
        x, y, weights = rng.standard_normal((9, 2)), rng.standard_normal(12), rng.random(12)
        self.same(f"{kind} product", stored.apply(self.send(x[:, 0])), matrix @ x[:, 0])
        self.same(f"{kind} product with a matrix", stored.apply(self.send(x)), matrix @ x)
        self.same(f"{kind} adjoint", stored.adjoint(self.send(y)), matrix.T @ y)
        self.same(
            f"{kind} column norms",
            stored.squared_column_norms(self.send(weights)),
            weights @ matrix**2,
        )
        self.same(
            f"{kind} row norms",
            stored.squared_row_norms(self.send(weights[:9])),
            matrix**2 @ weights[:9],
        )
        index, scale = np.array([1, 4, 8]), rng.random(3)
        columns = stored.columns(self.backend.from_host(index), self.send(scale))
        self.same(f"{kind} column slice", columns.dense(), matrix[:, index] * scale)
        centre = weights @ matrix / weights.sum()
        gram = (matrix - centre).T * weights @ (matrix - centre)
        self.same(f"{kind} Gram matrix", stored.gram(self.send(weights), self.send(centre)), gram)

    def check_solves(self, rng: np.random.Generator) -> None:
        A = (rng.standard_normal((30, 12)) * (rng.random((30, 12)) < 0.6)).astype(self.precision)
        b = rng.standard_normal(30).astype(self.precision)
        problems = {
            "lasso": (fbtn.LeastSquares(A, b), fbtn.L1(np.linspace(0.5, 2, 12))),
            "sparse group logistic": (
                fbtn.Logistic(scipy.sparse.csr_array(A), b > 0, intercept=True),
                fbtn.GroupL2(np.arange(12) % 4, 1.0),
            ),
        }
        for name, (f, g) in problems.items():
            expected, found = (fbtn.solve(f, g, backend=each) for each in ("numpy", self.backend))
            require(found.converged, f"{name} in {self.precision}", found.message)
            require(
                isinstance(found.x, np.ndarray) and found.x.dtype == A.dtype,
                name,
                "x must return as it came",
            )
            require_close(
                found.x,
                expected.x,
                f"{name} in {self.precision}",
                _TOLERANCE[self.precision] ** 0.5,
            )
