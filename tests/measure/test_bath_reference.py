"""The bath against independent values, signs of the off-diagonal parts included."""

import json
from pathlib import Path

import numpy as np
import pytest

from hpccg import ChiralBath
from hpccg.measure.experiments import Correlation, Drive, Pull, Trap, Twins

REFERENCE = json.loads((Path(__file__).parents[1] / "chiral_bath_reference.json").read_text())
BLOCKS = 40


@pytest.fixture(params=["2", "5", "10"])
def point(request):
    return ChiralBath(omega=int(request.param)), REFERENCE["omega"][request.param]


def sampled(experiment, bath, steps):
    seed = np.random.SeedSequence([int(bath.omega), int(steps)])
    return experiment.run(bath, experiment.prepare(bath, seed), int(steps), BLOCKS)


def assert_agrees(values, reference):
    """Compare the mean over blocks, the first axis, with pairs of mean and error."""
    mean, error = np.transpose(reference)
    combined = np.hypot(values.std(axis=0, ddof=1) / BLOCKS**0.5, error)
    assert np.all(np.abs(values.mean(axis=0) - mean) <= 4 * combined + 1e-9)


def even_and_odd(tensor):
    return (tensor[..., 0, 0] + tensor[..., 1, 1]) / 2, (tensor[..., 1, 0] - tensor[..., 0, 1]) / 2


def assert_curves_agree(curve, reference):
    even, odd = even_and_odd(curve.interp(time=reference["time"]).values)
    assert_agrees(even, reference["xx"])
    assert_agrees(odd, reference["yx"])


def test_correlations(point):
    bath, reference = point
    blocks = sampled(Correlation(10, 302), bath, 1e7)
    assert_curves_agree(blocks["velocity_correlation"], reference["velocity_correlation"])
    force, _ = even_and_odd(blocks["force_correlation"].values[:, 0])
    assert_agrees(force, reference["force_variance"])
    _, odd = even_and_odd(blocks["force_velocity_correlation"].values[:, 0])
    assert_agrees(odd, reference["force_velocity_yx_at_0"])


def test_twins(point):
    bath, reference = point
    blocks = sampled(Twins(10, 27, kick=0.5, shift=0.02), bath, 2e6)
    assert_curves_agree(blocks["response"], reference["response_from_twins"])
    assert_agrees(
        -blocks["shift_curvature"].values[:, 0, 0, 0], reference["oblique_kernel_xx_at_0"]
    )
    slopes = (blocks["shift_slope"] - blocks["response_slope"]).values[:, 10::10, :, 0]
    assert_agrees(slopes, [0, 0])


def test_drive_pull_and_trap():
    bath, reference = ChiralBath(omega=5), REFERENCE["omega"]["5"]
    driven = sampled(Drive(10, 302, intensity=1.0), bath, 1.5e7)
    assert_curves_agree(driven["response"], reference["response_from_drive"])
    pulled = sampled(Pull(10, 101, (0.5, 0.0)), bath, 2e7)
    assert_agrees(pulled["drift_velocity"].values / 0.5, list(reference["mobility"].values()))
    trapped = sampled(Trap(10, 101, stiffness=5), bath, 5e6)
    assert_agrees(trapped["winding_rate"].values, reference["chiral_frequency"]["5"])
    assert_agrees(trapped["position_variance"].values, reference["position_variance"]["5"])
