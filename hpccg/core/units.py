"""The unit systems of molecular dynamics.

In `real` and `metal`, a force over a mass is not an acceleration. hpccg then works with the mass
times a factor that makes it one, so forces, stiffnesses and mobilities keep the system's units.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from scipy import constants

from hpccg.core.errors import InputError, suggest
from hpccg.core.notes import Notes

# What molecular dynamics simulates, generously, in g/mol and kelvin. Since the factor is in the
# thousands, these mostly tell a true mass from one that the user has multiplied by it.
LIGHTEST, COLDEST, HOTTEST = 0.5, 1.0, 1e4


@dataclass(frozen=True)
class UnitSystem:
    """The units of the data in kg, m and s, and the LAMMPS style with the same time and mass."""

    mass: float
    length: float
    time: float
    lammps: str
    #: In joules, where it is not mass × speed².
    energy: float | None = None

    @property
    def kelvin(self) -> float:
        """The temperature at which m <v²> is one."""
        return float(self.mass * (self.length / self.time) ** 2 / constants.k)

    @property
    def factor(self) -> float:
        """The force that gives a unit mass a unit acceleration."""
        return self.kelvin * constants.k / self.energy if self.energy else 1.0

    def holds_factor(self, mass: float, variance: float) -> bool | None:
        """Return whether a mass was multiplied by the factor, given <v²>; None if unclear."""
        if self.factor == 1 or mass == 1 or mass / self.factor < LIGHTEST:
            return False
        temperature = mass * variance * self.kelvin
        fits = COLDEST <= temperature / self.factor <= HOTTEST
        if mass < LIGHTEST or temperature > HOTTEST:
            return fits or None
        return False if temperature >= COLDEST and not fits else None


# Reduced units have k_B = 1, as i-PI's atomic units do, and need no conversion.
UNITS = {
    "lj": None,
    "real": UnitSystem(constants.atomic_mass, 1e-10, 1e-15, "real", 4184 / constants.N_A),
    "metal": UnitSystem(constants.atomic_mass, 1e-10, 1e-12, "metal", constants.e),
    "si": UnitSystem(1.0, 1.0, 1.0, "si"),
    "cgs": UnitSystem(1e-3, 1e-2, 1.0, "cgs"),
    "micro": UnitSystem(1e-15, 1e-6, 1e-6, "micro"),
    "nano": UnitSystem(1e-21, 1e-9, 1e-9, "nano"),
    "gromacs": UnitSystem(constants.atomic_mass, 1e-9, 1e-12, "metal"),
}


def choose_units(asked: object, own: str | None, owner: str) -> str | None:
    """Return the units that were asked for, or else the data's own. They must agree."""
    for name in asked, own:
        if name is not None and not (isinstance(name, str) and name in UNITS):
            raise InputError(f'there are no units "{name}"; {suggest(str(name), UNITS)}')
    if asked and own and asked != own:
        raise InputError(f"{owner} are in {own} units, not {asked}; leave --units out")
    return str(asked) if asked else own


@dataclass(frozen=True)
class Units:
    """What is known of the units of some results."""

    name: str | None = None
    #: In the system's own unit of mass.
    true_mass: float | None = None
    #: The mass came with a recording, for which users may have multiplied it by the factor.
    recorded: bool = False

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        """Return what the attributes of results say."""
        recorded = str(attrs.get("study")).startswith('{"reconstruct"')
        return cls(attrs.get("units"), attrs.get("true_mass"), recorded)

    def attrs(self) -> dict[str, Any]:
        """Return the attributes that `from_attrs` reads."""
        known = {"units": self.name, "true_mass": self.true_mass}
        return {key: value for key, value in known.items() if value is not None}

    def for_export(
        self, asked: str | None, mass: float, variance: float
    ) -> tuple[UnitSystem | None, float]:
        """Return the system to export in, and the true mass of a GLE with this mass and <v²>."""
        name = choose_units(asked, self.name, "the results") or "lj"
        system = UNITS[name]
        if system and self.name and not (self.true_mass or self.recorded):
            return system, mass / system.factor  # A model's own units.
        if self.true_mass is not None or system is None or not self.recorded:
            return system, self.true_mass or mass
        if (holds := system.holds_factor(mass, variance)) is None:
            raise InputError(
                f"{_readings(system, mass, variance)}; reconstruct again with --units {name} and "
                "the true mass"
            )
        return system, mass / system.factor if holds else mass


def _readings(system: UnitSystem, mass: float, variance: float) -> str:
    temperature, factor = mass * variance * system.kelvin, system.factor
    return (
        f"the mass {mass:g} may be the true one, at {temperature:.3g} K, or {factor:g} times "
        f"{mass / factor:g} g/mol, at {temperature / factor:.3g} K"
    )


def working_mass(
    mass: float, asked: str | None, own: Mapping[Any, Any], variance: float, notes: Notes
) -> tuple[float, Units]:
    """Return force over acceleration for a recording with the attributes `own`, and its units."""
    name = choose_units(asked, own.get("units"), "the data")
    system = UNITS[name or "lj"]
    if system is None or system.factor == 1:
        return mass, Units(name, mass if name else None)
    factor, holds = system.factor, system.holds_factor(mass, variance)
    if (stated := own.get("mass")) and own.get("units"):
        for ratio in 1, factor:
            holds = ratio != 1 if abs(mass / stated / ratio - 1) < 0.01 else holds
    if holds is None and not asked:
        notes.warn(
            f"{_readings(system, mass, variance)}; it is used as it is, so add --units {name} "
            "if it is the true one"
        )
        return mass, Units(name)
    true = mass / factor if holds else mass
    if holds:
        (notes.warn if asked else notes.say)(
            f"the mass {mass:g} is taken to hold the factor {factor:g} of {name} units already"
        )
    notes.say(f"{name} units: the mass is {true:g} g/mol, and forces are in the system's own unit")
    return true * factor, Units(name, true)
