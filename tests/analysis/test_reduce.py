"""The whole chain, on sampled linear models whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from hpccg.analysis import with_mass
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.gle.embedding import EmbeddingError
from hpccg.measure.blocks import merge
from hpccg.measure.experiments import Twins
from tests.analysis import samples
from tests.analysis.samples import FORCES, QUICK, as_model, distance, failures, run, sample
from tests.memory.exact import Exact, chiral, nonreciprocal, random_model

pytestmark = pytest.mark.xdist_group("reduced")

STEADY = Settings(resamples=16, simulation_length=0)


def curve(values):
    return np.asarray(values)[:, None, None]


def test_the_nonreciprocal_model_gives_its_exact_gles():
    results = samples.nonreciprocal_results().sel(time=slice(0, 3))
    t, mori, oblique = (
        results["time"].values,
        results.sel(projector="mori"),
        results.sel(projector="oblique"),
    )
    np.testing.assert_allclose(oblique["kernel"], curve(-np.exp(-t)), atol=0.05)
    np.testing.assert_allclose(mori["kernel"], curve(np.exp(-3 * t)), atol=0.05)
    np.testing.assert_allclose(oblique["frequency_matrix"], -2, atol=0.03)
    np.testing.assert_allclose(oblique["noise_correlation"], curve(np.exp(-t) / 2), atol=0.03)
    assert distance(mori, "kernel", curve(np.exp(-3 * t))) < 4
    assert distance(oblique, "noise_correlation", curve(np.exp(-t) / 2), 2e-4) < 4
    assert distance(oblique, "trajectory_noise_correlation", curve(np.exp(-t) / 2)) < 4
    assert not failures(samples.nonreciprocal_results())


def test_only_the_oblique_gle_violates_the_fluctuation_dissipation_relations():
    results, model = samples.nonreciprocal_results().sel(time=slice(0, 3)), nonreciprocal()
    t = results["time"].values
    first = model.response(t)[0] - 6 * model.correlation(t)[0]
    second = curve(np.exp(-t) * (1 / 2 + 1 / 6))
    assert distance(results, "first_fdr_violation", first, 1e-6, source="measured") < 4
    assert distance(results, "first_fdr_violation", first, 1e-4, source="oblique") < 4
    assert distance(results, "second_fdr_violation", second, 2e-4, projector="oblique") < 4
    assert np.abs(results["first_fdr_violation"].sel(source="mori")).max() < 1e-6
    assert np.abs(results["second_fdr_violation"].sel(projector="mori")).max() < 0.003


def test_a_chiral_tracer_has_its_exact_transport():
    results, model, mass = samples.chiral_results(), chiral(), 2.0
    mobility = -np.linalg.inv(model.drift)[:2, :2] / mass
    diffusivity = -np.linalg.solve(model.drift, model.covariance)[:2, :2]
    variance = model.trapped(3.0 / mass).covariance[-1, -1]
    # The pull is weak, so its small transverse drift is known to a tenth only.
    for source, share in ("measured", 0.1), ("oblique", 0.025):
        found = results.sel(source=source)
        assert distance(found, "mobility", mobility) < 4
        assert distance(found, "hall_tangent", -mobility[1, 0] / mobility[0, 0], share=share) < 4
        assert distance(found, "diffusivity", diffusivity) < 4
        assert distance(found, "odd_diffusivity", diffusivity[1, 0]) < 4
        assert distance(found, "position_variance", variance, stiffness=3.0) < 4
    assert distance(results, "mobility", mobility, source="mori") > 10
    assert not failures(results)


def test_the_oblique_gle_winds_like_the_model_and_like_its_own_simulation():
    results = samples.chiral_results()
    closed_form = results["chiral_frequency"].sel(source="oblique").values
    assert np.abs(closed_form).min() > 0.3
    assert distance(results, "chiral_frequency", closed_form, 0.01, source="measured") < 4
    assert (
        distance(results, "simulated_chiral_frequency", closed_form, 0.01, projector="oblique") < 4
    )
    end = results.isel(time=-1)
    assert (
        distance(end, "angle", end["angle"].sel(source="oblique").values, 0.1, source="measured")
        < 4
    )
    moved = end["displacement"].sel(source="oblique").values
    assert distance(end, "simulated_displacement", moved, share=0.05, projector="oblique") < 4


def test_names_dimensions_and_errors_are_as_promised():
    results = samples.chiral_results()
    tensor = ("alpha", "beta")
    promised = {
        ("velocity_correlation", "response"): ("source", "time", *tensor),
        ("force_correlation", "force_velocity_correlation"): ("time", *tensor),
        ("frequency_matrix", "white_noise"): ("projector", *tensor),
        ("kernel", "noise_correlation"): ("projector", "time", *tensor),
        ("mobility", "diffusivity"): ("source", *tensor),
        ("hall_tangent",): ("source",),
        ("chiral_frequency", "position_variance"): ("source", "stiffness"),
    }
    for names, dimensions in promised.items():
        for name in names:
            assert results[name].dims == results[f"{name}_error"].dims == dimensions
            assert (results[name].notnull() == results[f"{name}_error"].notnull()).all()
    assert list(results["source"].values) == ["measured", "mori", "oblique"]
    assert all(variable.attrs["long_name"] for variable in results.variables.values())


@pytest.mark.parametrize("d", [2, 3])
def test_any_dimension_with_white_noise_and_the_gaussian_projector(d):
    model = random_model(d, d, hidden=1)
    pull = tuple(np.eye(d)[1])
    measurements = sample(as_model(model, 0.05), 161, 300_000, drive=0, pull=pull, hidden=True)
    results = reduce(measurements, STEADY, 1).sel(time=slice(0, 3))
    t, oblique = results["time"].values, results.sel(projector="oblique", source="oblique")
    assert distance(oblique, "kernel", model.kernel(t), 1e-3) < 4.5
    assert distance(oblique, "white_noise", model.white) < 4.5
    assert distance(oblique, "noise_correlation", model.noise_correlation(t), 3e-3) < 4.5
    assert distance(results, "kernel", model.mori().kernel(t), 1e-3, projector="mori") < 4.5
    mobility = -np.linalg.inv(model.drift)[:d, :d]
    assert distance(oblique, "mobility", mobility) < 4.5
    assert distance(results, "mobility", mobility[:, 1], source="measured", beta=1) < 4.5
    assert results["mobility"].sel(source="measured", beta=0).isnull().all()


def velocities_only(measurements):
    return replace(
        measurements,
        correlation=measurements.correlation[["velocity_correlation", "weight"]],
        driven=measurements.driven.drop_vars([*FORCES, "velocity_variance"], errors="ignore"),
        twins=None,
        excerpt=None,
    )


def in_other_units(blocks, time, speeds):
    scales = {
        "velocity_correlation": np.outer(speeds, speeds),
        "response": np.outer(speeds, 1 / speeds),
    }
    scaled = blocks.assign({name: blocks[name] * s for name, s in scales.items() if name in blocks})
    scaled.attrs = {"window": blocks.attrs.get("window", 0.0) * time}
    return scaled.assign_coords(time=blocks["time"] * time)


def test_velocities_alone_give_both_kernels_in_any_units():
    time, speeds = 1e-14, np.array([1e-8, 1e3])
    plain = velocities_only(
        replace(samples.chiral_samples(), traps={}, pull=None, symmetry=Symmetry.NONE)
    )
    measurements = replace(
        plain,
        correlation=in_other_units(plain.correlation, time, speeds),
        driven=in_other_units(plain.driven, time, speeds),
    )
    results = reduce(measurements, QUICK, 1)
    t, unit = results["time"].values / time, np.outer(speeds, 1 / speeds) / time**2
    plain = results.assign({name: results[name] / unit for name in ("kernel", "kernel_error")})
    assert distance(plain, "kernel", chiral().mori().kernel(t), 0.02, projector="mori") < 5
    # A drive with no force does not resolve the first two lags, and their errors say so.
    assert distance(plain, "kernel", chiral().kernel(t), 0.05, 0.1, projector="oblique") < 5
    later = plain.isel(time=slice(2, None))
    assert distance(later, "kernel", chiral().kernel(t[2:]), 0.05, projector="oblique") < 5
    assert "failed stages" not in failures(results)


def test_data_from_a_trap_give_the_free_gle():
    free, stiffness, mass = nonreciprocal(), 3.0, 2.0
    model = as_model(free.trapped(stiffness / mass), 0.05, mass=mass)
    measurements = replace(sample(model, 321, 1_000_000), trap=stiffness, excerpt=None)
    results = reduce(measurements, STEADY, 1)
    oblique = results.sel(projector="oblique", source="oblique", time=slice(0, 3))
    t = oblique["time"].values
    assert distance(oblique, "kernel", free.kernel(t), 1e-3) < 4
    assert distance(oblique, "noise_correlation", free.noise_correlation(t), 1e-3) < 4
    assert distance(oblique, "mobility", 1 / mass) < 4
    assert oblique["mobility_error"].item() < 0.05


def test_a_system_without_memory_has_no_kernel():
    model = Exact(np.array([[-2.0]]), np.array([[1.5]]), 1)
    results = reduce(sample(as_model(model, 0.05), 81, 300_000), STEADY, 1)
    assert np.abs(results["kernel"]).max() < 0.2
    assert distance(results, "frequency_matrix", -2.0, 1e-3) < 4
    assert distance(results, "white_noise", 1.5**2, 1e-3) < 4
    assert not failures(results)


def test_without_a_response_there_is_only_the_mori_gle():
    results = reduce(replace(samples.nonreciprocal_samples(), driven=None, twins=None), QUICK, 1)
    assert list(results["projector"].values) == ["mori"]
    assert results["response"].sel(source="measured").isnull().all()
    assert distance(results, "mobility", 3.0, source="mori") < 5


def test_only_what_rests_on_a_single_block_lacks_an_error():
    measurements = samples.nonreciprocal_samples()
    averaged = replace(measurements, driven=merge([measurements.driven], 1), twins=None)
    results = reduce(averaged, QUICK, 1, recorded=True)
    assert results["kernel_error"].sel(projector="oblique").isnull().all()
    assert results["kernel_error"].sel(projector="mori").notnull().all()
    assert results["mobility"].sel(source="oblique").item() == pytest.approx(1.0, abs=0.1)
    assert "too few independent blocks" in failures(results)["independent blocks"]


def test_averaged_curves_have_no_errors_at_all():
    measurements = velocities_only(samples.nonreciprocal_samples())
    averaged = replace(measurements, correlation=merge([measurements.correlation], 1), driven=None)
    results = reduce(averaged, QUICK, 1)
    t = results["time"].values
    np.testing.assert_allclose(results["kernel"][0], curve(np.exp(-3 * t)), atol=0.1)
    assert results["kernel_error"].isnull().all()
    assert "independent blocks" in failures(results)


def test_the_papers_recipe_reproduces_a_chiral_tracer():
    model = as_model(chiral(), 0.05, isotropic=True, mass=2.0)
    twins = run(model, Twins(1, 161, kick=0.5, literal=True), 161, 1)
    measurements = replace(samples.chiral_samples(), driven=None, twins=twins, traps={})
    settings = Settings(fit="blend", embedding="two-stage", resamples=4, simulation_length=0)
    results = reduce(measurements, settings, 1)
    exact = chiral().kernel(results["time"].values)
    np.testing.assert_allclose(results["kernel"].sel(projector="oblique"), exact, atol=0.3)
    mobility = -np.linalg.inv(chiral().drift)[:2, :2] / 2
    np.testing.assert_allclose(results["mobility"].sel(source="oblique"), mobility, atol=0.02)
    assert "response_order" not in results


def test_a_failed_embedding_loses_nothing_else(monkeypatch):
    def refuse(*arguments):
        raise EmbeddingError("it is unstable; sample for longer")

    monkeypatch.setattr(with_mass, "oblique_gle", refuse)
    results = reduce(samples.nonreciprocal_samples(), QUICK, 1)
    assert results["mobility"].sel(source="oblique").isnull().all()
    assert results["mobility_error"].sel(source="mori").notnull().all()
    assert results["kernel_error"].notnull().all()
    assert "oblique embedding failed: it is unstable" in failures(results)["failed stages"]


def test_the_seed_changes_the_simulations_and_nothing_else():
    settings = Settings(resamples=4, simulation_length=100)
    measurements = replace(samples.nonreciprocal_samples(), driven=None, twins=None)
    first, again, other = (reduce(measurements, settings, seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    xr.testing.assert_identical(first["mobility_error"], other["mobility_error"])
    assert not first["simulated_diffusivity"].equals(other["simulated_diffusivity"])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda blocks: blocks.isel(time=slice(4)), "has 4 lags"),
        (
            lambda blocks: blocks.where(blocks["time"] != blocks["time"][9]).assign(
                weight=blocks["weight"]
            ),
            "NaN",
        ),
        (lambda blocks: (0 * blocks).assign(weight=blocks["weight"]), "never changes"),
    ],
)
def test_unusable_correlations_are_refused(spoil, message):
    measurements = samples.nonreciprocal_samples()
    with pytest.raises(InputError, match=message):
        reduce(replace(measurements, correlation=spoil(measurements.correlation)), QUICK, 1)


def test_a_weakly_damped_oscillator_keeps_its_long_kernel():
    model = Exact(np.array([[-0.05, -3.0], [3.0, -0.05]]), np.diag([0.0, 1.0]), 1)
    results = reduce(sample(as_model(model, 0.1), 801, 400_000, twins=True), QUICK, 1)
    exact = model.kernel(results["time"].values)
    np.testing.assert_allclose(results["kernel"].sel(projector="oblique"), exact, atol=0.09)
    # Mori's kernel comes from the samples, and their inversion drifts off over so many periods.
    assert "time resolution" in failures(results)
