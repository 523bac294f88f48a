import base64
import html
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hpccg.cli import app
from hpccg.core.errors import InputError
from hpccg.core.storage import RESULTS_FILE, write_dataset
from hpccg.report.notation import with_error
from hpccg.report.page import write_report
from tests.report import cases

CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """The folder of a sweep after `hpccg report`, and what the command printed."""
    folder = tmp_path_factory.mktemp("sweep")
    write_dataset(cases.sweep(), folder / RESULTS_FILE)
    result = CliRunner().invoke(app, ["report", str(folder)])
    assert result.exit_code == 0, result.output
    return folder, result.output


def words(page):
    body = page.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def test_the_command_writes_one_page_that_holds_its_figures(reported):
    folder, output = reported
    assert "Hall tangent" in output
    assert str(folder / "report.html") in output
    page = (folder / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith(("#", "data:")) for link in links)
    embedded = {base64.b64decode(link.split(",")[1]) for link in links if "image/png" in link}
    pictures = list(folder.glob("figures/*.png"))
    assert len(pictures) == 11
    assert embedded == {path.read_bytes() for path in pictures}
    assert all(path.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for path in pictures)


def test_the_page_has_the_numbers_the_checks_and_the_provenance(reported):
    text, results = words(reported[0] / "report.html"), cases.sweep()
    oblique = results.sel(source="oblique")
    tangents = map(with_error, oblique.hall_tangent.values, oblique.hall_tangent_error.values)
    assert f"oblique {' '.join(tangents)}" in text
    assert all(name in text for name in results.diagnostic.values)
    assert "model.omega [0.5, 1.0]" in text
    assert "seed 17" in text


def test_the_page_loads_in_chromium(reported, tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver", reason="the browser test needs selenium")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("the browser test needs chromium and chromedriver on PATH")
    alone = Path(shutil.copy(reported[0] / "report.html", tmp_path))
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in CHROMIUM_FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.set_window_size(500, 900)
        browser.get(alone.as_uri())
        heading = browser.find_element("tag name", "h2")
        assert "The Mori GLE fails, as it must out of equilibrium" in heading.text
        assert heading.location["y"] < 200
        ask = browser.execute_script
        assert ask("return [...document.images].map(i => i.naturalWidth)") == [1400] * 11
        assert ask("return document.documentElement.scrollWidth <= window.innerWidth")
        assert browser.get_log("browser") == []


def test_users_text_stays_text(tmp_path, undrawn):
    page = write_report(cases.odd_text(), tmp_path)
    assert "<b>[" not in page.read_text(encoding="utf-8")
    text = words(page)
    for heading in "What was understood of the input", "Warnings about the input", "model's file":
        assert f"{heading} {cases.ODD_TEXT}" in text
    assert "assume equilibrium" in text


def test_the_tables_hold_every_point_of_a_large_unfinished_sweep(tmp_path, undrawn):
    text = words(write_report(cases.unfinished_grid(), tmp_path))
    checks = text.rpartition("Diagnostics")[2]
    assert len(set(re.findall(r"a = \S+, b = \d", checks))) == 20
    assert "The run is unfinished" in text
    assert "Curves are drawn for 5 of the 20 points" in text


@pytest.mark.parametrize("dimension", [2, 4])
def test_the_tables_hold_every_diagonal_component(dimension, tmp_path, undrawn):
    results = cases.anisotropic(dimension)
    last = results.isel(time=0, alpha=-1, beta=-1).sel(projector="oblique")
    text = words(write_report(results, tmp_path))
    assert with_error(last.kernel.item(), last.kernel_error.item()) in text


@pytest.mark.filterwarnings("ignore:.*not a figure of hpccg")
def test_its_own_page_is_replaced_and_a_foreign_one_is_not(tmp_path, undrawn):
    write_report(cases.mori_without_errors(), tmp_path)
    page = write_report(cases.line(), tmp_path)
    assert "assume equilibrium" not in words(page)
    page.write_text("my notes")
    with pytest.raises(InputError, match="not a report of hpccg"):
        write_report(cases.line(), tmp_path)
    assert page.read_text() == "my notes"


def test_a_figure_of_mere_noise_leaves_its_bound_and_no_file(tmp_path, undrawn):
    page = write_report(cases.memoryless(), tmp_path)
    assert (
        "Kernels and noise Not drawn, being zero within errors or negligible: Memory kernel"
        in words(page)
    )
    assert not list(tmp_path.glob("figures/kernels*"))


def test_the_page_is_not_green_above_a_miss_and_names_approximate_errors(tmp_path, undrawn):
    results = cases.with_checks(cases.line()).assign_attrs(approximate_errors=1)
    page = write_report(results, tmp_path)
    assert '<section id="verdict" class="expected">' in page.read_text(encoding="utf-8")
    assert "span one approximate error" in words(page)
    assert "~ marks an approximate error" in words(page)


def test_a_folder_without_results_is_refused(tmp_path):
    result = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert result.exit_code == 2
    assert "holds no results.nc" in result.output
    assert not list(tmp_path.iterdir())


def test_the_xarray_example(reported):
    script = Path(__file__).parents[2] / "examples" / "analyse_results.py"
    command = [sys.executable, script, reported[0]]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    mobility = cases.sweep().mobility.sel(omega=1, source="oblique", alpha=0, beta=0).item()
    value, distance = map(float, output.split()[-2:])
    assert value == pytest.approx(mobility, rel=1e-4)
    assert abs(distance) < 4
    integral, stored = map(float, re.search(r"measured +(\S+) +(\S+)", output).groups())
    assert integral == pytest.approx(stored, rel=1e-4)
