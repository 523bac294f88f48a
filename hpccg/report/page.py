"""The report: one HTML page that needs no other file and no network."""

import base64
import json
import os
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from hpccg.core.errors import InputError
from hpccg.core.storage import atomic_path
from hpccg.core.version import __version__
from hpccg.report import figures, tables
from hpccg.report.checks import Outcome, advice, checks, comparison, worst_cases
from hpccg.report.notation import explanation, printable
from hpccg.report.sweep import Point, Sweep
from hpccg.report.verdict import verdict

REPORT_FILE = "report.html"

_MARK = b'<meta name="generator" content="hpccg'
_POINTS_ACROSS = 6
# Attributes that are texts of many lines, and get a place of their own.
_LONG_ATTRIBUTES = ("study", "understood", "warnings", "model_source")


def write_report(results: xr.Dataset, folder: str | os.PathLike[str]) -> Path:
    """Write report.html, and its figures as figures/*.png and *.pdf. Return the page's path."""
    path = Path(folder) / REPORT_FILE
    if path.exists() and not (path.is_file() and _MARK in path.read_bytes()):
        raise InputError(f"{path} is not a report of hpccg; move it away and run hpccg report")
    if Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder} is a file; give a folder for the report")
    sweep = Sweep(results)
    charts = list(figures.charts(sweep))
    drawn = list(zip(charts, figures.render_all(charts), strict=True))
    files = [(c.name + suffix, data) for c, formats in drawn for suffix, data in formats.items()]
    pictures = [
        (chart, base64.b64encode(formats.get(".png", b"")).decode()) for chart, formats in drawn
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpccg.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.j2").render(
        pictures=pictures, **_content(sweep), **_provenance(results)
    )
    figures.store(files, path.with_name(figures.FIGURES_FOLDER))
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return path


def _content(sweep: Sweep) -> dict[str, Any]:
    count = -(-len(sweep.points) // _POINTS_ACROSS)
    ends = [len(sweep.points) * index // count for index in range(count + 1)]
    batches = [sweep.points[ends[index] : ends[index + 1]] for index in range(count)]
    quantities = {
        "Predictions": tables.predictions(sweep),
        "Terms of the GLEs": tables.gle_terms(sweep),
        "The predictions again, from simulating the GLEs": tables.simulations(sweep),
    }
    remedies = advice(sweep)
    numbers = {
        title: [table for batch in batches if (table := tables.tabulate(rows, batch)).rows]
        for title, rows in quantities.items()
    }
    cells = (cell for parts in numbers.values() for table in parts for cell in table.cells)
    return {
        "version": __version__,
        "sweep": sweep,
        "verdict": verdict(sweep),
        "advice": remedies,
        "doubts": _other_doubts(sweep.results, remedies + advice(sweep, Outcome.UNDECIDED)),
        "explanation": explanation(cells),
        "tables": numbers,
        "checks": [_checks(sweep, batch) for batch in batches],
    }


def _other_doubts(results: xr.Dataset, remedies: list[tuple[str, str]]) -> list[str]:
    """Return the warnings about a user's files that the advice does not repeat."""
    known = {f"{where}: {text}" for where, text in remedies}
    return [doubt for doubt in _lines(results, "warnings") if doubt not in known]


def _checks(sweep: Sweep, points: list[Point]) -> dict[str, Any]:
    """Return the titles of some points, and for each check its outcome and text at each."""
    found = [
        {
            name: (one.outcome, comparison(one.value, one.threshold))
            for name, one in checks(point).items()
        }
        for point in points
    ]
    rows = {check.name: [one.get(check.name) for one in found] for check in worst_cases(sweep)}
    return {"header": [point.title or "value and threshold" for point in points], "rows": rows}


def _provenance(results: xr.Dataset) -> dict[str, Any]:
    facts = {
        str(key).replace("_", " "): f"{value:.1f}" if isinstance(value, float) else printable(value)
        for key, value in results.attrs.items()
        if key not in _LONG_ATTRIBUTES
    }
    facts["isotropic"] = "declared" if results.attrs.get("isotropic") else "not assumed"
    study = dict(_settings(_parsed(results.attrs.get("study", "{}"))))
    return {
        "subject": study.get("model.name", "").strip('"') or ("recorded data" if study else ""),
        "facts": dict(sorted(facts.items())),
        "study": study,
        "understood": _lines(results, "understood"),
        "model_source": results.attrs.get("model_source", ""),
    }


def _parsed(study: str) -> dict[str, Any]:
    try:
        return dict(json.loads(study))
    except (TypeError, ValueError):
        return {"study": str(study)}


def _settings(table: dict[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Return a study's keys as --set names them, with their values."""
    found = []
    for key, value in table.items():
        if isinstance(value, dict):
            found += _settings(value, f"{prefix}{key}.")
        elif value is not None:
            found.append((prefix + key, json.dumps(value, ensure_ascii=False)))
    return found


def _lines(results: xr.Dataset, attribute: str) -> list[str]:
    return [printable(line) for line in str(results.attrs.get(attribute, "")).splitlines()]
