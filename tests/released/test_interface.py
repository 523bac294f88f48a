"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import numpy as np
import pytest

import hpccg
from hpccg.models.catalog import parameter_defaults
from hpccg.study.schema import StudyFile
from hpccg.workers.slurm.settings import ClusterFile
from tests.released import record

RELEASES = {
    name: json.loads(Path(__file__).with_name(f"{name}.json").read_text())
    for name in record.RELEASES
}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)

# The keys that each release added.
SAMPLING = "steps target_error replicas"
STUDY_KEYS = {
    "14dc31a": {
        "": "seed task_seconds model correlation response trap pull analysis",
        "CorrelationSection": f"{SAMPLING} max_lag interval",
        "ResponseSection": f"{SAMPLING} method max_lag heating intensity runs kick",
        "TrapSection": f"{SAMPLING} stiffness",
        "PullSection": f"{SAMPLING} force",
        "Settings": "fit embedding max_order resamples simulation_length",
    },
    "8a7b043": {
        "": "closure",
        "ClosureSection": "steps replicas strength interval",
        "PullSection": "strengths",
        "Settings": "landscape period",
    },
}
# The other models' keys are the arguments of their classes.
LAMMPS_KEYS = {"input": None, "group": "tracer", "variables": {}, "isotropic": False}
# A faster scheme of the same physics is the default. Run folders go on with their own.
NEW_DEFAULTS = {("ChiralBath", "scheme"): "'adaptive'"}
CLUSTER_KEYS = [
    "prologue python interface scheduler_interface tls dashboard workers worker_memory",
    "prologue python interface scheduler_interface tls dashboard jobs walltime cores memory "
    "queue account extra_directives skip_directives",
    "address file tls_ca_file tls_cert tls_key",
]


@each_release
def test_public_names_stay(release):
    assert set(release["names"]) <= set(hpccg.__all__)
    assert all(getattr(hpccg, name) is not None for name in release["names"])


@each_release
def test_arguments_keep_their_name_place_and_default(release):
    signatures = record.signatures()
    for name, released in release["signatures"].items():
        now = signatures[name]
        released = [[key, kind, NEW_DEFAULTS.get((name, key), old)] for key, kind, old in released]
        by_place = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_place)] == by_place, name
        assert all(argument in now for argument in released), name
        added = [argument for argument in now if argument not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@each_release
def test_commands_keep_their_options(release):
    commands = record.commands()
    for command, options in release["commands"].items():
        for name, released in options.items():
            now = commands[command][name]
            assert now["required"] <= released["required"], (command, name)
            assert now["multiple"] == released["multiple"], (command, name)
            assert set(released["choices"]) <= set(now["choices"]), (command, name)
            # None lets the data decide, and the tests of that command hold what it comes to.
            assert now["default"] in (released["default"], "None"), (command, name)
        assert not any(new["required"] for n, new in commands[command].items() if n not in options)


@pytest.mark.parametrize("release", RELEASES)
def test_study_files_keep_their_keys(release):
    schema = StudyFile.model_json_schema()
    for section, keys in STUDY_KEYS[release].items():
        known = (schema["$defs"][section] if section else schema)["properties"]
        assert set(keys.split()) <= set(known), section
    assert LAMMPS_KEYS.items() <= parameter_defaults("lammps").items()


def test_cluster_files_keep_their_keys():
    sections = ClusterFile.model_json_schema()["$defs"].values()
    for keys in CLUSTER_KEYS:
        assert any(set(keys.split()) <= set(section["properties"]) for section in sections), keys


@pytest.fixture(scope="module")
def ends():
    return record.trajectories()


@each_release
def test_a_seed_gives_the_same_trajectory(release, ends):
    for case, end in release["trajectories"].items():
        np.testing.assert_allclose(ends[case], end, rtol=1e-9, err_msg=case)
