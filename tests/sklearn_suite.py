"""Runs the tests that scikit-learn ships for the models that we replace, with ours in their place.

This module is also the pytest plugin that swaps the names. Further arguments go to pytest.
"""

import re
import sys
from collections import Counter

import pytest
import sklearn.covariance
import sklearn.linear_model

import fbtn_sklearn

LINEAR = ["coordinate_descent", "sparse_coordinate_descent", "logistic", "huber", "quantile"]
MODULES = [f"sklearn.linear_model.tests.test_{name}" for name in LINEAR]
MODULES += ["sklearn.covariance.tests.test_graphical_lasso"]
REQUIRED = 0.95

# Tests of scikit-learn's internals, by kind. They are left out, whether they would pass or not.
INTERNAL = {
    "private functions and attributes": """
        set_order_dense set_order_sparse cython_solver_equivalence lassoCV_does_not_set_precompute
        consistency_path logistic_regression_path_convergence_fail logistic_cv_multinomial_score
        logistic_regression_path_coefs_multinomial logistic_regression_path_init_coefs
        logreg_predict_proba_multinomial get_default_scorer huber_gradient""",
    "the function graphical_lasso, which we do not replace": """
        graphical_lasso_when_alpha_equals_0 graphical_lasso_n_iter graphical_lasso_iris
        graph_lasso_2D graphical_lasso_iris_singular""",
    "the iterates of its algorithms, and how many they need": """
        max_iter zero_max_iter warm_start_newton_solver warm_start_convergence
        warm_start_convergence_with_regularizer_decrement enet_coordinate_descent_raises_convergence
        sparse_input_convergence_warning newton_cholesky_fallback_to_lbfgs
        liblinear_dual_random_state""",
    "what one of its algorithms refuses, or warns of": """
        check_solver_option large_sparse_matrix liblinear_with_large_values lasso_alpha_warning
        liblinear_multiclass_raises error_interior_point_future enet_nonfinite_params
        incompatible_solver_for_sparse_input linprog_failure""",
    "its use of a given Gram matrix, and of unchecked input": """
        elasticnet_precompute_incorrect_gram overridden_gram_matrix check_input_false
        enet_copy_X_False_check_input_False""",
}


def kind_of(name):
    own = re.sub(r"^test_|\[.*", "", name)
    if own == "dtype_match" and "liblinear" in name:
        return "that liblinear answers float32 data in float64"
    return next((kind for kind, names in INTERNAL.items() if own in names.split()), None)


def pytest_configure():
    for package in (sklearn.linear_model, sklearn.covariance):
        for name in set(package.__all__) & set(fbtn_sklearn.__all__):
            setattr(package, name, getattr(fbtn_sklearn, name))


class Tally:
    def __init__(self):
        self.outcomes = Counter()

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.outcomes[kind_of(report.nodeid.split("::")[-1]) or report.outcome] += 1


def main(*arguments):
    tally = Tally()
    options = ["-q", "-n", "auto", "--tb=no", "-c", "/dev/null", "-p", "no:cacheprovider"]
    options += ["-W", "ignore", "-p", "tests.sklearn_suite", *arguments]
    pytest.main([*options, "--pyargs", *MODULES], [tally])
    for outcome, number in tally.outcomes.most_common():
        print(f"{number:5} {outcome}")
    passed, failed = tally.outcomes["passed"], tally.outcomes["failed"]
    print(f"scikit-learn {sklearn.__version__}: {passed} of {passed + failed} that apply pass")
    return passed == 0 or passed < REQUIRED * (passed + failed)


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
