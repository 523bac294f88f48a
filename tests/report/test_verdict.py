import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccg.report.checks import Outcome
from hpccg.report.equilibrium import equilibrium
from hpccg.report.findings import compare, gap_sentence
from hpccg.report.sweep import Sweep
from hpccg.report.verdict import verdict
from tests.report import cases


def parts(results):
    return {part.title: part for part in verdict(Sweep(results)).parts}


def text(part):
    return " ".join(line for _, line in part.lines)


def changed(results, name, value, error):
    results = cases.with_checks(results)
    results[name][:], results[f"{name}_error"][:] = value, error
    return results


def flawless():
    """Results in equilibrium, in which every prediction is the measured value to 1%."""
    results = changed(cases.line(), "first_fdr_violation", 0, 0.002)
    for name in "mobility", "drift_velocity", "position_variance":
        results = changed(results, name, 1, 0.01)
    return results


def test_the_projectors_are_told_apart_and_moris_failure_is_expected():
    results = cases.with_checks(cases.line())
    found = parts(results)
    outcomes = [part.outcome for part in found.values()]
    assert list(found) == ["Sampling", "Oblique GLE", "Mori GLE"]
    assert outcomes == [Outcome.PASSED, Outcome.PASSED, Outcome.EXPECTED]
    assert "out of equilibrium" in verdict(Sweep(results)).headline
    # The exact mobilities are 1 and 3.
    miss = re.search(r"drift along the pull misses by (\d+)%", text(found["Mori GLE"]))
    assert int(miss[1]) == pytest.approx(200, abs=60)


def test_only_flawless_results_are_green_and_a_miss_in_equilibrium_is_not_excused():
    assert verdict(Sweep(flawless())).outcome is Outcome.PASSED
    results = changed(flawless(), "position_variance", [[1], [1.08], [1]], 0.01)
    found = verdict(Sweep(results))
    assert found.outcome is Outcome.FAILED
    assert found.headline == (
        "The sampling sufficed. The oblique GLE passed its tests. "
        "The Mori GLE misses the position variance."
    )


@settings(derandomize=True, max_examples=60, database=None, deadline=None)
@given(st.floats(-0.6, 0.6), st.floats(-3, 0))
def test_agreement_states_a_small_bound_that_holds(gap, log_error):
    error = 10.0**log_error
    results = changed(cases.line(), "position_variance", [[1], [1], [1 + gap]], error)
    found = compare(Sweep(results), "position_variance", "oblique")
    spread = np.sqrt(2) * error
    assert (found.outcome is Outcome.FAILED) == (abs(gap) > 3 * spread)
    assert ("agrees" in found.text) == (found.outcome is Outcome.PASSED)
    if found.outcome is Outcome.PASSED:
        assert 100 * (abs(gap) + 2 * spread) <= float(re.search(r"(\S+)%", found.text)[1]) <= 20


def test_wide_errors_cannot_tell_and_say_what_to_sample():
    results = changed(cases.chiral(), "hall_tangent", [0.5, 0.5, 0.6], [0.1, 0.01, 0.01])
    found = parts(results)
    assert "Hall" not in text(found["Oblique GLE"])
    assert (
        "The oblique GLE's Hall tangent may be off by up to 61%. Sample the pull for longer."
        in text(found["Cannot tell"])
    )


def test_a_value_near_zero_is_bounded_without_percentages():
    results = changed(cases.chiral(), "hall_tangent", [0.02, 0, 0], [0.005, 0.012, 0.012])
    found = compare(Sweep(results), "hall_tangent", "oblique")
    assert (found.outcome, found.text) == (Outcome.PASSED, "agrees to within 0.046 (near zero)")


@pytest.mark.parametrize(
    ("error", "outcome"),
    [(0.005, Outcome.PASSED), (0.1, Outcome.UNDECIDED), (np.nan, Outcome.UNDECIDED)],
)
def test_noise_is_no_violation_and_equilibrium_needs_small_errors(error, outcome):
    noise = np.random.default_rng(1).normal(size=flawless().first_fdr_violation.shape)
    results = changed(flawless(), "first_fdr_violation", np.nan_to_num(error) * noise, error)
    found = equilibrium(Sweep(results))
    assert found.outcome is outcome
    assert ("as in equilibrium" in found.text) == (outcome is Outcome.PASSED)


def test_a_faint_violation_that_adds_up_to_another_mobility_is_not_equilibrium():
    results = changed(flawless(), "mobility", [[[1]], [[1.5]], [[1]]], 0.01)
    assert equilibrium(Sweep(results)).outcome is Outcome.UNDECIDED


def test_the_gap_in_the_chiral_frequency_is_stated_as_a_known_limit():
    rates = [[-1, -1, -2], [-1, -1, -1], [-0.8, -0.75, -1.6]]
    results = changed(cases.chiral(), "chiral_frequency", rates, [[0.03], [0.04], [0.04]])
    assert gap_sentence(Sweep(results), "chiral_frequency") == (
        "The oblique GLE's chiral frequency misses by 20–25% (up to 8.0 standard errors). "
        "The Mori GLE's chiral frequency misses by 50% in 1 of 3 cases (20 standard errors)."
    )
    assert parts(results)["Oblique GLE"].outcome is Outcome.EXPECTED
    assert "a known limit" in text(parts(results)["Oblique GLE"])


@pytest.mark.parametrize("has_subjects", [True, False])
def test_a_failed_check_counts_against_its_subject_alone(has_subjects):
    results = cases.with_checks(flawless(), {"oblique embedding": (0.3, "sample more often")})
    if not has_subjects:
        results = results.drop_vars("diagnostic_subject", errors="ignore")
    outcomes = [part.outcome for part in parts(results).values()]
    assert outcomes == [Outcome.PASSED, Outcome.FAILED, Outcome.PASSED]


def test_an_undecided_check_is_neither_passed_nor_failed():
    results = cases.with_checks(flawless(), {"response decay": (0.3, "the errors are too wide")})
    results["diagnostic_passed"].loc["response decay"] = -1
    found = verdict(Sweep(results))
    assert found.outcome is Outcome.UNDECIDED
    assert found.headline.startswith("Whether the sampling sufficed cannot be told.")
    assert text(found.parts[-1]) == "Response decay: the errors are too wide."
