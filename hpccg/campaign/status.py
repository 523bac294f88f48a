"""How far a run has come, read from its folder alone. Nothing that the folder holds is run."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpccg.campaign.folder import is_finished, stored_outline
from hpccg.campaign.lock import Holder, living_holder
from hpccg.campaign.plan import plan_sampling
from hpccg.campaign.store import Store
from hpccg.campaign.tasks import FAN_IN, MergedSegments, Task, roots
from hpccg.core.errors import InputError
from hpccg.core.storage import read_json, stamped_json

NEWS_FILE = "status.json"


@dataclass(frozen=True)
class Status:
    """The state of a run folder."""

    driver: Holder | None
    finished: bool
    #: For each point and experiment, the segments that are stored and those that are planned.
    #: Empty for a user's model in a folder of an earlier release, whose plan is unknown.
    segments: dict[str, dict[str, tuple[int, int]]]
    #: The stored share of the sampling, by its rough cost. None if the plan is unknown.
    share: float | None
    #: How many shards of each kind are stored.
    shards: dict[str, int]
    #: Where the dashboard is, or how the run ended.
    news: list[str]


def read_status(folder: Path) -> Status:
    """Return the state of a run, without disturbing its driver."""
    (file, systems), store = stored_outline(folder), Store(folder)
    present = store.names()
    segments: dict[str, dict[str, tuple[int, int]]] = {}
    done = planned = 0.0
    for system in systems:
        plan = plan_sampling(file, system, lambda question: store.find(question.name))
        for series in plan.expected:
            stored = _count(roots(series), present)
            segments.setdefault(system.label, {})[series.title] = stored, series.count
            done += series.runs * series.cost * stored / series.count
            planned += series.runs * series.cost
    driver = living_holder(folder)
    complete = all(a == b for row in segments.values() for a, b in row.values())
    news = _news(folder, "running" if driver else "stopped")
    share = done / planned if planned else None
    shards = Counter(name.partition("-")[0] for name in sorted(present))
    return Status(driver, complete and is_finished(folder), segments, share, shards, news)


def _count(nodes: Sequence[Task], present: set[str]) -> int:
    stored = 0
    for node in nodes:
        if isinstance(node, MergedSegments):
            stored += FAN_IN**node.level if node.name in present else _count(node.inputs, present)
        else:
            stored += node.name in present
    return stored


def post(folder: Path, notices: Sequence[str] = (), end: str | None = None) -> None:
    """Leave word of where a run's workers are, or of how it ended."""
    ends = [f"{time.strftime('%Y-%m-%d %H:%M:%S')} {end}"] if end else []
    with suppress(OSError):  # Written in place, since a full disk has no room for a second copy.
        (folder / NEWS_FILE).write_text(stamped_json({"running": notices, "stopped": ends}))


def _news(folder: Path, state: str) -> list[str]:
    try:
        return list(read_json(folder / NEWS_FILE)[state])
    except (OSError, InputError, KeyError):
        return []
