import pytest
import xarray as xr

from hpccg import InputError, RunError
from hpccg.core.storage import FORMAT_VERSION, atomic_path, read_dataset, write_dataset
from hpccg.core.text import decode_text

DATASET = xr.Dataset({"x": ("i", [1.0, 2.0])})


def test_round_trip_carries_the_format_version(tmp_path):
    write_dataset(DATASET, tmp_path / "new" / "a.nc")
    stored = read_dataset(tmp_path / "new" / "a.nc")
    assert stored.equals(DATASET)
    assert stored.attrs["format_version"] == FORMAT_VERSION


def test_a_file_that_is_open_elsewhere_can_be_replaced(tmp_path):
    write_dataset(DATASET, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc"):
        write_dataset(2 * DATASET, tmp_path / "a.nc")
    assert read_dataset(tmp_path / "a.nc").equals(2 * DATASET)


def test_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(RunError, match="disk is full"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("attrs", "message"),
    [({}, "no format_version"), ({"format_version": FORMAT_VERSION + 1}, "upgrade hpccg")],
)
def test_foreign_and_newer_files_are_refused(tmp_path, attrs, message):
    DATASET.assign_attrs(attrs).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        read_dataset(tmp_path / "a.nc")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_in_any_encoding(encoding):
    assert decode_text("# 5 µm\r\nx = 1\r".encode(encoding), "a") == "# 5 µm\nx = 1\n"
