"""A small version of benchmarks/coverage.py: error bars are neither too short nor too long."""

import numpy as np

from benchmarks.coverage import CASES, trial


def test_intervals_hold_the_truth_about_as_often_as_they_claim():
    cases = ["velocities", "chiral", "skew"] * 3
    trials = [trial(CASES[name], 500 + seed, resamples=12)[0] for seed, name in enumerate(cases)]
    for quantity in "kernel", "mobility":
        misses = [z for one in trials for key, z in one.items() if key.startswith(quantity)]
        # With 12 resamples 92% are expected. These runs hold some 50 independent numbers, so the
        # share scatters by 4%, and the mean miss, 0.8 for a true error bar, by 0.09.
        assert np.mean([np.mean(np.abs(z) <= 1.96) for z in misses]) > 0.82
        assert 0.5 < np.mean([np.mean(np.abs(z)) for z in misses]) < 1.1
