"""A quick slice of the random sweep; ``make sweep`` runs all of it."""

import pytest

from tests.sweep import is_fault, judge

# The later seeds each once showed a kind of fault.
SEEDS = [*range(60), 111, 146, 151, 161, 166, 181, 187, 296, 363, 1810, 1816, 1968]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_verdict(seed):
    verdict = judge(seed)
    assert not is_fault(verdict), verdict
    assert verdict.outcome == "converged" or not verdict.must_converge, verdict
