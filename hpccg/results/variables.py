"""The name, dimensions and meaning of every variable in the results."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

import numpy as np

from hpccg.core.arrays import CURVE, TENSOR, Array


class Source(StrEnum):
    """Where an estimate comes from: the samples, one projector's GLE, or the learned closure."""

    MEASURED = "measured"
    MORI = "mori"
    OBLIQUE = "oblique"
    CLOSURE = "closure"


MEASURED, MORI, OBLIQUE, CLOSURE = Source


@dataclass(frozen=True)
class Variable:
    """A variable of results.nc, whose `dimensions` follow those of the sweep and its `axis`."""

    #: "source", "projector", or "" if it is only measured.
    axis: str
    name: str
    long_name: str
    dimensions: tuple[str, ...] = ()
    #: A tensor's element αβ goes as V_α V_β, like a correlation, and not as V_α / V_β.
    is_quadratic: bool = False
    has_error: bool = True
    #: Some estimates serve only a check.
    is_stored: bool = True

    @property
    def simulated(self) -> "Variable":
        """The same quantity, as measured on a simulation of a GLE."""
        title = f"{self.long_name}, from simulating the GLE"
        return replace(self, axis="projector", name=f"simulated_{self.name}", long_name=title)

    def scale(self, spread: Array) -> Array:
        """Return the natural size of a tensor's elements, given that of each component of V."""
        return np.outer(spread, spread if self.is_quadratic else 1 / spread)


Key = tuple[Variable, Source]
Estimates = dict[Key, Array]

_sourced, _projected, _plain = (partial(Variable, axis) for axis in ("source", "projector", ""))
_given = partial(_plain, has_error=False)
_VECTOR, _PATH, _EXCERPT = ("alpha",), ("time", "alpha"), ("excerpt_time", "alpha")
_SPECTRA = ("angular_frequency", *TENSOR)
_TRAPS, _ANGLES = ("stiffness",), ("stiffness", "time")

CORRELATION = _sourced("velocity_correlation", "velocity correlation C(t)", CURVE, True)
RESPONSE = _sourced("response", "response χ(t)", CURVE)
FIRST_VIOLATION = _sourced("first_fdr_violation", "χ(t) − C(t) C(0)⁻¹", CURVE)
MOBILITY = _sourced("mobility", "mobility", TENSOR)
DIFFUSIVITY = _sourced("diffusivity", "diffusivity", TENSOR, True)
ODD_DIFFUSIVITY = _sourced("odd_diffusivity", "odd diffusivity (D_yx − D_xy)/2")
HALL_TANGENT = _sourced("hall_tangent", "tangent of the Hall angle")
DRIFT_VELOCITY = _sourced("drift_velocity", "mean velocity under the pull", _VECTOR)
DISPLACEMENT = _sourced("displacement", "mean displacement under the pull", _PATH)
PATH_SPREAD = _sourced("displacement_spread", "standard deviation of the displacement", _PATH)
POSITION_VARIANCE = _sourced("position_variance", "position variance per component", _TRAPS)
CHIRAL_FREQUENCY = _sourced("chiral_frequency", "chiral frequency ω_t", _TRAPS)
ANGLE = _sourced("angle", "mean angle θ(t) of the smoothed velocity", _ANGLES)
ANGLE_SPREAD = _sourced("angle_spread", "standard deviation of the angle", _ANGLES)
DRIFT_CURVE = _sourced("drift_curve", "mean velocity under each pull", ("strength", "alpha"))
HALL_CURVE = _sourced("hall_curve", "tangent of the Hall angle under each pull", ("strength",))
#: The kurtosis and the density of each component in each trap, for the velocity and the position.
SHAPES = {
    name: (
        _sourced(f"trapped_{name}_kurtosis", f"kurtosis of the {name}", (*_TRAPS, "alpha")),
        _sourced(
            f"trapped_{name}_distribution",
            f"density of the {name} over its root mean square",
            (*_TRAPS, "deviation", "alpha"),
        ),
    )
    for name in ("velocity", "position")
}
# `points.open_results` finds every variable among this module's names.
VELOCITY_KURTOSIS, VELOCITY_DENSITY = SHAPES["velocity"]
POSITION_KURTOSIS, POSITION_DENSITY = SHAPES["position"]
MSD = _sourced("mean_square_displacement", "mean square displacement", ("time",))
SPECTRUM = _sourced("velocity_spectrum", "real part of the velocity spectrum", _SPECTRA, True)
MOBILITY_REAL = _sourced("complex_mobility_real", "real part of the mobility μ(ν)", _SPECTRA)
MOBILITY_IMAG = _sourced("complex_mobility_imag", "imaginary part of the mobility μ(ν)", _SPECTRA)

FREQUENCY = _projected("frequency_matrix", "frequency matrix Ω", TENSOR)
KERNEL = _projected("kernel", "memory kernel K(t)", CURVE)
NOISE = _projected("noise_correlation", "correlation C^η(t) of the fluctuating force", CURVE, True)
WHITE_NOISE = _projected("white_noise", "intensity of the white part of η", TENSOR, True)
SECOND_VIOLATION = _projected("second_fdr_violation", "C^η(t) − K(t) C(0)", CURVE, True)
EMBEDDED_KERNEL = _projected("embedded_kernel", "K(t) of the Markovian embedding", CURVE)
EMBEDDED_NOISE = _projected("embedded_noise_correlation", "C^η(t) of the embedding", CURVE, True)
EXCERPT_NOISE = _projected("trajectory_noise_correlation", "C^η(t) along the excerpt", CURVE, True)
FLUCTUATING_FORCE = _projected("fluctuating_force", "fluctuating force η(t)", _EXCERPT)
FRICTION = _projected("friction", "instantaneous friction γ", TENSOR)
FRICTION_KERNEL = _projected("friction_kernel", "friction kernel Γ(t)", CURVE)

FORCE_FORCE = _plain("force_correlation", "force correlation C^F(t)", CURVE, True)
FORCE_VELOCITY = _plain("force_velocity_correlation", "correlation C^FV(t)", CURVE, True)
TWIN_RESPONSE = _plain("twin_response", "χ(t) from twins", CURVE)
DRIVE_RESPONSE = _plain("drive_response", "χ(t) from the random drive", CURVE)
FITTED_RESPONSE = _plain("fitted_response", "χ(t) as fitted", CURVE)
MEAN_VELOCITY = _plain("mean_velocity", "mean velocity", _VECTOR)
KURTOSIS = _plain("kurtosis", "kurtosis of the velocity", _VECTOR)
HEATING = _plain("heating", "relative rise of C(0) under the drive")
TEMPERATURE = _plain("effective_temperature", "effective k_B T", ("angular_frequency",))
STORAGE = _plain("storage_modulus", "storage modulus G′(ν)", ("angular_frequency",))
LOSS = _plain("loss_modulus", "loss modulus G″(ν)", ("angular_frequency",))
DISSIPATION = _plain("dissipation_rate", "rate of dissipation")
LOCALIZATION_ERROR = _plain("localization_error", "error of one position")
TRAP_STIFFNESS = _plain("trap_stiffness", "stiffness of the trap that holds the particle")

EXCERPT_VELOCITY = _given("excerpt_velocity", "velocity along the excerpt", _EXCERPT)
MASS = _given("coarse_mass", "mass m")
DATA_TRAP = _given("data_trap", "stiffness of the trap in which C and χ were measured")
PULL_FORCE = _given("pull_force", "constant force of the pull", _VECTOR)
RESPONSE_ORDER = _given("response_order", "number of exponentials in the fit of χ")
CORRELATION_ORDER = _given("correlation_order", "number of exponentials in the fit of C")

KERNEL_RESIDUAL = _projected("kernel_residual", "what K leaves of C", CURVE, True, is_stored=False)
IMPRINT = _plain("imprint", "C(0) over its fit from later lags, less 1", _VECTOR, is_stored=False)
POSITION_NOISE = _plain("position_noise", "variance of a position's error", is_stored=False)
MOST_POSITION_NOISE = _plain("most_noise", "the same under an open shutter", is_stored=False)
TRAP_AXES = _plain("trap_axes", "stiffness along each axis", _VECTOR, is_stored=False)
MORI_ENERGY = _plain("mori_energy", "what stands for k_B T in the Mori GLE", is_stored=False)
WHITE_TEMPERATURE = _plain("white_temperature", "k_B T of the white noise", is_stored=False)

#: The endings of a variable's errors. The first is the total, in quadrature, of the other two.
ERRORS = {
    "_error": "standard error",
    "_sampling_error": "sampling part of the error",
    "_model_error": "model's part of the error",
}

#: These are present in all results, if only as NaN.
ALWAYS = (
    *(CORRELATION, RESPONSE, MOBILITY, DIFFUSIVITY, FREQUENCY, KERNEL, NOISE, WHITE_NOISE),
    *(MSD, SPECTRUM, MOBILITY_REAL, MOBILITY_IMAG, TEMPERATURE),
)

COORDINATES = {
    "time": "t",
    "angular_frequency": "ν",
    "alpha": "α",
    "beta": "β",
    "stiffness": "trap stiffness k",
    "strength": "strength of the pull",
    "deviation": "value over its root mean square",
    "position": "x",
    "position2": "second coordinate",
    "duration": "time of a passage",
    "excerpt_time": "t along the excerpt",
}

#: Long names of swept parameters that have a symbol.
SYMBOLS = {"omega": "ω"}
