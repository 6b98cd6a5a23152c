"""The loop that chooses the point to return, on iterates that are written out."""

from fbtn_core.result import Status
from fbtn_core.stopping.driver import Driver, Limits
from fbtn_core.stopping.iterate import Iterate
from fbtn_core.support.meter import Meter


class Given(Iterate):
    eps = 2e-16

    def __init__(self, objective, gap, residual):
        self.objective, self.residual = objective, residual
        self.gap = self.error = gap

    def certified(self, tol):
        return self.error <= tol

    def final(self, previous, tol):
        return self.residual <= tol


def test_rounding_in_the_objective_does_not_displace_the_final_point():
    start, early, last = Given(2, 1, 1), Given(1, 1e-13, 1e-7), Given(1 + 1e-13, 1e-16, 1e-12)
    with Meter() as meter:
        driver = Driver(Limits(tol=1e-10, max_iter=9, patience=9, seconds=60), meter, ())
        best, ending = driver.run(start, lambda _: iter([early, last]))
    assert ending.status is Status.CONVERGED and best is last


def test_a_cold_start_after_a_stall_keeps_the_better_of_the_two_ends():
    warm, cold, worse = Given(1, 1e-3, 1e-3), Given(5, 1, 1), Given(2, 0.1, 0.1)
    with Meter() as meter:
        driver = Driver(Limits(tol=1e-10, max_iter=9, patience=9, seconds=60), meter, ())
        best, ending = driver.run(
            warm, lambda start: iter([worse] * (start is cold)), cold_start=lambda: cold
        )
    assert ending.status is Status.STALLED and best is warm
    assert [record.objective for record in driver.history] == [1, 5, 2]


def test_a_gap_that_the_whole_test_takes_back_is_no_progress():
    class Refuted(Given):
        def certified(self, tol):
            self.error = 0.5
            return False

    with Meter() as meter:
        driver = Driver(Limits(tol=1e-10, max_iter=99, patience=5, seconds=60), meter, ())
        _, ending = driver.run(Given(1, 1, 1), lambda _: (Refuted(1, 0, 1) for _ in range(200)))
    assert ending.status is Status.STALLED and len(driver.history) < 10
