"""The few negative eigenvalues of a matrix, from the decomposition of one with another diagonal."""

from __future__ import annotations

import math

from fbtn_core.extend import Array, backend_of, count
from fbtn_prox_matrix.chebyshev import orthonormal
from fbtn_prox_matrix.spectral import EigenStep

_LEAST_ORDER, _MOST_SHARE = 200, 0.05  # otherwise a full decomposition is the faster
_ACCURACY = 20  # rounding errors of the largest eigenvalue, that may remain in a residual


def negative_part(known: EigenStep, change: Array) -> tuple[Array, Array] | None:
    """Eigenvalues and vectors that include all the negative ones, once `change` is on the diagonal.

    None unless they are few, and Weyl's inequality shows that no other can have crossed zero.
    """
    backend, order = backend_of(change), change.shape[0]
    if order < _LEAST_ORDER:
        return None
    few = int(backend.xp.count_nonzero(known.values + min(backend.least(change), 0.0) <= 0))
    if not 0 < few <= _MOST_SHARE * order:
        return None
    basis, others, above = known.vectors[:, :few], known.vectors[:, few:], known.values[few:]
    goal, previous = _ACCURACY * backend.eps(change) * backend.largest(known.values), math.inf
    while True:
        image = known.symmetric @ basis + change[:, None] * basis
        values, mix = backend.eigh(basis.T @ image)
        vectors = basis @ mix
        errors = image @ mix - vectors * values
        error = backend.largest(backend.xp.linalg.vector_norm(errors, axis=0))
        if error <= goal:
            # They must be the lowest: the same inequality keeps all the others above this.
            lowest = float(values[-1]) < float(above[0]) + backend.least(change)
            count("partial_decompositions", lowest)
            return (values, vectors) if lowest else None
        if not error < previous / 2:
            return None
        # The correction of first-order perturbation theory.
        basis = orthonormal(vectors - others @ ((others.T @ errors) / (above[:, None] - values)))
        previous = error
