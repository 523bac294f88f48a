"""Pages of the manual, whose commands and Python the tests run as a reader would type them."""

import re
import runpy
import shlex
from pathlib import Path

from typer.testing import CliRunner

from hpccg.cli import app

ROOT = Path(__file__).parents[1]


class Page:
    """A page of docs/, by its name."""

    def __init__(self, name):
        self.text = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")

    def blocks(self, language):
        return re.findall(rf"^```{language}\n(.*?)^```", self.text, re.DOTALL | re.MULTILINE)

    @property
    def commands(self):
        """The lines of the shell blocks, without their comments."""
        lines = "".join(self.blocks("sh")).splitlines()
        return [shlex.join(words) for line in lines if (words := shlex.split(line, comments=True))]

    def run(self, ending, *options):
        """Run the one command that ends so, with further options, and return what it prints."""
        (line,) = [line for line in self.commands if line.endswith(ending)]
        program, *words = shlex.split(line)
        if program == "python":
            runpy.run_path(*words, run_name="__main__")
            return ""
        assert program == "hpccg", line
        done = CliRunner().invoke(app, [*words, *options], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.output

    def python(self):
        """Run all Python blocks in turn, and return the names that they leave."""
        names = {}
        exec("".join(self.blocks("python")), names)
        return names


def settings(*assignments):
    """Return the options that shorten a study."""
    return [f"--set={assignment}" for assignment in assignments]
