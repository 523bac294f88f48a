"""What a recording holds beside the particle. Each artefact is found, named and taken out."""

from collections.abc import Callable

from hpccg.core.notes import Notes
from hpccg.measure.recordings.artefacts.common_drift import without_common_drift
from hpccg.measure.recordings.artefacts.constant_drift import without_constant_drift
from hpccg.measure.recordings.recording import Recording

#: In the order in which they are taken out. One that is not seen returns the recording as it is.
ARTEFACTS: list[Callable[[Recording, Notes], Recording]] = [
    without_constant_drift,
    without_common_drift,
]
