"""Each fault trips its own diagnostic, and the advice names what to change."""

import re
from dataclasses import replace

import numpy as np
import pytest

from hpccg.analysis import simulation, with_mass
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.core.diagnostic import Diagnostic
from tests.analysis import samples
from tests.analysis.samples import QUICK, as_model, failures, sample
from tests.memory.exact import chiral, nonreciprocal

FEWEST = Settings(resamples=4, simulation_length=0)


def mori_only(**changes):
    """The sound samples without their response, and with these variables changed."""
    measurements = samples.nonreciprocal_samples()
    correlation = measurements.correlation.assign(changes)
    return replace(measurements, correlation=correlation, driven=None, twins=None)


def number_after(text, advice):
    return float(re.search(re.escape(text) + r" ([\d.e+]+)", advice)[1])


def test_a_short_run_says_so_and_its_advice_cures_it():
    model = as_model(nonreciprocal(), 0.1)
    found = failures(reduce(sample(model, 161, 5000, drive=0.05), QUICK, 1))
    assert "correlation.steps" in found["independent blocks"]
    factor = max(
        number_after("raise correlation.steps by a factor of", found["correlation precision"]),
        number_after("raise response.steps by a factor of", found["response precision"]),
    )
    assert not failures(reduce(sample(model, 161, int(2 * factor * 5000), drive=0.05), QUICK, 1))


def test_a_hard_drive_says_so_unless_the_response_is_linear():
    measurements = sample(as_model(nonreciprocal(), 0.1), 161, 200_000, drive=0.3)
    results = reduce(replace(measurements, linear=False), QUICK, 1)
    # The drive adds σ² ∫χ² dt = σ²/3 to C(0) = 1/6.
    assert samples.distance(results, "heating", 0.6) < 5
    advice = failures(results)["drive heating"]
    assert "response.heating" in advice
    assert number_after("by a factor of", advice) == pytest.approx(0.6 / 0.03, rel=0.2)
    assert "drive heating" not in failures(reduce(measurements, FEWEST, 1))


@pytest.mark.parametrize(("recorded", "key"), [(False, "correlation.max_lag"), (True, "--max-lag")])
def test_a_curve_that_is_cut_short_asks_for_enough_lags(recorded, key):
    measurements = mori_only()
    short = replace(measurements, correlation=measurements.correlation.isel(time=slice(61)))
    found = failures(reduce(short, FEWEST, 1, recorded=recorded))
    wanted = number_after(f"raise {key} from 3 to", found["correlation decay"])
    assert 6 * nonreciprocal().correlation([wanted])[0].item() < 0.02
    assert not (recorded and re.search(r"(correlation|response|analysis)\.\w", str(found)))


def test_a_drift_in_the_variance_breaks_stationarity():
    blocks = samples.nonreciprocal_samples().correlation
    ramp = np.linspace(0.9, 1.1, 32)[:, None, None, None]
    names = ["velocity_correlation", "force_velocity_correlation", "force_correlation"]
    found = failures(reduce(mori_only(**{n: blocks[n] * ramp for n in names}), FEWEST, 1))
    assert re.search(r"drifts by \+(1[5-9]|2[0-5])\.\d%", found["stationarity"])


def test_blocks_that_resemble_their_neighbours_count_for_less():
    measurements = mori_only()
    repeated = measurements.correlation.isel(block=np.repeat(np.arange(6), 8))
    results = reduce(replace(measurements, correlation=repeated), FEWEST, 1)
    assert results["diagnostic_value"].sel(diagnostic="independent blocks") < 12
    assert "correlation.steps" in failures(results)["independent blocks"]


def test_heavy_tails_and_a_mean_are_reported():
    blocks = samples.nonreciprocal_samples().correlation
    changed = mori_only(
        velocity_fourth_moment=2 * blocks["velocity_fourth_moment"],
        mean_velocity=blocks["mean_velocity"] + 0.2,
    )
    found = failures(reduce(changed, FEWEST, 1))
    assert set(found) == {"non-Gaussianity", "zero mean"}
    assert number_after("kurtosis", found["non-Gaussianity"]) == pytest.approx(6, abs=0.2)


def test_coarse_sampling_asks_for_a_shorter_interval():
    model = as_model(chiral(), 0.25, isotropic=True)
    found = failures(reduce(sample(model, 41, 50_000, drive=0), FEWEST, 1))
    assert number_after("lower correlation.interval from 0.25 to", found["time resolution"]) < 0.13


def test_twins_that_contradict_the_drive_fail_the_fit():
    measurements = samples.nonreciprocal_samples()
    driven = measurements.driven
    weak = driven.assign({name: 0.8 * driven[name] for name in ("response", "response_slope")})
    settings = Settings(resamples=8, simulation_length=0, max_order=2)
    advice = failures(reduce(replace(measurements, driven=weak), settings, 1))["response fit"]
    assert "twins and drive disagree" in advice and "max_order" not in advice


def test_an_excerpt_of_another_system_fails_the_cross_check():
    measurements = mori_only()
    found = failures(reduce(replace(measurements, excerpt=1.3 * measurements.excerpt), FEWEST, 1))
    assert set(found) == {"fluctuating force"}


def louder(gle):
    return replace(gle, noise=gle.noise._replace(outputs=1.2 * gle.noise.outputs))


def test_a_wrong_embedding_is_caught(monkeypatch):
    right = with_mass.mori_gle
    monkeypatch.setattr(with_mass, "mori_gle", lambda *arguments: louder(right(*arguments)))
    assert set(failures(reduce(mori_only(), FEWEST, 1))) == {"mori embedding"}


def test_a_simulation_that_departs_from_the_closed_form_is_caught(monkeypatch):
    right = simulation.Embedding.as_model
    monkeypatch.setattr(simulation.Embedding, "as_model", lambda gle, dt: right(louder(gle), dt))
    settings = Settings(resamples=4, simulation_length=2000)
    assert set(failures(reduce(mori_only(), settings, 1))) == {"simulation"}


def test_callers_append_their_own_checks():
    own = [Diagnostic.at_most("gaps", 3, 0, "fill them"), Diagnostic.at_least("rows", 9, 5, "add")]
    results = reduce(mori_only(), FEWEST, 1, diagnostics=own)
    assert list(results["diagnostic"].values[-2:]) == ["gaps", "rows"]
    assert failures(results) == {"gaps": "fill them"}
    assert not Diagnostic.at_most("unknown", np.nan, 1, "").passed
