"""What it means when SLURM gives a reason for a job that waits."""

import math
import re
from collections.abc import Set
from dataclasses import dataclass

from hpccg.workers.slurm.commands import QueueEntry

# Some reasons also show for a while when nodes are down, or before the backfill scheduler has
# looked at the job.
_DOUBT_SECONDS = 300.0
_SMALLER = "change walltime, cores or memory in the cluster file, or choose another queue"


@dataclass(frozen=True)
class Obstacle:
    """What the user can do about a reason, and how long it may last before there is no hope."""

    remedy: str = ""
    patience: float = math.inf


_OBSTACLES = {
    "PartitionTimeLimit|MaxMemPerLimit|PerJob|PerNode|QOSMin": Obstacle(_SMALLER, 0),
    "PartitionNodeLimit|PartitionConfig": Obstacle(_SMALLER, _DOUBT_SECONDS),
    "InvalidAccount|AccountNotAllowed|Job's account": Obstacle(
        "correct account in the cluster file, or choose another queue", _DOUBT_SECONDS
    ),
    "InvalidQOS|QOSNotAllowed|Job's QOS|BadConstraints|DependencyNeverSatisfied": Obstacle(
        "correct extra_directives in the cluster file, or choose another queue", _DOUBT_SECONDS
    ),
    "JobHeldUser": Obstacle("let them go with scontrol release"),
    "JobHeldAdmin": Obstacle("ask the cluster's administrators"),
    "PartitionDown|PartitionInactive": Obstacle("wait, or choose another queue"),
    "ReqNodeNotAvail": Obstacle("if maintenance is near, a shorter walltime may fit before it"),
}
_FAILED_LAUNCH = re.compile("requeued.held|JobHoldMaxRequeue")


def obstacle(entry: QueueEntry, too_brief: Set[str]) -> Obstacle:
    """Judge a waiting job. `too_brief` are partitions whose time limit it is known to exceed."""
    found = next((o for text, o in _OBSTACLES.items() if re.search(text, entry.reason)), Obstacle())
    if len(entry.partitions) < 2 or found.patience == math.inf:
        return found
    if entry.reason == "PartitionTimeLimit" and too_brief >= set(entry.partitions):
        return found
    # SLURM shows the reason of whichever partition it tried last.
    return Obstacle(
        f"that may hold for only one of {', '.join(entry.partitions)}; "
        f"if it holds for all, {found.remedy}"
    )


def is_failed_launch(entry: QueueEntry) -> bool:
    """Return whether SLURM could not start a job on its node, and now holds it for good."""
    return entry.pending and bool(_FAILED_LAUNCH.search(entry.reason))
