"""Cox's model with strata and intervals, against statsmodels and scikit-survival."""

import itertools
import pickle

import numpy as np
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg

import fbtn_core as fbtn
import fbtn_sklearn as sk
from fbtn_core.testing import check_smooth

rng = np.random.default_rng(0)
X, strata = rng.standard_normal((150, 3)) + 1, rng.choice(["north", "south", "west"], 150)
stop = np.ceil(8 * rng.exponential(np.exp(X @ [-0.5, 0.5, 0])))
event, start = rng.random(150) < 0.75, np.floor(stop * rng.random(150)) - 0.5
y, intervals = np.column_stack([stop, event]), np.column_stack([start, stop, event])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(("groups", "entry"), [(strata, None), (None, start), (strata, start)])
def test_coefficients(groups, entry, ties, strict):
    shifted = None if entry is None else entry + 1  # statsmodels takes no negative time
    expected = PHReg(stop + 1, X, event, shifted, groups, ties=ties).fit().params
    targets = y if entry is None else intervals
    composite = sk.CompositeRegressor("cox", alpha=0.0, loss_params={"ties": ties})
    for model in (sk.CoxRegression(0.0, ties=ties), composite):
        np.testing.assert_allclose(model.fit(X, targets, strata=groups).coef_, expected, atol=1e-7)
    f = fbtn.Cox(X, stop, event, ties, start=entry, strata=groups, sample_weight=rng.random(150))
    check_smooth(f, (3,))
    np.testing.assert_allclose(fbtn.solve(f, backend=strict).x, fbtn.solve(f).x, atol=1e-6)


def test_splitting_a_row_at_a_time_of_an_event_changes_nothing():
    cut = np.floor(stop / 2)
    late, early = np.column_stack([cut, stop, event]), np.column_stack([0 * cut - 1, cut, 0 * cut])
    split = sk.CoxRegression(0.0).fit(np.vstack([X, X]), np.vstack([late, early]))
    whole = sk.CoxRegression(0.0).fit(X, y)
    np.testing.assert_allclose(split.coef_, whole.coef_, atol=1e-8)
    np.testing.assert_allclose(split.baseline_hazard_.y, whole.baseline_hazard_.y, rtol=1e-7)


def test_a_stratum_with_huge_risks_does_not_spoil_the_others():
    plain = sk.CoxRegression(0.0).fit(X, intervals, strata=strata)
    moved = sk.CoxRegression(0.0).fit(
        X, intervals, offset=80.0 * (strata == "south"), strata=strata
    )
    np.testing.assert_allclose(moved.coef_, plain.coef_, atol=1e-7)


def test_survival_curves():
    theirs = CoxPHSurvivalAnalysis(tol=1e-14).fit(X, Surv.from_arrays(event, stop))
    ours, times = pickle.loads(pickle.dumps(sk.CoxRegression(0.0).fit(X, y))), [1, 2.5, 7, 20]
    expected = [curve(times) for curve in theirs.predict_survival_function(X[:4])]
    np.testing.assert_allclose(ours.predict_survival_function(X[:4], times), expected, atol=1e-6)
    np.testing.assert_allclose(ours.predict_survival_function(X[:4])[2](times), expected[2], 1e-5)
    np.testing.assert_allclose(
        ours.baseline_hazard_(times), theirs.cum_baseline_hazard_(times), 1e-5
    )
    assert ours.predict_survival_function(X[:1], [0.0]) == 1
    far = sk.CoxRegression(0.0).fit(X + 1e4, y)
    np.testing.assert_allclose(
        far.predict_survival_function(X[:4] + 1e4, times), expected, atol=1e-6
    )


def test_each_stratum_has_its_own_baseline():
    model = sk.CompositeRegressorCV("cox", alphas=5, cv=3, loss_params={"ties": "breslow"})
    risk = np.exp(model.fit(X, intervals, strata=strata).predict(X))
    here = strata == "west"
    jumps = [
        (here & event & (stop == t)).sum() / risk[here & (start < t) & (t <= stop)].sum()
        for t in np.unique(stop[here & event & (stop <= 9)])
    ]
    assert model.baseline_hazard_["west"](9) == pytest.approx(sum(jumps))
    curve = model.predict_survival_function(X[:1], [9], strata=["west"])
    assert curve[0, 0] == pytest.approx(np.exp(-risk[0] * sum(jumps)))


def test_the_concordance_compares_those_at_risk():
    model = sk.CoxRegression().fit(X, intervals, strata=strata)
    risk = model.predict(X)
    right = [
        risk[i] > risk[j]
        for i, j in itertools.permutations(range(150), 2)
        if event[i] and strata[i] == strata[j] and start[j] < stop[i]
        if stop[j] > stop[i] or (stop[j] == stop[i] and not event[j])
    ]
    assert model.score(X, intervals, strata=strata) == pytest.approx(np.mean(right))


def test_refusals():
    backwards = np.column_stack([np.where(np.arange(150) == 7, 99, start), stop, event])
    with pytest.raises(ValueError, match="interval of row 7 must end after it starts"):
        sk.CoxRegression().fit(X, backwards)
    with pytest.raises(ValueError, match="strata has shape"):
        sk.CoxRegression().fit(X, y, strata=strata[:9])
    with pytest.raises(ValueError, match='strata needs the loss "cox"'):
        sk.CompositeRegressor().fit(X, stop, strata=strata)
    model = sk.CoxRegression().fit(X, y, strata=strata)
    with pytest.raises(ValueError, match="fitted with strata"):
        model.predict_survival_function(X[:1])
    with pytest.raises(ValueError, match="the stratum 'east'"):
        model.predict_survival_function(X[:1], strata=["east"])
