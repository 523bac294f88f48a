"""Passes on what a pool has to say: to the terminal, the log and ``hpccg status``."""

import logging
import math
import time
from pathlib import Path

from hpccg.campaign.progress import Progress
from hpccg.campaign.status import post

log = logging.getLogger(__name__)

# A job's reasons to wait come and go, and a run may last for days.
_REPEAT_SECONDS = 600


class Bulletin:
    """Says each notice when it appears. The present ones are posted in `folder`, if given."""

    def __init__(self, progress: Progress, folder: Path | None) -> None:
        self._progress, self._folder = progress, folder
        self._present: list[str] = []
        self._said: dict[str, float] = {}

    def update(self, notices: list[str]) -> None:
        """Take in all that holds now."""
        now = time.monotonic()
        if self._folder and notices != self._present:
            post(self._folder, notices)
        for line in (line for line in notices if line not in self._present):
            if now - self._said.get(line, -math.inf) > _REPEAT_SECONDS:
                self._said[line] = now
                log.info("%s", line)
                self._progress.say(line)
        self._present = notices
