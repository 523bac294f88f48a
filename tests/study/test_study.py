import codecs
import json

import numpy as np
import pytest

from hpccg import InputError
from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.study.shipped import shipped_studies
from hpccg.study.study import restore_study
from hpccg.study.toml import parse_assignment
from tests.campaign.studies import MODEL_FILE, small, write_study


def planned(study, index=0):
    plan = plan_sampling(study.file, study.systems[index])
    return {series.title: series for series in plan.series + plan.provisional}


@pytest.mark.parametrize("name", ["quick", "nonreciprocal", "overdamped", "paper", "paper-literal"])
def test_a_shipped_study_survives_being_stored(name):
    study = load_study(name)
    stored = json.loads(json.dumps(study.table()))
    again = restore_study(stored, None, "folder", {})
    assert (again.file, again.systems) == (study.file, study.systems)


def test_the_literal_study_has_the_papers_numbers():
    study = load_study("paper-literal")
    assert [planned(study, n)["twins"].runs for n in range(5)] == [3e6, 1e6, 1e6, 1e6, 1e6]
    alone = planned(load_study("paper-literal", {"model.omega": 5}))
    twins, pull = alone["twins"], alone["pull"]
    assert (twins.runs, twins.experiment.kick, twins.experiment.lags) == (1e6, 0.5, 501)
    assert (pull.steps, pull.chains, pull.experiment.force) == (3e8, 1, (0.5, 0.0))
    assert pull.count > 10


def test_short_twins_take_a_tenth_of_the_response():
    series = planned(load_study("paper"))
    twins, drive = (series[kind].runs * series[kind].cost for kind in ("twins", "drive"))
    assert twins / (twins + drive) == pytest.approx(0.1, rel=0.01)


def test_several_parameters_are_swept_at_once():
    study = load_study("quick", {"model.omega": np.array([5, 2]), "model.particles": (100, 2e2)})
    assert [system.label for system in study.systems] == [
        f"omega={omega} particles={count}" for omega in (2, 5) for count in (100, 200)
    ]
    assert study.systems[1].model.particles == 200


def test_a_point_is_the_same_wherever_it_stands_in_a_sweep():
    alone = load_study("quick").systems[0]
    other, swept = load_study("quick", {"model.omega": [2, 5.0]}).systems
    reseeded = load_study("quick", {"seed": 2}).systems[0]
    words = [s.stream("x").generate_state(2).tolist() for s in (alone, swept, other, reseeded)]
    assert words[0] == words[1] and words[0] not in words[2:]
    assert alone.fingerprint() == swept.fingerprint() != other.fingerprint()


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("# café\n" + text).encode("cp1252", errors="replace"),
        lambda text: text.replace('"linear"', "“linear”").replace("-2", "−2").encode(),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(saved, tmp_path):
    path = tmp_path / "study.toml"
    path.write_bytes(saved(shipped_studies()["nonreciprocal"].read_text(encoding="utf-8")))
    assert load_study(path).file == load_study("nonreciprocal").file


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.omgea=5", '[model] has no key "omgea"; did you mean "omega"?'),
        ("corelation.steps=5", 'has no key "corelation"; did you mean "correlation"?'),
        ("correlation.stiffness=1", "it belongs in [trap]"),
        ("pull.seed=1", "it belongs above the first section"),
        ("analysis.fit=blned", "[analysis] fit = 'blned': it should be 'exponentials' or 'blend'"),
        ("response.method=twins", "it should be 'driven', 'twin' or 'gaussian'"),
        ("response.method=gaussian", "needs hidden variables"),
        ("model.name=chiral", 'did you mean "chiral-bath"?'),
        ("model.name=mine.py", "lacks a class"),
        ("model.name=absent.py:Mine", "cannot read"),
        ("correlation.steps=-5", "[correlation] steps = -5: it should be a positive whole"),
        ("correlation.steps=1.5", "positive whole number"),
        ("correlation.steps=true", "positive whole number"),
        ("correlation.steps=many", "positive whole number"),
        ("correlation.steps=nan", "positive whole number"),
        ("correlation.steps=1e4", "too few for max_lag; give at least 128320"),
        ("correlation.steps=1e17", "raise task_seconds"),
        ("correlation.max_lag=inf", "finite number"),
        ("correlation.max_lag='10'", "valid number"),
        ("correlation.max_lag=0.04", "2 sampling intervals"),
        ("correlation.max_lag=1e300", "sampling intervals"),
        ("correlation.interval=0.0015", "not a multiple of dt"),
        ("response.max_lag=11", "beyond that of [correlation]"),
        ("response.steps={'omega=2'=1e8}", "should have a default"),
        ("response.steps={default=1e8, 'omeag=2'=1e8}", 'did you mean "omega"?'),
        ("response.steps={default=1e8, 'two'=1e8}", 'like "omega=2"'),
        ("pull.replicas=1e5", "too few for max_lag and 100000 replicas"),
        ("pull.force=0", "should not be zero"),
        ("pull.force=[1,2,3]", "[pull] the force has 3 components"),
        ("trap.stiffness=[1,1]", "each stiffness once"),
        ("trap.stiffness=-1", "none below 0"),
        ("trap.stiffness=1e9", "[trap] dt = 0.001 is unstable"),
        ("trap=1", "must be a section"),
        ("model.omega=[]", "a list of numbers to sweep"),
        ("model.omega=[2,2.0]", "each value once"),
        ("model.omega=[2,nan]", "finite"),
        ("model.omega.x=1", "is a value, not a section"),
        ("model.interaction_range=11", "over half the box"),
        ("model.dt=0.5", "unstable"),
        ("seed=-1", "greater than or equal to 0"),
        ("seed", "not KEY=VALUE"),
        ("model.omega=2,5", "not TOML"),
    ],
)
def test_bad_input_is_refused_in_one_line(assignment, message):
    with pytest.raises(InputError) as refusal:
        load_study("quick", dict([parse_assignment(assignment)]))
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ("qiuck", 'did you mean "quick"'),
        (".", "is a folder"),
        (5, "not a study"),
        ({"model": {"name": "chiral-bath"}}, r"section \[correlation\] is missing"),
        (small(correlation__steps=None), r'\[correlation\] lacks the key "steps"'),
        (small(response__method="twin"), r'\[response\] lacks the key "runs"'),
        (small(model__drift=[[1, 0], [0, -1]]), "drift is unstable"),
        (small(model__dt=[0.1, 1]), "at dt=1, "),
    ],
)
def test_an_unusable_study_is_refused(study, message):
    with pytest.raises(InputError, match=message):
        load_study(study)


def test_broken_toml_names_its_line(tmp_path):
    (path := tmp_path / "study.toml").write_text("[correlation]\nmax_lag = 0,5\n")
    with pytest.raises(InputError, match=r"line 2.*max_lag = 0,5"):
        load_study(path)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[2,5]", [2, 5]),
        ("1e8", 1e8),
        (".5", 0.5),
        ("twin", "twin"),
        ("True", True),
        ('"a=b"', "a=b"),
    ],
)
def test_set_values(text, value):
    assert parse_assignment(f"key = {text}") == ("key", value)


def test_a_target_on_the_command_line_replaces_the_files_steps():
    target = {"pull.target_error": 0.1}
    assert load_study("quick", target).file.pull.steps is None
    assert load_study("quick", {"pull.steps": 1e9} | target).file.pull.steps == 1e9


def test_a_model_file_is_found_beside_the_study_and_enters_the_names(tmp_path):
    path = write_study(tmp_path / "study.toml", small(model={"name": "pair.py:Pair"}))
    fingerprints = set()
    for text in MODEL_FILE, MODEL_FILE.replace("-2", "-3"):
        (tmp_path / "pair.py").write_text(text)
        study = load_study(path)
        assert study.source == text
        fingerprints.add(planned(study)["correlation"].fingerprint)
    assert len(fingerprints) == 2
