"""Scripts as people write them: what is read, what is resumed, and what is refused."""

import gzip
import re

import numpy as np
import pytest

from hpccg.core.errors import InputError
from hpccg.models.lammps import syntax
from hpccg.models.lammps.files import unpacked
from hpccg.study.study import read_study
from tests.models.lammps.scripts import BEADS, GAS, LIQUID, beads_data, model_of, study_of

SEED = np.random.SeedSequence(4)

WINDING = '''\
# It's a script with "all" of LAMMPS's flow: $this is no variable.
variable kind string soft
variable damp equal 9
variable heavy index 3
log out/never.log
include parts/box.in
variable yes loop 3
label again
  fix move all nve/limit 0.0${yes}
  run 10 &
     post no
  unfix move
  if "${yes} == 1" then "mass 1 5" &
  elif "${yes} == 2" "mass 1 ${heavy}" 'timestep 0.004' else "print 'done # $(step)'"
next yes
jump SELF again
print """two
lines""" file out/said.txt
compute idle_temp all temp
compute_modify idle_temp extra/dof 0
compute spread all msd
variable spread equal c_spread[4]
fix watch all ave/time 1 1 5 v_spread file /nowhere/msd.txt
dump all all atom 1 /nowhere/dump.*
fix move all nve
fix heat all langevin 1 1 ${damp} $(v_seed+7) scale 1 2.0 zero yes
run 10
write_data out/final.data
if "${kind} == soft" then quit
no such command
'''
BOX = GAS.partition("fix move")[0]


def test_the_flow_of_a_script_is_followed_and_its_output_dropped(tmp_path):
    typed = b"\xef\xbb\xbf" + BOX.replace("\n", "\r\n").encode()
    variables = {"damp": 0.25, "heavy": 4}
    with model_of(tmp_path, WINDING, {"parts/box.in": typed}, variables=variables) as model:
        path = model.advance(model.start(SEED), 3, 1)
    assert (model.mass, model.dt, model.start_steps) == (4, 0.004, 40)
    assert np.allclose(path.force, -4 * 2.0 * path.velocity, rtol=0.01)
    assert {path.name for path in tmp_path.iterdir()} == {"system.in", "parts"}


def test_every_file_that_is_read_is_kept_and_suffices(tmp_path):
    (tmp_path / "study").mkdir()
    script = BEADS.replace("beads.data", "../beads_${count}.data.gz")
    script += f"include {tmp_path}/study/table.in\nwrite_data old.data\n"
    rows = "\n".join(f"{n + 1} {n + 1} {0.1 * (1 - n)} 0.1" for n in range(2))
    files = {
        "table.in": "pair_style table linear 50\npair_coeff * * ramp.table RAMP\n",
        "ramp.table": f"RAMP\nN 2\n\n{rows}\n".replace("1 1 0.1", "1 1e-9 0.1"),
        "old.data": "left by an earlier run",
        **{f"../beads_{n}.data.gz": gzip.compress(beads_data(n).encode()) for n in (2, 3, 4)},
    }
    script = script.replace("group tracer", "special_bonds lj 0 0 0\ngroup tracer")
    given = study_of(tmp_path / "study", script, files, model={"variables": {"count": [3, 2]}})
    study = read_study(given)
    kept = {re.sub(".*/", "", name) for name in unpacked(study.source)}
    assert kept == {"", "table.in", "ramp.table", "beads_2.data.gz", "beads_3.data.gz"}
    for path in tmp_path.rglob("*.*"):
        path.unlink()
    for system, count in zip(study.systems, (2, 3), strict=True):
        with system.opened() as model:
            assert model.advance(model.start(SEED), 4, 1).velocity.shape == (4, count, 3)
        assert system.coordinates == {"count": count}


METAL = """\
units metal
lattice fcc 3.615
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
pair_style eam
pair_coeff 1 1 Cu_u3.eam
group tracer id 1:9
minimize 1e-4 1e-6 10 100
velocity all create 900 ${seed}
compute own all temp
fix 1 all npt temp 600 600 0.1 iso 0 0 1
compute_modify 1_temp extra/dof 0
fix_modify 1 temp own
fix size all ave/time 1 10 10 c_own
run 20
variable found equal 600+0*sqrt(f_size-1)
unfix 1
fix 1 all npt temp ${found} ${found} 0.1 iso 0 0 1
"""
SALT = """\
units real
atom_style charge
lattice sc 3.2
region box block 0 4 0 4 0 4
create_box 2 box
labelmap atom 1 Na 2 Cl
create_atoms 1 box
set type 1 type/ratio 2 0.5 12
set type 1 charge 1
set type 2 charge -1
mass Na 23
mass Cl 35.5
group tracer type 2
pair_style hybrid/overlay lj/cut 6 coul/long 6
pair_coeff * * lj/cut 0.1 3
pair_coeff Na Cl lj/cut 0.1 2.7
pair_coeff * * coul/long
kspace_style pppm 1e-4
velocity all create 1200 ${seed}
fix move all nve
fix heat all temp/berendsen 1200 1200 100
run 20
"""
WALLS = "displace_atoms all move 0 0 0.25\nfix w all wall/lj93 zlo EDGE 1 0.5 1 zhi EDGE 1 0.5 1\n"
WALLED = LIQUID.replace("region", "boundary p p f\nregion").replace("fix move", WALLS + "fix move")


@pytest.mark.parametrize(
    ("script", "mass", "floats"),
    [(METAL, 63.55 * 1.0364269e-4, True), (SALT, 35.5 / 4.184e-4, True), (WALLED, 1, False)],
    ids=["metal", "salt", "walls"],
)
def test_force_fields_are_resumed_without_a_seam(tmp_path, script, mass, floats):
    with model_of(tmp_path, script) as model:
        state = model.start(SEED)
        paths = [model.advance(state, 8, 1) for _ in range(2)]
    assert (model.mass, model.facts.is_floating) == (pytest.approx(mass, rel=1e-6), floats)
    velocity, force = (np.vstack([vars(p)[name] for p in paths]) for name in ("velocity", "force"))
    expected = (force[1:] + force[:-1]) / 2 * model.dt / mass
    assert np.std(np.diff(velocity, axis=0) - expected) < 0.15 * np.std(expected)


DPD = LIQUID.replace("lj/cut 1.122", "dpd 1 1 ${seed}\ncomm_modify vel yes").replace(
    "* * 1 1", "* * 25 4.5"
)
HOT = "fix heat all langevin ${temperature} ${temperature} 0.5 ${seed}"
MIXED = GAS.replace("create_box 1", "create_box 2").replace("mass 1", "mass 2 3\nmass 1")


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (GAS.replace("0.5 ${seed}", "0.5 4711"), r"line 9: the seed 4711 is fixed.*\$\{seed\}"),
        (GAS + "variable s equal 5\nvelocity all create 1 $s", "line 12: the seed 5 is fixed"),
        (GAS + "variable f atom normal(0,(1+1),99)", "line 11: the seed 99"),
        (GAS + 'if 1 then "fix b all brownian 1 8 gamma_t 1"', "line 11: the seed 8"),
        (GAS + "fix r all rigid single langevin 1 1 1 31", "the seed 31"),
        (GAS + "pair_style hybrid/overlay zero 1 dpd/tstat 1 1 2 17", "the seed 17"),
        (GAS.replace(HOT, ""), r"never uses \$\{seed\}"),
        (
            GAS.replace("all nve", "all nev"),
            r'system.in, line 8: LAMMPS says "Unrecognized fix.*nev',
        ),
        (GAS + "mass 1 ${heavy}", "line 11: LAMMPS says .*heavy"),
        (GAS + "read_data absent.data add append", "line 11: LAMMPS says .*absent.data"),
        (GAS + "include absent.in", 'line 11: there is no file "absent.in"'),
        (GAS + "include system.in", "line .*: LAMMPS says"),
        (GAS + "jump SELF away", 'line 11: there is no label "away"'),
        (GAS + "pair_style lj/cut 1", "end of .*LAMMPS says .*coeffs are not set"),
        (GAS + "shell cd ..", "line 11: each task works in a folder of its own"),
        (GAS.replace("group tracer", "group tracers"), 'no group "tracer"; did you mean "tracers"'),
        (GAS.replace("tracer type 1", "tracer id 99"), "is empty"),
        (GAS + "clear", "ends without a box"),
        (GAS + "unfix move", "exactly one fix"),
        (GAS + "fix again all nve", "exactly one fix"),
        (MIXED + "set atom 3 type 2", "masses from 2 to 3"),
        (GAS + "fix heat all langevin 1 2 1 ${seed}", "line 11: the temperature goes from 1 to 2"),
        (GAS + "fix shear all deform 1 x erate 0.1", "line 11: fix deform changes the box"),
        (GAS + "group tracer dynamic all region box", "line 11: the tracers must stay"),
        ("units electron\n" + GAS, "has electron units"),
    ],
    ids=lambda value: "" if "\n" in value else value[-24:],
)
def test_what_cannot_run_is_refused_in_one_line_before_any_task(tmp_path, script, message):
    with pytest.raises(InputError, match=message) as caught:
        read_study(study_of(tmp_path, script))
    assert "\n" not in str(caught.value) and ".cpp" not in str(caught.value)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"variables": {"temprature": 1}}, 'never uses .*did you mean "temperature"'),
        ({"variables": {"seed": 1}}, "hpccg sets"),
        ({"variables": {"a b": 1}}, "no name for LAMMPS"),
        ({"variables": {"temperature": True}}, "give a number"),
        ({"variables": {"temperature": ["a", "b"]}}, "list of numbers"),
        ({"variables": 3}, "must be a section"),
        ({"temperature": 1}, 'has no key "temperature"'),
        ({"group": 1}, "name of a LAMMPS group"),
        ({"input": "absent.in"}, "cannot read absent.in"),
        ({"input": None}, 'needs the key "input"'),
    ],
)
def test_a_wrong_model_section_is_refused(tmp_path, model, message):
    with pytest.raises(InputError, match=message):
        read_study(study_of(tmp_path, GAS, model=model))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (LIQUID + "variable e equal 2+step\nfix e all adapt 1 pair lj/cut epsilon * * v_e\n"
         "run 2\nunfix e", "cannot be resumed"),
        (GAS + "region left block 0 1 0 3 0 3\ngroup tracer clear\ngroup tracer region left",
         "ends with tracers = "),
    ],
    ids=["adapt", "count"],
)  # fmt: skip
def test_what_only_the_runs_reveal_is_refused_too(tmp_path, script, message):
    with pytest.raises(InputError, match=message), model_of(tmp_path, script) as model:
        model.start(SEED)


def test_noise_within_the_forces_leaves_velocities_only(tmp_path):
    with model_of(tmp_path, DPD.replace("nvt temp 1.4 1.4 0.4", "nve")) as model:
        path = model.advance(model.start(SEED), 50, 5)
    assert (path.force, model.smooth, model.imprinted) == (None, False, True)
    assert model.facts.is_floating and not model.facts.is_isolated
    assert np.abs(path.velocity.sum(axis=1)).max() < 1e-9 < path.velocity.std()


def test_variables_are_replaced_outside_quotes_and_comments():
    line = """a $x ${long} $(f(1,(2)):%g) "$x # b" '${y}' # $z"""
    assert syntax.words(syntax.substituted(line, lambda text: str(len(text)))) == (
        *("a", "2", "7", "14"),
        *('"$x # b"', "'${y}'"),
    )
