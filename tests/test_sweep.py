"""A quick slice of the random sweep; ``make sweep`` runs all of it."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fbtn_core as fbtn
from tests.awkward_problems import awkward_problem
from tests.planted_problems import in_float32, with_finite_bounds
from tests.random_problems import random_problem
from tests.sweep import is_fault, is_finished, judge, judge_either, judge_planted

# The later seeds each once showed a kind of fault.
SEEDS = [*range(60), 111, 146, 151, 161, 166, 181, 187, 296, 363, 1004, 1810, 1816, 1968, 2095]
SEEDS += [1002530]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_verdict(seed):
    verdict = judge(seed)
    assert not is_fault(verdict), verdict
    assert verdict.outcome == "converged" or not verdict.must_converge, verdict


@pytest.mark.parametrize("seed", range(50))
def test_no_false_verdict_on_awkward_data(seed):
    verdict = judge(seed, awkward_problem)
    assert not is_fault(verdict), verdict
    assert verdict.outcome == "converged" or not verdict.must_converge, verdict


def test_a_loss_that_has_flattened_out_is_not_judged_by_its_first_gradient():
    assert not is_fault(judge_either(20040))


def test_a_small_residual_far_above_the_lowest_objective_is_not_the_best_point():
    assert judge_either(71482).outcome in ("converged", "stalled")


def test_an_intercept_ends_at_its_own_rounding():
    assert judge_either(20074).outcome == "converged"


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(30))
def test_threads_and_pickled_terms_repeat_a_solve(seed):
    problem = random_problem(seed)
    call = (problem.arguments, problem.keywords | {"max_iter": 3})

    def solve(call):
        return fbtn.solve(*call[0], **call[1])

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(solve, [call] * 3)
    others += [solve(pickle.loads(pickle.dumps(call))), pickle.loads(pickle.dumps(first))]
    for other in others:
        np.testing.assert_array_equal(other.x, first.x)
        assert (other.status, other.counts) == (first.status, first.counts)


# The later seeds each once showed a kind of fault.
@pytest.mark.parametrize("seed", [*range(150), 23158, 23705, 1008595, 1010207, 12060776, 15028333])
def test_a_planted_problem_gets_its_verdict(seed):
    verdict = judge_planted(seed)
    assert is_finished(verdict), verdict


@pytest.mark.parametrize("seed", [*range(52000100, 52000170), 52005573, 44051605])
def test_a_huge_number_for_infinity_does_not_cost_the_verdict(seed):
    verdict = judge_planted(seed, generate=with_finite_bounds)
    assert is_finished(verdict), verdict


@pytest.mark.parametrize("seed", [35033962, 35040342])
def test_a_constrained_solve_does_not_end_just_within_tol(seed):
    assert judge_planted(seed).outcome == "converged"


@pytest.mark.parametrize("seed", [24000513, 24006654, 24016468, 24019655])
def test_a_misleading_warm_start_does_not_cost_the_verdict(seed):
    assert is_finished(judge_planted(seed))


FAR_ALONG_MANY_OPTIMA = [24699, 27362, 301687, 302186, 303597, 309000, 312358, 1008877, 1027004]
FAR_ALONG_MANY_OPTIMA += [2002416, 2002462, 2013801, 2025184, 2033814, 2035159, 4001524]
FAR_ALONG_MANY_OPTIMA += [7001364, 8004652, 8005619, 8017609, 8030253, 8037507]
FAR_ALONG_MANY_OPTIMA += [
    12025913,
    12040577,
    12041872,
    12075052,
    12030166,
    14003143,
    14013443,
    14026475,
]


@pytest.mark.parametrize("seed", FAR_ALONG_MANY_OPTIMA)
def test_a_point_far_along_many_optima_gets_no_false_verdict(seed):
    assert not is_fault(judge_planted(seed))


@pytest.mark.parametrize("seed", [100959, 101418, 102192, 102597, 102612])
def test_quantile_regression_on_wide_data_with_offsets(seed):
    assert judge(seed, awkward_problem).outcome == "converged"


def test_a_ratio_of_sizes_that_underflows_in_float32_is_no_crash():
    assert not is_fault(judge_either(202900))


def test_the_kernel_leaves_far_columns_to_be_centred():
    assert not is_fault(judge_either(1402092))


@pytest.mark.parametrize("seed", [53475, 1702115, 2206460])
def test_separable_classes_in_float32_are_not_called_solved(seed):
    assert not is_fault(judge_either(seed))


@pytest.mark.parametrize("seed", [2402605, 5259466, 5422339, 5450172])
def test_a_descent_along_a_constraint_that_float32_hides_is_not_called_solved(seed):
    assert not is_fault(judge_either(seed))


def test_verify_takes_more_digits_where_float32_blurs_a_bound():
    assert judge_either(5268884).outcome == "converged"


def test_the_kernel_certifies_no_answer_that_rounding_to_float32_spoils():
    assert not is_fault(judge_either(5232813))


def test_a_bound_from_the_presolve_need_only_hold_as_well_as_a_row():
    assert judge_planted(61010542).outcome == "converged"


def test_a_huge_objective_excuses_nothing_in_an_independent_block():
    assert not is_fault(judge_planted(43076482))


def test_the_intercept_of_confident_classes_is_found_from_any_guess():
    assert not is_fault(judge_either(2202621))


@pytest.mark.parametrize("seed", [24027432, 24029303])
def test_a_row_far_from_its_bound_gets_no_multiplier_from_rounding(seed):
    assert judge_planted(seed).outcome == "converged"


@pytest.mark.parametrize("seed", [25015623, 26082242])
def test_the_kernel_weighs_its_errors_against_an_objective_whose_parts_cancel(seed):
    assert judge_planted(seed).outcome == "converged"


@pytest.mark.parametrize("seed", [1700753, 2608292, 4209658, 5038882, 5039784])
def test_an_outlier_hides_no_descent_along_a_flat_direction(seed):
    assert not judge_either(seed).outcome.startswith("false")


def test_a_gap_at_an_objective_below_rounding_is_found_afresh():
    assert judge_either(2702892).outcome == "converged"


def test_the_pole_of_a_negative_power_is_no_tiny_bound():
    assert judge_planted(208899).outcome == "converged"


@pytest.mark.parametrize("seed", [47048425, 47084875])
def test_idle_bounds_give_no_gap_that_refutes_and_no_size_that_excuses(seed):
    assert judge_planted(seed, generate=with_finite_bounds).outcome == "converged"


def test_a_solver_that_has_gone_far_along_many_optima_does_not_mislead_the_others():
    assert judge_planted(47031014).outcome == "converged"


def test_a_ray_is_found_along_which_a_cubic_cost_is_level():
    assert judge_planted(8042807).outcome == "unbounded"


@pytest.mark.parametrize("seed", [32053369, 34062019])
def test_a_distant_bound_that_holds_nothing_does_not_make_x_large(seed):
    assert judge_planted(seed).outcome == "converged"


def test_verify_forgives_the_rounding_of_a_far_intercept_where_g_ties_the_columns():
    assert judge_either(3409318).outcome == "converged"


def test_an_unbounded_result_is_no_start():
    assert judge_planted(27039501).outcome == "converged"


@pytest.mark.parametrize("seed", [22029528, 22042621, 22082612, 22097606, 27055324])
def test_the_kernel_and_verify_agree_beside_rows_of_one_entry(seed):
    assert not is_fault(judge_planted(seed))


def test_an_outlier_does_not_excuse_the_rounding_of_a_far_column_in_the_kernel():
    assert judge_either(3105983).outcome == "converged"


def test_the_intercepts_of_classes_are_found_far_along_a_ray():
    assert judge_either(3102606).outcome == "converged"


def test_verify_forgives_the_rounding_of_multipliers_that_the_presolve_restores():
    assert judge_planted(30070615).outcome == "converged"


def test_verify_forgives_the_rounding_of_a_huge_intercept_beside_an_equality():
    assert judge_either(3003398).outcome == "converged"


@pytest.mark.parametrize(
    "seed",
    [18000636, 19003308, 17031561, 17099135],
    ids=[
        "a ray behind huge multipliers",
        "a ray along a column that centring cancels",
        "a slack below the last digit of a big M",
        "a noise row in a small column",
    ],
)
def test_rounding_is_told_from_data(seed):
    assert is_finished(judge_planted(seed))


def test_verify_forgives_the_rounding_in_unknowns_that_the_presolve_leaves_at_zero():
    assert judge_planted(52009329).outcome == "converged"


@pytest.mark.parametrize("seed", [4001139, 4002772])
def test_verify_forgives_the_rounding_of_a_far_intercept_in_the_other_columns(seed):
    assert judge_either(seed).outcome == "converged"


@pytest.mark.parametrize("seed", [4000690, 4001726])
def test_an_empty_column_takes_the_size_of_those_that_g_ties_it_to(seed):
    assert judge_either(seed).outcome == "converged"


@pytest.mark.parametrize("seed", [4001443, 4001993])
def test_a_solver_that_crawls_gets_a_search_of_flat_directions(seed):
    assert judge_either(seed).outcome == "converged"


def test_a_cost_that_fixed_unknowns_cancel_sets_no_scale_in_any_units():
    assert judge_planted(38090572).outcome == "converged"


def test_a_clipped_outlier_does_not_dilute_the_gap():
    assert judge_either(3907739).outcome == "converged"


@pytest.mark.parametrize("seed", [3907265, 4008555, 5060071])
def test_a_penalty_that_is_all_rounding_is_no_optimum(seed):
    assert not is_fault(judge_either(seed))


def test_a_loss_of_ones_own_that_levels_off_is_not_unbounded():
    assert not is_fault(judge_either(4100761))


def test_an_infinite_bound_in_float32_sets_no_unit():
    assert judge_either(4212045).outcome == "converged"


@pytest.mark.filterwarnings("ignore::fbtn_core.ConvergenceWarning")
@pytest.mark.parametrize("seed", [104387, 114335])
def test_a_valley_that_is_flat_to_float32_but_has_a_bottom_is_no_ray(seed):
    problem = in_float32(seed)
    assert fbtn.solve(*problem.arguments, **problem.keywords, max_iter=20).status != "unbounded"
