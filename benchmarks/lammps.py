"""LAMMPS scripts as models: `python -m benchmarks.lammps [PART ...]`, some ten minutes in all.

The parts are memory, speed, beads, closure, liquid, bath and active. Times are processor times, of
hpccg and its engine together, taken in turns with LAMMPS alone.
"""

import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

import hpccg
from hpccg.measure.experiments import Correlation, Drive
from hpccg.models.lammps.instance import Instance
from tests.models.lammps import scripts

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRATCH = Path(os.environ.get("HPCCG_BENCHMARK_FOLDER") or tempfile.mkdtemp(prefix="hpccg-"))
QUICK = {"resamples": 16, "simulation_length": 0}
TURNS = 3

BROWNIAN = """\
dimension 2
lattice sq 0.6
region box block 0 32 0 32 -0.1 0.1
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 1.1225
pair_coeff * * 1 1
neigh_modify every 1 delay 0
timestep 5e-5
fix move all brownian 1 ${seed} gamma_t 1
run 2000
"""


def bare(script, **variables):
    """Return LAMMPS alone, after a script."""
    lammps = Instance(1, {name: str(value) for name, value in variables.items()})
    lammps.library.commands_string(script)
    return lammps


def run(name, study, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", hpccg.DataWarning)
        results = hpccg.run(study, SCRATCH / name, workers=1, overrides=overrides)
    for doubt in doubts:
        print(f"{name}: {doubt.message}")
    return results


def pair(results, name, **labels):
    """Return the xx entry of a tensor, and its error."""
    labels |= {"alpha": 0, "beta": 0}
    return tuple(results[key].sel(labels).values for key in (name, f"{name}_error"))


def compare(title, first, second):
    """Print how far two curves are apart, in their joint errors and in the first one's size."""
    gap, error = np.abs(first[0] - second[0]), np.hypot(first[1], second[1])
    print(
        f"{title}: at most {np.max(gap / error):.1f} errors apart, root mean square "
        f"{np.sqrt(np.mean((gap / error) ** 2)):.1f}; {gap.max() / np.abs(first[0]).max():.2%}"
    )


def show(title, value):
    print(f"{title}: {value[0]:.4f} ± {value[1]:.4f}")


def speed():
    liquid = (EXAMPLES / "liquid.in").read_text().replace("run 1000", "run 200")
    langevin = liquid + "unfix move\nfix 1 all nve\nfix 2 all langevin 0.8 0.8 1 ${seed}\n"
    active = (EXAMPLES / "active_bath.in").read_text().replace("run 3000", "run 500")
    cases = [
        ("liquid, 1372 tracers", liquid, "all", {"cells": 7}, 1, 1000),
        ("liquid, 1372 tracers", liquid, "all", {"cells": 7}, 4, 1600),
        ("liquid with fix langevin", langevin, "all", {"cells": 7}, 2, 1000),
        ("active bath, 41 of 1024", active, "tracer", {"cells": 32}, 10, 10_000),
        ("Brownian discs, 1024 tracers", BROWNIAN, "all", {}, 10, 10_000),
    ]
    print("| system | steps a sample | µs a step | correlation | drive |\n|---|---|---|---|---|")
    for title, script, group, variables, stride, steps in cases:
        keys = {"group": group, "variables": variables}
        with scripts.model_of(SCRATCH / "speed", script, **keys) as model:
            alone, state = bare(script, **variables), model.start(np.random.SeedSequence(1))
            model.advance(state, 4, 1)
            seconds = np.zeros(3)
            for _ in range(TURNS):
                start = time.thread_time()
                alone.send(f"run {steps} post no")
                seconds[0] += time.thread_time() - start
                for n, one in enumerate([Correlation(stride, 100), Drive(stride, 100, 0.01)], 1):
                    start = model.clock()
                    one.run(model, state, steps, 1)
                    seconds[n] += model.clock() - start
        ratios = " | ".join(f"{ratio:.2f}" for ratio in seconds[1:] / seconds[0])
        print(f"| {title} | {stride} | {seconds[0] / TURNS / steps * 1e6:.0f} | {ratios} |")


def memory():
    gas = scripts.GAS.replace("random 40", "random 1000")
    with scripts.model_of(SCRATCH / "memory", gas) as model:
        state = model.start(np.random.SeedSequence(1))
        processes = psutil.Process(), psutil.Process(model._engine._process.pid)
        for steps in 3000, 10_000, 60_000:
            Drive(1, 100, 0.01).run(model, state, steps, 1)
            status = [Path(f"/proc/{one.pid}/status").read_text() for one in processes]
            peaks = [int(re.search(r"VmHWM:\s*(\d+)", text)[1]) >> 10 for text in status]
            print(f"after {steps} more steps: worker {peaks[0]} MiB, engine {peaks[1]} MiB")


def beads():
    study = scripts.study_of(
        SCRATCH / "beads-script",
        scripts.BEADS,
        {"beads.data": scripts.beads_data(200)},
        model={"isotropic": True},
        correlation={"steps": 1e5, "max_lag": 5, "interval": 0.05},
        response={"steps": 2e5},
        analysis=QUICK,
    )
    results = run("beads", study).sel(time=slice(0, 3))
    for projector in "mori", "oblique":
        found = pair(results, "kernel", projector=projector)
        for step in 0, 0.01:
            exact = scripts.exact_beads(results["time"].values, step)[1]
            compare(f"beads, {projector} and exact kernel for dt = {step}", (exact, 0), found)
        show("  mobility, exactly 0.5", pair(results, "mobility", source=projector))


def closure():
    study = scripts.study_of(
        SCRATCH / "closure-script",
        scripts.BEADS,
        {"beads.data": scripts.beads_data(100)},
        model={"isotropic": True},
        correlation={"steps": 2e4, "max_lag": 5, "interval": 0.05},
        closure={"steps": 2.5e4},
        trap={"stiffness": 2, "steps": 1e4},
        analysis=QUICK,
    )
    results = run("closure", study).sel(source="closure")
    show("closure of the beads: mobility, exactly 0.5", pair(results, "mobility"))
    variance = results[["position_variance", "position_variance_error"]].squeeze()
    show("  variance in a trap, exactly 0.65", [one.values for one in variance.values()])


def liquid():
    results = run("liquid", EXAMPLES / "liquid.toml")
    kernels = (pair(results, "kernel", projector=name) for name in ("mori", "oblique"))
    compare("liquid, Mori and oblique kernel", *kernels)
    for source in "mori", "oblique":
        show(f"  {source} mobility", pair(results, "mobility", source=source))
        show(f"  {source} diffusivity", pair(results, "diffusivity", source=source))
    lammps, slopes = bare((EXAMPLES / "liquid.in").read_text()), []
    for _ in range(24):
        lammps.send("compute spread all msd com yes")
        lammps.send("thermo_style custom step c_spread[4]")
        spread = []
        for steps in 300, 1700:  # The slope from t = 1.5 to 10.
            lammps.send(f"run {steps} post no")
            spread.append(lammps.number("c_spread[4]"))
        slopes.append((spread[1] - spread[0]) / (6 * 1700 * 0.005))
        lammps.send("thermo_style custom step")
        lammps.send("uncompute spread")
    show("  from compute msd", (np.mean(slopes), np.std(slopes, ddof=1) / len(slopes) ** 0.5))


def bath():
    script = Path(__file__).with_name("lammps_bath.in").read_text()
    script = re.sub(r"\b(4711|77|12345)\b", "${seed}", script)
    sections = {
        "correlation": {"steps": 1.5e6, "max_lag": 4, "interval": 0.01},
        "response": {"steps": 5e5},
        "analysis": QUICK,
    }
    study = scripts.study_of(SCRATCH / "bath-script", script, model={"isotropic": True}, **sections)
    theirs = run("bath", study)
    ours = {"model": {"name": "chiral-bath", "omega": 0}, **sections}
    ours = run("own-bath", ours, correlation__steps=1e7, response__steps=1e7)
    for projector in "mori", "oblique":
        both = [pair(one, "kernel", projector=projector) for one in (ours, theirs)]
        compare(f"bath, hpccg's and LAMMPS's {projector} kernel", *both)
        for value, error in both:
            show("  K(0)", (value[0], error[0]))


def active():
    results = run("active", EXAMPLES / "active_bath.toml")
    for source in "measured", "oblique", "mori":
        show(f"active bath, {source} mobility", pair(results, "mobility", source=source))


if __name__ == "__main__":
    os.environ["UCX_TLS"] = "self"
    for part in sys.argv[1:] or ("memory", "speed", "beads", "closure", "liquid", "bath", "active"):
        globals()[part]()
