"""The command line: argument parsing and printing.

Commands import the package inside their bodies, which keeps ``hpccg --help`` quick.
"""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from io import TextIOWrapper
from typing import Annotated, Any, NoReturn

import typer

from hpccg.cli import data, export, report, stored, studies
from hpccg.core.errors import InputError, RunError
from hpccg.core.forking import using_cores
from hpccg.core.version import __version__
from hpccg.core.wording import command_line

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hpccg {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Coarse-grain far-from-equilibrium dynamics into a generalized Langevin equation.

    Start with: hpccg run quick
    """


def _fail(message: object, status: int) -> NoReturn:
    print(f"hpccg: {message}", file=sys.stderr)
    raise typer.Exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _add(command: Callable[..., None]) -> None:
    """Register a command whose foreseen failures end in one line and an exit status."""

    @wraps(command)
    def guarded(*args: Any, **options: Any) -> None:
        try:
            with warnings.catch_warnings(), command_line():
                warnings.showwarning = _show_warning
                command(*args, **options)
        except InputError as error:
            _fail(error, 2)
        except BrokenPipeError:
            raise
        except (RunError, OSError) as error:
            _fail(error, 1)
        except MemoryError:
            _fail("out of memory; ask for fewer steps, lags or particles", 1)
        except KeyboardInterrupt:
            _fail("interrupted; run the same command again to continue", 130)

    app.command()(guarded)


for _command in (
    studies.run,
    studies.plan,
    studies.init,
    studies.status,
    studies.reduce,
    report.report,
    data.reconstruct,
    stored.simulate,
    export.export,
):
    _add(_command)


def main() -> None:
    """Run the ``hpccg`` command."""
    # A closed Dask cluster may leave a timed-out future, which would be told after our last line.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Greek letters on a terminal without them
    # Searching the libraries' objects for garbage would slow their import, and then the exit.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    with using_cores():
        app(prog_name="hpccg")
