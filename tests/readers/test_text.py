import gzip
import warnings

import numpy as np
import pytest

from hpccg import DataWarning, InputError, read
from hpccg.readers import stream
from hpccg.readers.limits import MAX_DIMENSION, MAX_LINE_LENGTH
from tests.readers.samples import ROWS, TIME, VELOCITY, assert_is_the_sample, lengths, lines, save

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "\n".join(lines()) + "\n"
GERMAN = "\n".join(lines(";")).replace(".", ",") + "\n"
SPACED = "\n".join(lines("  ")) + "\n"
FORTRAN = [
    " ".join(f"{x:15.6E}".replace("E", "D") for x in (t, *v))
    for t, v in zip(TIME, VELOCITY, strict=True)
]

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("vx", "vx (µm/s)").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and names with spaces": [f"{row}\tall is well" for row in lines("\t")],
    "spaces": SPACED,
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": SPACED.replace(".", ","),
    "quoted decimal commas": ['"' + row.replace(";", '","') + '"' for row in GERMAN.split()],
    "upper case": CLEAN.upper(),
    "units": SPACED.replace("t  vx  vy", "Time (ps)  V_x [nm/ps]  v_y [nm/ps]"),
    "title": "Run 3, bead 7\nsaved 2024-05-01\n\n" + CLEAN,
    "title as wide as the table": "my first run\n" + SPACED,
    "excel's separator line": "sep=;\n" + GERMAN,
    "blank first line": "\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n", 9).replace("\n5,", "\n,,\n5,") + ",,\n\n",
    "commented header": "# made by hand\n# t vx vy\n" + CLEAN.partition("\n")[2],
    "comments between rows": SPACED.replace("\n5 ", "  # halfway\n# more\n5 "),
    "second header row": CLEAN.replace("vy\n", "vy\ns,m/s,m/s\n"),
    "repeated header": CLEAN.replace("\n5,", "\nt,vx,vy\n5,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "true minus": CLEAN.replace("-", "−"),
    "fortran": ["t vx vy", *FORTRAN],
    "footer": CLEAN + "\nEnd of data\n",
    "zeros after a crash": CLEAN + "\0" * 100,
    "text column": [f"{row},ok" for row in lines()],
    "pandas index": [",t,vx,vy"] + [f"{i},{row}" for i, row in enumerate(lines(header=None))],
    "row ids": ["id,t,vx,vy"] + [f"{i},{row}" for i, row in enumerate(lines(header=None))],
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_like_a_clean_one_however_it_was_saved(tmp_path, name):
    assert_is_the_sample(read(save(tmp_path, SAVED[name])))


@pytest.mark.parametrize("name", ["clean", "utf-16", "crlf", "blank rows", "footer", "fortran"])
def test_chunk_boundaries_change_nothing(tmp_path, monkeypatch, name):
    for size in range(301, 340, 3):
        monkeypatch.setattr(stream, "CHUNK_BYTES", size)
        assert_is_the_sample(read(save(tmp_path, SAVED[name])))


@pytest.mark.parametrize("lost", range(2, 24))
def test_a_last_line_cut_anywhere_is_left_out(tmp_path, lost):
    with pytest.warns(DataWarning, match=f"line {ROWS + 1}: the last line is cut off"):
        assert_is_the_sample(read(save(tmp_path, CLEAN[:-lost])), ROWS - 1)


def test_an_unfinished_gzip_stream_gives_its_whole_rows(tmp_path):
    with pytest.warns(DataWarning, match="cut off|unfinished"):
        data = read(save(tmp_path, gzip.compress(CLEAN.encode())[:-60]))
    assert 25 < data.sizes["sample"] < ROWS
    assert_is_the_sample(data, data.sizes["sample"])


def test_columns_by_number_with_time_last_and_no_header(tmp_path):
    rows = [f"{v[0]} {v[1]} {t}\r" for t, v in zip(TIME, VELOCITY, strict=True)]
    assert_is_the_sample(read(save(tmp_path, ["\r", *rows]), time=3, velocity="1,2"))


def test_one_column_per_track(tmp_path):
    rows = lines(header=None)
    rows[30:] = [row.rpartition(",")[0] + "," for row in rows[30:]]
    with pytest.warns(DataWarning, match="a value is missing"):
        data = read(save(tmp_path, rows), time=1, position="2;3")
    assert lengths(data) == [40, 30]
    np.testing.assert_allclose(data["position"][:, 0], [*VELOCITY[:, 0], *VELOCITY[:30, 1]])


def test_xvg_takes_its_names_from_the_legends(tmp_path):
    head = ["# gmx", '@    title "Data"', "@TYPE xy", '@ s0 legend "a b"', '@ s1 legend "c"']
    path = save(tmp_path, [*head, *lines(" ", header=None), "&"], "data.xvg")
    assert_is_the_sample(read(path, velocity="a b,c"))


def test_each_atom_of_gmx_traj_is_a_trajectory(tmp_path):
    names = [f"atom {atom} {axis}" for atom in (1, 2) for axis in "XY"]
    head = ['@ title "Velocity"', *(f'@ s{i} legend "{name}"' for i, name in enumerate(names))]
    rows = lines("\t", None, velocity=np.hstack([VELOCITY, 2 * VELOCITY]))
    data = read(save(tmp_path, head + rows))
    np.testing.assert_allclose(data["velocity"], np.vstack([VELOCITY, 2 * VELOCITY]))
    assert lengths(data) == [ROWS, ROWS]


@pytest.mark.parametrize(
    ("title", "axis", "role"),
    [
        ("Center of mass velocity", "Velocity (nm/ps)", "velocity"),
        ("Center of mass", "Coordinate (nm)", "position"),
    ],
)
def test_centres_of_mass_of_gmx_traj(tmp_path, title, axis, role):
    head = [f'@ title "{title}"', '@ xaxis  label "Time (ps)"', f'@ yaxis  label "{axis}"']
    head += [f'@ s{i} legend "{name}"' for i, name in enumerate(["ion X", "ion Y", "ion"])]
    rows = lines("\t", None, velocity=np.column_stack([VELOCITY, np.hypot(*VELOCITY.T)]))
    data = read(save(tmp_path, head + rows))
    np.testing.assert_allclose(data[role], VELOCITY)
    assert data.attrs["units"] == "gromacs"


def test_colvar_with_a_restart(tmp_path):
    head = ["#! FIELDS time d1 phi", "#! SET min_phi -pi", "#! SET max_phi pi"]
    rows = lines(" ", header=None)
    path = save(tmp_path, head + rows[:21] + head + rows[20:], "COLVAR")
    with pytest.warns(DataWarning) as caught:
        data = read(path, observable="phi")
    assert "line 28: time repeats" in str(caught[0].message)
    assert data.attrs["period"] == pytest.approx([2 * np.pi])
    assert lengths(data) == [21, 20]
    assert "PLUMED" in data.attrs["understood"]
    with pytest.raises(InputError, match="line 25: the FIELDS differ"):
        read(save(tmp_path, [*head, *rows[:21], "#! FIELDS time phi d1", *rows]), observable="d1")


def test_a_repeated_header_splits_rows_that_have_no_time(tmp_path):
    rows = [row.partition(",")[2] for row in lines()]
    with pytest.warns(DataWarning, match="starts anew"):
        assert lengths(read(save(tmp_path, rows[:11] + rows), dt=1)) == [10, ROWS]


def test_tracking_table_in_any_order_with_several_header_rows(tmp_path):
    rng = np.random.default_rng(1)
    tracks = {7: rng.normal(size=(30, 2)), 9: rng.normal(size=(12, 2))}
    rows = [
        f"ID{track}{frame},{100 * track + frame},{track},{x},{y},0.0,{frame + track}"
        for track, path in tracks.items()
        for frame, (x, y) in enumerate(path)
    ]
    head = [
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,FRAME",
        "Label,Spot ID,Track ID,X,Y,Z,Frame",
        ",,,(micron),(micron),(micron),",
    ]
    path = save(tmp_path, head + list(rng.permutation(rows)))
    data = read(path, dt=0.5)
    np.testing.assert_allclose(data["position"], np.vstack(list(tracks.values())))
    assert lengths(data) == [30, 12]
    assert data["time"].values[[0, 30]].tolist() == [3.5, 4.5]
    assert lengths(read(path, dt=0.5, atoms="8-9")) == [12]


def test_particles_may_have_names(tmp_path):
    rows = [f"{i},{name},{i * i + ord(name)}" for i in range(20) for name in "ab"]
    path = save(tmp_path, ["frame,particle,x", *rows])
    assert lengths(read(path, dt=1)) == [20, 20]
    assert read(path, dt=1, atoms="b")["position"][0, 0] == ord("b")


def test_a_header_that_states_another_step_is_overruled(tmp_path):
    data = read(save(tmp_path, "# dt = 0.1\n" + CLEAN))
    assert_is_the_sample(data)
    assert "states a time step of 0.1; the rows' 0.25 is used" in data.attrs["understood"]


def test_many_files_are_independent_trajectories_of_any_lengths(tmp_path):
    paths = [save(tmp_path, lines()[: n + 1], f"{n}.csv") for n in (40, 7, 25)]
    assert lengths(read(paths)) == [40, 7, 25]
    with pytest.raises(InputError, match="given twice"):
        read([paths[0], paths[0]])
    with pytest.raises(InputError, match=r"sampled every 0\.5"):
        read([paths[0], save(tmp_path, lines(time=2 * TIME))])


def _with_line(number, text, rows=None):
    rows = rows or lines()
    return [*rows[: number - 1], text, *rows[number:]]


REFUSED = [
    (_with_line(12, "2.5,oops,1"), {}, r'data\.csv, line 12: "oops" in vx is not a number'),
    (_with_line(2, "0,oops,1"), {}, 'line 2: "oops"'),
    (_with_line(2, "about 0,1,1"), {}, 'line 2: "about 0" in t'),
    (["t,x,y", *(f'{i},"1,20{i}.5",1' for i in range(9))], {}, 'line 2: "1,200.5" in x'),
    (
        _with_line(12, "2.5 0.1", lines(" ")),
        {},
        "line 12: has 2 fields where the other rows have 3",
    ),
    (_with_line(12, "2.5,0,1,0,2"), {}, "line 12: has 5 fields"),
    (_with_line(12, "paused here"), {}, "line 12: has 1 fields"),
    (_with_line(12, "2,5;1.234;1", GERMAN.split()), {}, 'line 12: "1.234" in vx'),
    (["1,5", "2,25", "-3,75"], {"velocity": 1, "dt": 1}, "line 1: .* decimal comma, or two"),
    ("", {}, "no rows of numbers"),
    ("t,vx\n", {}, "no rows of numbers"),
    (b"\x7fELF\0\0\0\1", {}, "binary data"),
    ("1 " * MAX_LINE_LENGTH, {}, "line 1: is longer than the limit"),
    (lines(header=("t", "a", "b")), {}, "its columns are t, a, b; name columns with --velocity"),
    (CLEAN, {"velocity": "vxx"}, 'no column "vxx" for --velocity; did you mean "vx"'),
    (CLEAN, {"velocity": "0"}, "give a number from 1 to 3"),
    (CLEAN, {"velocity": "vx,vx"}, "each column once"),
    (CLEAN, {"velocity": "vx,vy", "force": "t"}, "--force do not match"),
    (CLEAN, {"dt": 0.1}, r"0\.25 apart in time, and --dt is 0\.1"),
    (CLEAN, {"dt": float("nan")}, "--dt is nan"),
    (CLEAN, {"atoms": "1"}, "no ids for --atoms"),
    (lines(header=("t", "vx", "vx")), {"velocity": "vx"}, "columns 2 and 3 are both named"),
    (lines(header=("a", "vx", "vy")), {}, "no column of times"),
    (
        [" ".join(["1.5"] * 40)] * 3,
        {"velocity": list(range(1, MAX_DIMENSION + 2)), "dt": 1},
        "above the limit of 32",
    ),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_a_refusal_is_one_line_with_place_and_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(save(tmp_path, content), **options)
    assert "\n" not in str(caught.value)


def test_a_header_tells_a_lone_decimal_comma(tmp_path):
    data = read(save(tmp_path, ["v", "1,5", "2,25", "-3,75"]), dt=1)
    assert data["velocity"].values.ravel().tolist() == [1.5, 2.25, -3.75]


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read(tmp_path / "absent")
    with pytest.raises(InputError, match="not a regular file"):
        read(tmp_path)


@pytest.mark.parametrize("name", ["clean", "spaces", "decimal commas", "text column"])
def test_random_damage_never_crashes(tmp_path, name):
    warnings.simplefilter("ignore", DataWarning)
    rng = np.random.default_rng(0)
    original = save(tmp_path, SAVED[name]).read_bytes()
    outcomes = set()
    for _ in range(60):
        damaged = bytearray(original[: rng.choice([30, 80, len(original)])])
        for place in rng.integers(len(damaged), size=rng.integers(1, 4)):
            damaged[place] = rng.choice(list(b'\n\t ,;."#-e9x\xff'))
        try:
            outcomes.add(bool(np.isfinite(read(save(tmp_path, bytes(damaged)))["time"]).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
