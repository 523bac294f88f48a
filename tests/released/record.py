"""Record what a release offers and stores, for the tests beside this file.

    git archive RELEASE | tar -x -C /some/folder
    PYTHONPATH=/some/folder python tests/released/record.py tests/released/NAME

This writes NAME.json, the interface, and NAME.tar.xz, the stored files. Neither is ever edited:
a later release adds a pair of its own. Only public names are used, so any release can run it.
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
from contextlib import chdir
from pathlib import Path
from typing import get_type_hints

import numpy as np
import typer.main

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
    ends = {}
    for name, (model, force) in models.items():
        for case, forcing in {"free": {}, "forced": {"trap": 2, "force": force}}.items():
            path = hpccg.simulate(model, 3000, 7, **forcing).isel(time=-1)
            ends[f"{name}, {case}"] = np.ravel([path.position, path.velocity, path.force]).tolist()
    return ends


def signatures():
    """Return name, kind and default of every argument of every public callable."""
    found = {}
    for name in hpccg.__all__:
        thing = getattr(hpccg, name)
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


def store_files():
    """Write the runs, the shards that extending them adds, a reconstruction and a trajectory."""
    Path("pair.py").write_text(MODEL_FILE)
    for name, study in STUDIES.items():
        hpccg.run(study, name)
        longer = shutil.copytree(name, Path("extended", name))
        hpccg.run(study, longer, overrides=EXTENSIONS[name])
        for path in [path for path in longer.rglob("*") if path.is_file()]:
            if Path(name, path.relative_to(longer)).exists():
                path.unlink()
        # The log names the ports of one machine, and nothing else reads it.
        Path(name, "run.log").unlink()
    path = recording()
    np.savez("recording.npz", velocity=path.velocity, force=path.force, dt=0.1)
    for command in (
        "reconstruct recording.npz --max-lag 5 --out reconstruction",
        "simulate reconstruction --projector mori --steps 50 --trap 1 --out trajectory.nc",
    ):
        subprocess.run([sys.executable, "-P", "-m", "hpccg", *command.split()], check=True)
    shutil.rmtree("reconstruction/figures")
    for name in "recording.npz", "reconstruction/report.html":
        Path(name).unlink()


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
        store_files()
        with tarfile.open(target.with_suffix(".tar.xz"), "w:xz", preset=9) as archive:
            archive.add(".", filter=_anonymous)
