"""The Python reference, the citation and the changelog keep up with the package."""

import doctest
import re

import numpy as np
import pytest

import hpccg
from hpccg.api import reconstruction_motions
from tests.pages import ROOT, Page

NAMES = [name for name in hpccg.__all__ if name != "__version__"]


def test_every_public_name_is_in_the_reference():
    assert sorted(re.findall(r":: hpccg\.(\w+)", Page("api").text)) == sorted(NAMES)


@pytest.mark.filterwarnings("error::hpccg.DataWarning")
def test_the_examples_of_the_docstrings(in_process, undrawn):
    runner = doctest.DocTestRunner(verbose=False)
    # Others open the folder that the example of `run` leaves.
    for name in sorted(NAMES, key=lambda name: name != "run"):
        names = {"np": np, "hpccg": hpccg, "__name__": "example"}
        for example in doctest.DocTestFinder().find(getattr(hpccg, name), name, globs=names):
            runner.run(example)
    assert runner.tries > len(NAMES) and not runner.failures


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {hpccg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.findall(r"^## (.*)", changes, re.MULTILINE)[0] == hpccg.__version__


def test_the_table_of_options_and_motions_is_the_codes():
    assert reconstruction_motions.table() in Page("data").text
