"""Everything measured about one system: where simulated and recorded data meet."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import Blocks
from hpccg.measure.experiments import Drive, Experiment, Trap

if TYPE_CHECKING:
    from hpccg.measure.landscape.layout import Layout


#: Beyond the lags of its correlation a recording has <Δx Δxᵀ>, at lags that count frames.
LONG_DISPLACEMENT = "long_displacement"
LONG_LAG = "long_lag"


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """What stands between the motion and its samples. It knows nothing of the dynamics."""

    #: V is the step between two positions over their interval, (x[n + 1] − x[n]) / Δ.
    differenced: bool = False
    #: Each row may have an error of its own, of unknown size. That of a camera is independent
    #: between frames. That of a velocity is an integrator's imprint, which may also lower C(0).
    has_error: bool = False
    is_camera: bool = False
    #: Each row is a mean over this time. None if that is not known.
    exposure: float | None = 0.0


@dataclass(frozen=True, kw_only=True)
class Overdamped:
    """What is known about motion without inertia, whose velocity has a white part.

    Its blocks hold no instantaneous velocity. `velocity_correlation` is that of the steps over
    their interval, (x[n + 1] − x[n]) / Δ, from lag 0 on. The driven blocks hold one of:

    - `displacement_response`: the displacement per unit impulse, against the mean `time` since the
      impulse, at even intervals that lie wholly after it. The attribute `window` is the time over
      which the impulse was spread. The camera's blur is left in.
    - `complex_mobility_real` and `_imag`: μ(ν) against `angular_frequency`, free of blur. Motion
      with inertia may have these too.

    Both are those in the data's own trap, if there is one.
    """

    kT: float | None = None
    #: The bead's radius, which turns friction into moduli.
    radius: float | None = None
    #: None leaves it to the data.
    is_confined: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Coordinate:
    """What is known and measured of one or two coordinates in a landscape."""

    layout: "Layout"
    #: The means of `landscape.sums.path_sums`, and under a drive those of `driven_sums`.
    blocks: Blocks | None = None
    driven: Blocks | None = None
    #: None leaves it to the data.
    has_mass: bool | None = None
    #: The speeds are true velocities, and not steps.
    has_velocity: bool = False
    kT: float | None = None
    mass: float | None = None
    is_mass_exact: bool = False
    #: What one row adds to the weight of a block.
    weight_of_row: float = 1.0
    #: Unbroken paths like those of `blocks`, each with its drive, which show the oblique noise.
    paths: Sequence[tuple[Array, Array | None]] = ()
    mean_drive: tuple[float, ...] = ()
    #: Positions may have an error, and be means over an `exposure`, which None leaves to the data.
    has_camera: bool = False
    exposure: float | None = None
    #: The share of a row's random drive that has acted by that row.
    phase: float = 0.0
    #: The drive's effect has been taken out of `blocks`.
    is_undriven: bool = False
    #: Those of the tones in `driven`, in radians per row, if the drive is a sum of sines.
    frequencies: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """The block averages of one point of a sweep, or of one recording."""

    correlation: Blocks
    mass: float = 1.0
    symmetry: Symmetry = Symmetry.NONE
    #: No white noise acts on V itself, so that C'' = −C^F/m². None leaves it to the data.
    smooth: bool | None = True
    #: The response is linear at any strength, so heating by the drive does no harm.
    linear: bool = False
    #: The stiffness of a known harmonic trap in which `correlation` and `driven` were taken.
    trap: float = 0.0
    #: The data allow no longer max_lag than this.
    longest_lag: float = math.inf
    overdamped: Overdamped | None = None
    instrument: Instrument = Instrument()
    landscape: Coordinate | None = None
    driven: Blocks | None = None
    twins: Blocks | None = None
    pull: Blocks | None = None
    #: Further pulls in the same direction, each of the strength that is its key.
    pulls: Mapping[float, Blocks] = field(default_factory=dict)
    #: Further runs, each in a trap of the stiffness that is its key.
    traps: Mapping[float, Blocks] = field(default_factory=dict)
    #: A stretch of the unperturbed trajectory, along which η(t) is reconstructed.
    excerpt: xr.Dataset | None = None


def by_section(measured: Iterable[tuple[Experiment, float, Blocks]]) -> dict[str, Any]:
    """Return the fields of `Measurements` that some experiments fill.

    Each comes with the strength of a pull that is one of several, or else 0, and with its blocks.
    """
    found: dict[str, Any] = {"correlation": None, "traps": {}, "pulls": {}}
    for experiment, strength, blocks in measured:
        if isinstance(experiment, Trap):
            found["traps"][experiment.stiffness] = blocks
        elif strength:
            found["pulls"][strength] = blocks
        else:
            found["driven" if isinstance(experiment, Drive) else experiment.kind] = blocks
    return found
