"""The semismooth steps that end the interior point's path."""

import sys

import numpy as np
import pytest
import scipy.optimize

import fbtn_core as fbtn
from fbtn_core.errors import FactorizationError
from fbtn_core.solvers.interior_point.program import Program


@pytest.mark.parametrize("failures", [1, 100])
def test_a_zero_pivot_in_the_polish_does_not_lose_the_path(failures, rng, monkeypatch):
    factorise, failed = Program.factorise, []

    def fragile(*arguments, **keywords):
        if sys._getframe(1).f_code.co_name == "polished" and len(failed) < failures:
            failed.append(True)
            raise FactorizationError("a pivot is zero")
        return factorise(*arguments, **keywords)

    monkeypatch.setattr(Program, "factorise", fragile)
    C, cost = rng.standard_normal((60, 10)), rng.standard_normal(10)
    terms = [(fbtn.Box(-np.inf, 1), C)]
    result = fbtn.solve(fbtn.Linear(cost), terms=terms, method="interior_point")
    expected = scipy.optimize.linprog(cost, C, np.ones(60), bounds=(None, None))
    assert failed and result.converged
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
