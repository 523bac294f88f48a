"""Record what a release offers and stores, for the tests beside this file.

    git archive RELEASE | tar -x -C /some/folder
    PYTHONPATH=/some/folder python tests/released/record.py tests/released/RELEASE

This writes RELEASE.json, the interface, and RELEASE.tar.xz, the stored files. Neither is ever
edited: a later release adds a pair of its own, with what is new in it, and an entry in RELEASES.
Only public names are used, so any release can run it.
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple, get_type_hints

import numpy as np
import typer.main
import xarray as xr

import hpccg
from hpccg.cli import app

MODEL_FILE = """import hpccg


class Pair(hpccg.UserModel):
    coupling = 1.0
    dt = 0.05

    def drift(self, v):
        return -2 * v[0] + self.coupling * v[1] - 0.1 * v[0] ** 3, v[0] - v[1]

    def noise(self):
        return [[0], [1]]
"""
LATER_MODELS = """import numpy as np

import hpccg


class Ratchet(hpccg.UserModel):
    overdamped, friction, dt, stride, coarse = True, 2.0, 0.01, 4, (0,)

    def drift(self, v):
        return (-3 * np.sin(v[0]) + v[1]) / 2, -2 * v[1]

    def noise(self):
        return [[1.0, 0], [0, 1.5]]


class Cubic(hpccg.UserModel):
    dt, stride = 0.05, 2

    def drift(self, v):
        return (-v[0] - 2 * v[0] ** 3,)

    def noise(self):
        return [[0.7]]
"""
GAS = """variable temperature index 1.5
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 random 8 77 NULL
mass 1 2.0
group tracer type 1
timestep 0.02
fix move all nve
fix heat all langevin ${temperature} ${temperature} 0.3 ${seed}
run 100
"""
ANALYSIS = {"resamples": 4, "simulation_length": 0, "max_order": 3}
LINEAR = {"name": "linear", "drift": [[-2, 1], [1, -1]], "noise": [[0], [1]], "dt": 0.2}

# Between them: every model and experiment, a sweep, replicas, merged shards and a target error.
STUDIES = {
    "bath": {
        "seed": 3,
        "task_seconds": 0.004,
        "model": {"name": "chiral-bath", "omega": 4},
        "correlation": {"steps": 50_000, "max_lag": 0.6, "interval": 0.03},
        "response": {"steps": 50_000},
        "trap": {"stiffness": [0, 2], "steps": 30_000},
        "pull": {"force": 0.5, "steps": 30_000},
        "analysis": ANALYSIS,
    },
    "exact": {
        "task_seconds": 0.004,
        "model": {"name": "chiral-bath", "scheme": "exact", "particles": 60, "box": 10},
        "correlation": {"steps": 50_000, "max_lag": 0.6, "interval": 0.03, "replicas": 1},
        "response": {"method": "twin", "runs": 40},
        "analysis": ANALYSIS,
    },
    "linear": {
        "task_seconds": 0.00003,
        "model": LINEAR,
        "correlation": {"steps": 13_400, "max_lag": 2, "replicas": 2},
        "response": {"method": "gaussian"},
        "analysis": ANALYSIS,
    },
    "user": {
        "task_seconds": 0.002,
        "model": {"name": "pair.py:Pair", "coupling": [0.5, 1]},
        "correlation": {"target_error": 0.03, "max_lag": 3, "interval": 0.2},
        "response": {"steps": 20_000},
        "analysis": ANALYSIS,
    },
}
EXTENSIONS = {
    "bath": {"correlation.steps": 90_000, "response.steps": 70_000, "pull.steps": 50_000},
    "exact": {"correlation.steps": 90_000, "response.runs": 80},
    "linear": {"correlation.steps": 14_400},
    "user": {"response.steps": 50_000},
}

# What 8a7b043 added: overdamped motion, landscapes, the closure and LAMMPS.
JACKKNIFE = ANALYSIS | {"resamples": 16}
JEFFREYS = {"drift": [[-2, 2], [1, -1]], "noise": [[2**0.5, 0], [0, 1]], "overdamped": True}
LATER_STUDIES = {
    "overdamped": {
        "task_seconds": 0.008,
        "model": {"name": "linear", **JEFFREYS, "dt": 0.1},
        "correlation": {"steps": 100_000, "max_lag": 2},
        "trap": {"stiffness": 2, "steps": 20_000},
        "pull": {"force": 1, "steps": 20_000},
        "analysis": JACKKNIFE,
    },
    "landscape": {
        "model": {"name": "later.py:Ratchet"},
        "correlation": {"steps": 24_000, "max_lag": 0.64, "interval": 0.08},
        "analysis": JACKKNIFE | {"landscape": True, "period": 2 * np.pi},
    },
    "closure": {
        "task_seconds": 0.0004,
        "model": {"name": "later.py:Cubic"},
        "correlation": {"steps": 20_000, "max_lag": 2},
        "pull": {"force": 0.5, "strengths": [2], "steps": 10_000},
        "closure": {"steps": 100_000, "strength": 4},
        "analysis": JACKKNIFE,
    },
    "lammps": {
        "task_seconds": 0.01,
        "model": {"name": "lammps", "input": "gas.in", "isotropic": True}
        | {"variables": {"temperature": 1.2}},
        "correlation": {"steps": 4000, "max_lag": 1, "interval": 0.1},
        "analysis": JACKKNIFE,
    },
}
LATER_EXTENSIONS = {
    "overdamped": {"pull.steps": 30_000},
    "lammps": {"correlation.steps": 6000},
}


def recording():
    """Return the trajectory that is reconstructed."""
    model = hpccg.LinearSDE([[0, 2], [-2, -2]], [[0], [2]], dt=0.1)
    return hpccg.simulate(model, 20_000, seed=5)


def trajectories():
    """Return the last row of a short trajectory of each kind of model."""
    namespace = {}
    exec(MODEL_FILE, namespace)
    models = {
        "multirate": (hpccg.ChiralBath(scheme="multirate"), [0.5, 0.2]),
        "exact": (hpccg.ChiralBath(scheme="exact"), [0.5, 0.2]),
        "linear": (hpccg.LinearSDE(LINEAR["drift"], LINEAR["noise"]), [0.5]),
        "user": (namespace["Pair"](), [0.5]),
    }
    if "overdamped" in inspect.signature(hpccg.LinearSDE).parameters:
        exec(LATER_MODELS, namespace)
        models |= {
            "adaptive": (hpccg.ChiralBath(scheme="adaptive"), [0.5, 0.2]),
            "overdamped bath": (hpccg.ChiralBath(overdamped=True, tracer_friction=3), [0.5, 0.2]),
            "overdamped linear": (hpccg.LinearSDE(**JEFFREYS), [0.5]),
            "overdamped user": (namespace["Ratchet"](), [0.5]),
        }
    ends = {}
    for name, (model, force) in models.items():
        for case, forcing in {"free": {}, "forced": {"trap": 2, "force": force}}.items():
            path = hpccg.simulate(model, 3000, 7, **forcing).isel(time=-1)
            ends[f"{name}, {case}"] = np.ravel([path.position, path.velocity, path.force]).tolist()
    return ends


def signatures():
    """Return name, kind and default of every argument of every public callable."""
    found, things = {}, {name: getattr(hpccg, name) for name in hpccg.__all__}
    for owner in {"GLE", "Closure"} & things.keys():
        methods = inspect.getmembers(things[owner], inspect.isroutine)
        things |= {f"{owner}.{name}": method for name, method in methods if name[0] != "_"}
    for name, thing in sorted(things.items()):
        if callable(thing) and not (isinstance(thing, type) and issubclass(thing, Exception)):
            found[name] = [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(thing).parameters.values()
            ]
    return found


def commands():
    """Return every command's arguments and options, with their defaults and choices."""
    return {
        name: {
            p.opts[0] if p.param_type_name == "option" else f"argument {index}": {
                "required": p.required,
                "default": repr(p.default),
                "multiple": p.multiple,
                "choices": _choices(command.callback, p.name),
            }
            for index, p in enumerate(command.params)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def _choices(callback, name):
    return sorted(re.findall(r"'(\w+)'", str(get_type_hints(inspect.unwrap(callback))[name])))


def store_runs(release):
    """Write the runs of a release, and the shards that extending them adds."""
    for name, text in release.files.items():
        Path(name).write_text(text)
    for name, study in release.studies.items():
        hpccg.run(study, name)
        if name in release.extensions:
            longer = shutil.copytree(name, Path("extended", name))
            hpccg.run(study, longer, overrides=release.extensions[name])
            for path in [path for path in longer.rglob("*") if path.is_file()]:
                if Path(name, path.relative_to(longer)).exists():
                    path.unlink()
        # The log names the ports of one machine, and nothing else reads it.
        Path(name, "run.log").unlink()


def _command(line):
    subprocess.run([sys.executable, "-P", "-m", "hpccg", *line.split()], check=True)


def _reconstruct(folder, options, **columns):
    np.savez("recording.npz", **columns)
    _command(f"reconstruct recording.npz {options} --out {folder}")
    shutil.rmtree(f"{folder}/figures")
    for name in "recording.npz", f"{folder}/report.html":
        Path(name).unlink()


def store_first():
    """Write the reconstruction of 14dc31a."""
    path = recording()
    _reconstruct("reconstruction", "--max-lag 5", velocity=path.velocity, force=path.force, dt=0.1)


def later_recordings():
    """Return the positions and the options of each reconstruction of 8a7b043."""
    bead = hpccg.simulate(hpccg.LinearSDE(**JEFFREYS, dt=0.1), 30_000, seed=5)
    model = hpccg.LinearSDE([[-1, 1], [-1, -1]], [[2**0.5, 0], [0, 2**0.5]], dt=0.05)
    well = hpccg.simulate(model, 40_000, seed=5, force=lambda x, t: 2 * (x - x**3))
    return {
        "bead": (bead.position.values, {"dt": 0.1, "kT": 1, "max_lag": 2}),
        "well": (well.position.values, {"dt": 0.05, "kT": 1, "max_lag": 2, "landscape": True}),
    }


def store_later():
    """Write the reconstructions of 8a7b043, and thin out the closure's shards."""
    for name, (position, options) in later_recordings().items():
        words = (f"--{key.replace('_', '-')} {value}" for key, value in options.items())
        _reconstruct(name, " ".join(words).replace(" True", ""), position=position)
    # The rows that it learned from, and the stages of its training, would fill the archive several
    # times over. A finished closure needs neither, so one shard of rows stands for all.
    spent = sorted(Path("closure").glob("shards/*/exploration-*.nc"))[1:]
    for path in Path("closure").glob("shards/*/closure-*.nc"):
        spent += [path] if {"best", "sums"} & set(xr.load_dataset(path)) else []
    for path in spent:
        path.unlink()


class Release(NamedTuple):
    """What the archive of a release holds."""

    #: The models' files, by name.
    files: dict[str, str]
    studies: dict[str, dict]
    extensions: dict[str, dict]
    store_reconstructions: Callable[[], None]
    #: The arguments of `hpccg simulate`, by the file that it wrote.
    simulations: dict[str, str]


RELEASES = {
    "14dc31a": Release(
        {"pair.py": MODEL_FILE},
        STUDIES,
        EXTENSIONS,
        store_first,
        {"trajectory.nc": "reconstruction --projector mori --steps 50 --trap 1"},
    ),
    "8a7b043": Release(
        {"later.py": LATER_MODELS, "gas.in": GAS},
        LATER_STUDIES,
        LATER_EXTENSIONS,
        store_later,
        {
            "overdamped.nc": "overdamped --steps 200",
            "landscape.nc": "landscape --steps 50 --force 0.5",
            "closure.nc": "closure --closure --steps 50 --force 0.5",
            "lammps.nc": "lammps --steps 50",
            "bead.nc": "bead --steps 200 --force 0.5",
            "well.nc": "well --steps 50",
        },
    ),
}


def store_files(release):
    """Write the runs, the reconstructions, and trajectories of the models that they hold."""
    store_runs(release)
    release.store_reconstructions()
    for name, arguments in release.simulations.items():
        _command(f"simulate {arguments} --out {name}")


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hpccg.DataWarning)
    target = Path(sys.argv[1]).resolve()
    interface = {
        "names": sorted(hpccg.__all__),
        "signatures": signatures(),
        "commands": commands(),
        "trajectories": trajectories(),
    }
    target.with_suffix(".json").write_text(json.dumps(interface, indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        store_files(RELEASES[target.name])
        with tarfile.open(target.with_suffix(".tar.xz"), "w:xz", preset=9) as archive:
            archive.add(".", filter=_anonymous)
