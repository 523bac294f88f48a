"""Studies of LAMMPS scripts: their names, their folders, their checks and their crashes."""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest

import hpccg
from hpccg.analysis.checks.pushing import pushing_checks
from hpccg.campaign import folder
from hpccg.campaign.plan import load_study
from hpccg.core.errors import Crash, InputError, RunError
from hpccg.core.units import Units
from hpccg.measure import trajectory
from hpccg.measure.experiments import Correlation, Drive, Pull
from hpccg.measure.measurements import Measurements
from hpccg.measure.pilot import run_pilot
from hpccg.models.lammps import engine
from hpccg.study.study import read_study
from tests.campaign.studies import assert_same, sample
from tests.models.lammps import scripts
from tests.models.lammps.scripts import BEADS, GAS, LIQUID, model_of, study_of

SEED = np.random.SeedSequence(6)


def test_tracers_on_beads_give_the_exact_kernel_although_the_engine_crashes(tmp_path, client):
    # The first real run of the script kills its own engine, which is the shell's parent.
    files = {"beads.data": scripts.beads_data(30), "once.sh": f"mkdir {tmp_path}/hit && kill -9 $1"}
    script = BEADS + """if "$(step) > 0" then "shell sh once.sh '$PPID'"\n"""
    study = study_of(
        tmp_path,
        script,
        files,
        model={"isotropic": True},
        correlation={"steps": 20_000, "max_lag": 4, "interval": 0.05},
        response={"steps": 10_000, "heating": 1},
        analysis={"resamples": 8, "simulation_length": 0, "max_order": 4},
    )
    with pytest.warns(hpccg.DataWarning) as doubts:
        results = hpccg.run(study, tmp_path / "run", client)
    assert any("drive is too hard" in str(doubt.message) for doubt in doubts)
    assert (tmp_path / "run" / "run.log").read_text().count("was lost: LAMMPS crashed") == 1
    assert (results.attrs["units"], results.attrs["model_source"]) == ("lj", script)
    results = results.sel(time=slice(0, 2), alpha=0, beta=0)
    exact = scripts.exact_beads(results["time"].values)[1]
    for projector in "mori", "oblique":
        found = results.sel(projector=projector)
        miss = np.abs(found["kernel"].values - exact)
        # Verlet's steps shift the kernel by a part in a thousand.
        assert np.all(miss < np.minimum(4 * found["kernel_error"].values + 0.003, 0.08))


def test_a_crash_names_its_line_and_spares_the_caller(tmp_path):
    with pytest.raises(Crash, match=r"Segmentation fault\) at .*system.in, line 11; check"):
        read_study(study_of(tmp_path, GAS + "shell kill -SEGV '$PPID'"))
    assert read_study(study_of(tmp_path, GAS)).systems[0].model.tracer_count == 40


def test_an_unstable_run_ends_with_the_message_of_lammps(tmp_path):
    with model_of(tmp_path, LIQUID + "timestep 0.5") as model:
        with pytest.raises(RunError, match=r"lower .*timestep") as caught:
            model.advance(model.start(SEED), 100, 4)
        assert not isinstance(caught.value, Crash)


def test_a_longer_study_continues_from_checkpoints_bit_for_bit(tmp_path):
    def study(steps):
        correlation = {"steps": steps, "max_lag": 0.08, "interval": 0.008}
        noisy = LIQUID + "group few id 1:20\nfix heat few langevin 1.4 1.4 1 ${seed}"
        return study_of(tmp_path, noisy, task_seconds=0.005, correlation=correlation)

    first = sample(study(600), tmp_path / "grown")[1]
    grown, ran, _ = sample(study(1200), tmp_path / "grown")
    assert all(task.inputs for task in ran) and len(ran) == len(first) - 1 > 1
    assert_same(grown["correlation"], sample(study(1200), tmp_path / "whole")[0]["correlation"])


def test_names_follow_the_files_and_the_variables_but_not_their_place(tmp_path):
    def name(place, mass=2, temperature=1):
        files = {"mass.in": f"mass 1 {mass}"}
        model = {"variables": {"temperature": temperature}}
        study = study_of(tmp_path / place, GAS + "include mass.in", files, model=model)
        return read_study(study).systems[-1].fingerprint()

    assert name("a") == name("b", temperature=[0.5, 1.0])
    assert len({name("a"), name("a", mass=3), name("a", temperature=2)}) == 3


def test_a_folder_takes_a_longer_sweep_and_refuses_an_edited_file(tmp_path):
    def claim(temperature, mass=2, place="a"):
        files = {f"mass_{n}.in": f"mass 1 {mass}" for n in (1, 2)}
        study = study_of(
            tmp_path / place,
            GAS + "include mass_${temperature}.in",
            files,
            model={"variables": {"temperature": temperature}},
            correlation={"steps": {"default": 1e5, "temperature=2": 2e5}, "max_lag": 1},
        )
        with folder.claim(tmp_path / "run", loaded := load_study(study)):
            folder.mark_finished(tmp_path / "run", loaded)
        return loaded

    claim(1)
    longer = claim([1, 2], place="moved")
    assert folder.stored_study(tmp_path / "run").systems == longer.systems
    with pytest.raises(InputError, match=r"mass_1\.in has changed"):
        claim([1, 2], mass=3)
    with pytest.raises(InputError, match=r"model\.variables\.temperature was"):
        claim(2)


def test_a_pull_that_drags_all_atoms_along_fails_its_check(tmp_path):
    def check(thermostat):
        script = LIQUID.replace("tracer type 1", "tracer id 1") + thermostat
        with model_of(tmp_path, script) as model:
            blocks = Pull(10, 8, (20.0, 0, 0)).run(model, model.start(SEED), 8000, 25)
        (found,) = pushing_checks(Measurements(correlation=blocks, pull=blocks), 0)
        return found

    assert check("").passed
    assert "moves the whole system" in check("fix faint all viscous 1e-4").advice


def test_the_pilot_allows_for_heat_that_a_thermostat_hides_or_is_slow_to_take(tmp_path):
    with model_of(tmp_path, LIQUID) as model:
        intensity = run_pilot(model, SEED, 5, 20, 0.03, 8).intensity
        still = Correlation(5, 20).run(model, model.start(SEED), 800, 2)
    for factor in 1, 3:
        driven = still.assign_attrs(intensity=factor * intensity)
        (check,) = pushing_checks(Measurements(correlation=still, driven=driven), 1.0)
        assert check.passed == (factor == 1)
    slow = LIQUID + "unfix move\nfix move all nve\nfix heat all langevin 1.4 1.4 2 ${seed}"
    with model_of(tmp_path, slow) as model:
        intensity = run_pilot(model, SEED, 5, 40, 0.03, 8).intensity
    # The thermostat's rate of 1/2 takes the heat of all tracers: σ² = 2 γ kT × heating.
    assert intensity == pytest.approx(2 * 0.5 * 1.4 * 0.03, rel=0.5)


def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(trajectory, "_CROWD_VALUES", 1 << 15)
    peaks = []
    with model_of(tmp_path, GAS) as model:
        state = model.start(SEED)
        for steps in 1000, 1000, 8000:
            tracemalloc.start()
            Drive(1, 8, 1.0).run(model, state, steps, 1)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_an_engine_listens_nowhere_and_ends_when_idle(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_IDLE_SECONDS", 0.05)
    with model_of(tmp_path, GAS) as model:
        model.start(SEED)
        process = psutil.Process(model._engine._process.pid)
        scratch = Path(process.cwd())
        assert not process.net_connections()
    deadline = time.monotonic() + 30
    while scratch.parent.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not scratch.parent.exists() and not process.is_running()


def test_without_lammps_the_error_names_the_extra(monkeypatch):
    from hpccg.models.lammps import instance

    monkeypatch.setitem(sys.modules, "lammps", None)
    with pytest.raises(InputError, match=r"pip install '\.\[lammps\]'"):
        instance.module.__wrapped__()


def test_an_export_has_the_true_mass():
    system, mass = Units.from_attrs({"units": "real", "study": "{}"}).for_export(None, 95602.3, 1)
    assert (system.lammps, mass) == ("real", pytest.approx(40))
