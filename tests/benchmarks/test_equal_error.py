"""The error measure and the choice of a tolerance, on which the comparison with OpenModelica rests."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

equal_error = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "equal_error.py")))
TIME = np.linspace(0, 1, 1001)


def solver(error_at, seconds_at=lambda tolerance: 1.0):
    def run(tolerance, limit):
        figures = (seconds_at(tolerance), error_at(tolerance)) if seconds_at(tolerance) <= limit else (math.inf,) * 2
        return equal_error.Trial("made up", tolerance, *figures)

    return run


def test_the_error_is_a_share_of_the_range_of_the_worst_signal():
    reference = np.transpose([300 + 10 * TIME, 1e-3 * TIME])
    assert equal_error.error_of(reference + np.array([1e-2, 1e-7]), reference) == approx(1e-3)
    assert equal_error.error_of(reference + np.array([1e-2, -1e-5]), reference) == approx(1e-2)


def test_a_late_switch_costs_its_delay():
    late, reference = (np.transpose([at < TIME]).astype(float) for at in (0.5105, 0.5005))
    assert equal_error.error_of(late, reference) == approx(10 / 1001)


def test_only_the_reference_may_lack_a_row():
    whole, lacking = np.array([[0.0], [1.0], [2.0]]), np.array([[0.0], [np.nan], [2.0]])
    assert equal_error.error_of(whole, lacking) == 0
    assert equal_error.error_of(lacking, whole) == math.inf


@pytest.mark.parametrize("first", [1, 1e-4, 3e-7, 1e-14])
def test_the_loosest_tolerance_is_found_from_any_start(first):
    assert equal_error.loosest_within(1e-5, solver(lambda tolerance: 20 * tolerance), first, 9).tolerance == 3e-7


@pytest.mark.parametrize("first", [1e-2, 1e-4, 1e-9])
def test_a_lucky_hit_does_not_count(first):
    run = solver(lambda tolerance: 0 if tolerance == 1e-4 else 9 * tolerance)
    assert equal_error.loosest_within(1e-5, run, first, 9).tolerance == 1e-6


def test_a_solver_that_fails_at_loose_tolerances_is_tried_at_tighter_ones():
    run = solver(lambda tolerance: math.inf if tolerance > 1e-5 else 0)
    assert equal_error.loosest_within(1e-5, run, 1e-2, 9).tolerance == 1e-5


def test_a_solver_that_is_too_slow_or_never_close_enough_has_no_tolerance():
    assert equal_error.loosest_within(1e-6, solver(float, lambda tolerance: tolerance**-0.25), 1e-2, 20) is None
    assert equal_error.loosest_within(1e-6, solver(lambda tolerance: 1e-3), 1e-2, 20) is None
