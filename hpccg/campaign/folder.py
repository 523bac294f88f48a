"""The run folder: which study it holds, who may write there, and its log."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from hpccg.campaign.lock import hold_lock
from hpccg.campaign.store import Store
from hpccg.core.errors import InputError
from hpccg.core.storage import atomic_path, read_json, stamped_json
from hpccg.models.catalog import BUILT_IN, LAMMPS
from hpccg.models.outline import Outline
from hpccg.study.objects import CAPTURED
from hpccg.study.schema import StudyFile
from hpccg.study.scripts import edited_file, flattened
from hpccg.study.study import Study, restore_file, restore_study
from hpccg.study.system import OutlinedSystem, System

MANIFEST = "study.json"
LOG_FILE = "run.log"

# What SLURM or a file manager may put in a folder before its first run.
_HARMLESS = (".*", "slurm", "slurm-*.out")
# Keys whose lists may grow, and those that say how much is sampled, and not what.
_LISTS = ("trap.stiffness", "pull.strengths")
_AMOUNTS = ("steps", "runs", "target_error", "replicas")


def _read_manifest(folder: Path) -> dict[str, Any]:
    """Return the latest study, its model's text, and the last study that was finished."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder; give the --out folder of hpccg run")
    manifest = read_json(path)
    if not {"study", "model_source", "finished"} <= manifest.keys():
        raise InputError(f"{path} is damaged or is not hpccg's; choose another folder")
    return manifest


def _write_manifest(folder: Path, study: Study, finished: Mapping[str, Any] | None) -> None:
    manifest: dict[str, Any] = {
        "study": study.table(),
        "model_source": study.source,
        "finished": finished,
    }
    if study.source is not None:
        manifest["points"] = [asdict(replace(system, source=None)) for system in study.systems]
    with atomic_path(folder / MANIFEST) as temporary:
        temporary.write_text(stamped_json(manifest))


def stored_study(folder: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """Return the study that was last run in a folder. This runs the stored code of its model."""
    manifest = _read_manifest(folder)
    return restore_study(manifest["study"], manifest["model_source"], str(folder), overrides or {})


def stored_outline(folder: Path) -> tuple[StudyFile, Sequence[System]]:
    """Return that study's sections and points, to plan with, and run none of the stored code.

    There are no points if only that code can tell them, as in folders of earlier releases.
    """
    manifest = _read_manifest(folder)
    file = restore_file(manifest["study"], str(folder))
    if manifest["model_source"] is None and file.model.name in BUILT_IN:
        return file, stored_study(folder).systems
    try:
        points = [OutlinedSystem(**point) for point in manifest.get("points", ())]
        for point in points:
            Outline(point.outline)
    except (TypeError, KeyError, ValueError):
        raise InputError(
            f"{folder / MANIFEST} is damaged; run the study again to write it anew"
        ) from None
    return file, points


def continued(folder: Path, study: Study) -> Study:
    """Return a study as it goes on in a folder: with the scheme and edition that it began with."""
    if not (folder / MANIFEST).is_file():
        return study
    manifest = _read_manifest(folder)
    if not (manifest["finished"] or Store(folder).names()):
        return study
    for edition in study.editions():
        if not _difference(manifest, resumed := edition.continuing(manifest["study"])):
            return replace(resumed, is_former=edition is not study)
    return study.continuing(manifest["study"])


def mark_finished(folder: Path, study: Study) -> None:
    """Record that the folder's results are those of this study."""
    _write_manifest(folder, study, study.table())


def is_finished(folder: Path) -> bool:
    """Return whether the study that was last run in a folder came to its end."""
    manifest = _read_manifest(folder)
    return bool(manifest["finished"] == manifest["study"])


@contextmanager
def claim(folder: Path, study: Study) -> Iterator[None]:
    """Lock a folder for a study that is new there or extends the one there."""
    _check(folder, study)  # Before the lock file is made, and again once nobody else can write.
    with hold_lock(folder):
        _write_manifest(folder, study, _check(folder, study))
        Store(folder).remove_unfinished()
        yield


def _check(folder: Path, study: Study) -> Mapping[str, Any] | None:
    """Refuse a folder that holds something else; return the study that was finished there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder with --out")
    if not (folder / MANIFEST).exists():
        for entry in sorted(folder.iterdir()) if folder.exists() else ():
            if not any(fnmatch(entry.name, pattern) for pattern in _HARMLESS):
                raise InputError(
                    f"{folder} holds {entry.name} and is not a run folder; "
                    "give a new or empty folder with --out"
                )
        return None
    manifest = _read_manifest(folder)
    if (manifest["finished"] or Store(folder).names()) and (change := _difference(manifest, study)):
        raise InputError(
            f"{folder} holds another study ({change}); choose another --out, or delete that folder"
        )
    return study.completed(manifest["finished"]) if manifest["finished"] else None


def _difference(manifest: Mapping[str, Any], study: Study) -> str | None:
    """Return the first way in which a study does not extend a folder's, if there is one."""
    old = study.completed(manifest["finished"] or manifest["study"])
    code = "model's code" if study.file.model.name.startswith(CAPTURED) else "model file"
    edited = f"the {code} has changed" if manifest["model_source"] != study.source else None
    if edited and manifest["study"]["model"]["name"] == study.file.model.name == LAMMPS:
        edited = edited_file(manifest["model_source"], study.source or "")
    return next(_changes(old, study, bool(manifest["finished"])), edited)


def _changes(old: Mapping[str, Any], study: Study, whole: bool) -> Iterator[str]:
    """Yield the ways in which a study does not extend an earlier one.

    Results must not be replaced by fewer, so a study that was finished has to stay `whole`.
    From an unfinished one, a point or a section that could not be run may be dropped.
    """
    new = study.table()
    swept = {f"model.{key}" for key, value in study.defaults.items() if type(value) in (int, float)}
    for name in (name for name in {**old, **new} if name != "analysis"):
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            before, after = flattened(before, "variables."), flattened(after, "variables.")
            swept |= {f"model.{key}" for key in after if key.startswith("variables.")}
            for key in {**before, **after}:
                was, now, dotted = before.get(key), after.get(key), f"{name}.{key}"
                if not _extends(dotted, was, now, dotted in {*swept, *_LISTS}, whole):
                    yield f"{dotted} was {_shown(was)}, now {_shown(now)}"
        elif isinstance(before, dict) and whole:
            yield f"it has [{name}]"
        elif not isinstance(before or after, dict) and before != after:
            yield f"{name} was {_shown(before)}, now {_shown(after)}"


def _extends(key: str, was: Any, now: Any, swept: bool, whole: bool) -> bool:
    section, _, last = key.partition(".")
    if was == now or key == "model.input" or (section != "model" and last in _AMOUNTS):
        return True
    if key == "model.name":  # The file may have moved; its text is compared.
        return bool(was.rpartition(":")[2] == now.rpartition(":")[2])
    before, after = (value if isinstance(value, list) else [value] for value in (was, now))
    if was is None and key in _LISTS:
        return True
    return swept and (all if whole else any)(value in after for value in before)


def _shown(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."


def ending(error: BaseException) -> str:
    """Return how a run came to stop."""
    return "interrupted" if isinstance(error, KeyboardInterrupt) else f"failed: {error}"


class _LogFile(logging.FileHandler):
    """A log whose own failure, on a full disk, does not bury the message about that disk."""

    def handleError(self, record: logging.LogRecord) -> None:
        pass


@contextmanager
def logging_to(folder: Path) -> Iterator[None]:
    """Append all that the package logs, and how the run ends, to the folder's log file."""
    logger = logging.getLogger("hpccg")
    handler = _LogFile(folder / LOG_FILE, encoding="utf-8", delay=False)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        logger.error("%s", ending(error))
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
        with suppress(OSError):
            handler.close()
