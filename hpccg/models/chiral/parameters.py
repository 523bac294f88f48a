"""The parameters of the chiral bath, and the time steps that they allow."""

import math
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError, suggest
from hpccg.models.base import Model
from hpccg.models.chiral.adaptive import Pace
from hpccg.models.chiral.kernel import MARGIN
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.overdamped import declared
from hpccg.models.simd import WIDTH

SCHEMES = ("adaptive", "multirate", "exact")
#: A run folder that was begun when this was the default goes on with it.
FORMER_DEFAULT = "multirate"
MAX_PARTICLES = 10**7

# The largest Gaussian number, rounded up.
_TAIL = 7

# The limits of the adaptive scheme. They decide its samples, so a change needs a new scheme.
# A hop's bias goes as its square. It is about 0.15% where the fastest rate times the hop is this,
_HOP_PHASE = 0.1
# or where a particle passes, or diffuses over, this share of the interaction range in it.
_HOP_SHARE = 0.07
# Hops blur the edge of the interaction range, which raises K*(0) by a quarter of this product:
# k h/2γ, times the diffusion in a hop h, over the depth to which particles get.
_MOST_BLUR = 0.01
# They also empty the tracer's very centre, where the stiffness diverges. So they need a repulsion
# that stops a particle so many thermal widths short of it.
_CENTRE_MARGIN = 3
# The share of an overdamped tracer's mean square step that hops may leave out.
_SMOOTHING = 0.002
# The most that a leap may turn a particle. It meets no force, and errs in the fourth power.
_LEAP_PHASE = 0.5
# From this many σ away, diffusion brings about 10⁻⁴ of the contacts of a passive bath.
_LEAP_MARGIN = 3
# The share of the interaction range that an accelerating tracer may gain before a window ends.
_SLACK = 0.04
# Longer hops and windows than these gain nothing.
_MOST_STEPS_IN_HOP, _MOST_STEPS_IN_WINDOW = 100, 1000

_SIGNS: dict[str, validation.Sign] = {
    "omega": "any",
    "propulsion": "non-negative",
    "translational_diffusion": "non-negative",
    "rotational_diffusion": "non-negative",
    "tracer_friction": "non-negative",
    "tracer_temperature": "non-negative",
}


@dataclass(frozen=True, kw_only=True)
class BathParameters(Model):
    """All of `ChiralBath` that needs no trajectory."""

    omega: float = 5.0
    particles: int = 250
    box: float = 20.0
    propulsion: float = 10.0
    friction: float = 1.0
    translational_diffusion: float = 1.0
    rotational_diffusion: float = 1.0
    interaction_stiffness: float = 10.0
    interaction_range: float = 2.5
    mass: float = 1.0
    dt: float = 0.001
    scheme: str = "adaptive"
    overdamped: bool = False
    tracer_friction: float = 0.0
    tracer_temperature: float = 0.0

    version = "chiral-bath 1"
    stride = 10
    isotropic = True
    positional = True
    dimension = 2
    has_hidden = False

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is float:
                sign = _SIGNS.get(field.name, "positive")
                value = validation.number(field.name, getattr(self, field.name), sign)
                object.__setattr__(self, field.name, value)
        validation.time_step("dt", self.dt)
        object.__setattr__(self, "particles", validation.count("particles", self.particles))
        if self.particles > MAX_PARTICLES:
            raise InputError(f"particles is {self.particles}; give at most {MAX_PARTICLES}")
        if self.scheme not in SCHEMES:
            raise InputError(f"scheme is {self.scheme!r}; {suggest(str(self.scheme), SCHEMES)}")
        if self.interaction_range > self.box / 2:
            raise InputError(
                f"interaction_range {self.interaction_range:g} is over half the box "
                f"({self.box / 2:g}); shorten it or enlarge box"
            )
        if not (self.propulsion or self.translational_diffusion):
            raise InputError(
                "propulsion and translational_diffusion are both 0, so the bath never moves; "
                "make one of them positive"
            )
        object.__setattr__(self, "overdamped", declared(self.overdamped, self.mass))
        if self.overdamped and not self.tracer_friction:
            raise InputError("an overdamped tracer needs a friction; set tracer_friction above 0")
        if not self.overdamped and (self.tracer_friction or self.tracer_temperature):
            raise InputError(
                "tracer_friction and tracer_temperature act only on a tracer without inertia; "
                "set overdamped = true, or leave them out"
            )
        object.__setattr__(self, "kT", self.tracer_temperature or None)
        self.check_forcing(FREE)

    @property
    def smooth(self) -> bool:
        return not self.tracer_temperature

    @property
    def drives_itself(self) -> bool:
        return not self.smooth

    @property
    def instant_mobility(self) -> Array:
        return np.eye(2) / self.tracer_friction

    def parameters(self) -> dict[str, Any]:
        return asdict(self)

    def check_forcing(self, forcing: Forcing) -> None:
        super().check_forcing(forcing)
        limit, reason = self._longest_step(forcing.trap)
        if self.dt > limit:
            raise InputError(f"dt = {self.dt:g} is unstable for {reason}; use dt < {limit:.2g}")

    def _longest_step(self, trap: float) -> tuple[float, str]:
        """Return the longest time step that the integrators bear, and what sets it."""
        hop = min(self.interaction_range, self.box / 4)
        spread = (_TAIL / hop) * (_TAIL / hop)  # A power would raise where this gives infinity.
        tracer = "relaxation (tracer_friction" if self.overdamped else "oscillation (mass"
        rates = {
            "interaction_stiffness / friction": 2 * self.interaction_stiffness / self.friction,
            f"the tracer's {tracer}, stiffnesses)": self._tracer_rate(trap),
            "omega": abs(self.omega),
            "rotational_diffusion": 2 * self.rotational_diffusion * (_TAIL / 2) * (_TAIL / 2),
            "propulsion / friction": 4 * self._speed / hop,
            "translational_diffusion": 2 * self.translational_diffusion * spread * 2,
            "tracer_temperature / tracer_friction": 4 * self._tracer_diffusion * spread,
        }
        reason = max(rates, key=rates.__getitem__)
        return 1 / rates[reason], reason

    @property
    def _speed(self) -> float:
        return self.propulsion / self.friction

    @property
    def _tracer_diffusion(self) -> float:
        return self.tracer_temperature / self.tracer_friction if self.overdamped else 0.0

    def _tracer_rate(self, trap: float) -> float:
        """Bound the tracer's frequency, or its rate, by that in a bath that does not yield."""
        contacts = self.particles * math.pi * (self.interaction_range / self.box) ** 2
        stiffness = self.interaction_stiffness * max(1, contacts / 2) + trap
        if self.overdamped:
            return stiffness / self.tracer_friction
        return math.sqrt(stiffness / self.mass)

    def _lanes(self, window: int) -> float:
        """Return the mean number of particles that are moved per step."""
        if window == 1:
            return self.particles
        span = window * self.dt
        reach = self.interaction_range + self._speed * span
        reach += MARGIN * math.sqrt(
            2 * (self.translational_diffusion + self._tracer_diffusion) * span
        )
        near = min(1.0, math.pi * (reach / self.box) ** 2)
        return self.particles * (near + 1.5 / window) + WIDTH / 2

    @property
    def _within_box(self) -> float:
        """The longest time over which a free move stays well below half the box."""
        return min(
            self.box / 8 / self._speed if self._speed else math.inf,
            (self.box / 4 / _TAIL) ** 2 / (2 * self.translational_diffusion or 1e-300),
        )

    def _steps_in(self, rate: float, phase: float, most: int) -> int:
        """Return the most steps in which `rate` gives at most `phase`, whatever the rounding."""
        return int(min(most, min(phase / (rate or 1e-300), self._within_box) / self.dt + 1e-9))

    def hop(self, trap: float = 0.0) -> int:
        """Return the most steps that the tracer takes at once; at 1 the multirate scheme runs."""
        if self.scheme != "adaptive":
            return 1
        passing = _HOP_SHARE * self.interaction_range
        diffusion = self.translational_diffusion + self._tracer_diffusion
        yielding = self.interaction_stiffness / self.friction
        # How deep a particle gets by propulsion, and by diffusion.
        depth, width = self._speed / yielding, math.sqrt(diffusion / yielding)
        if depth + _CENTRE_MARGIN * width > self.interaction_range:
            return 1
        blur = yielding / 2 * math.sqrt(2 * diffusion) / (depth + width)
        fastest = max(
            yielding,
            _HOP_PHASE * (blur / _MOST_BLUR) ** (2 / 3),
            self._tracer_rate(trap),
            abs(self.omega),
            5 * self.rotational_diffusion,
            # The tracer's own speed adds to this, and the kernel shortens hops where it is high.
            _HOP_PHASE * 1.5 * self._speed / passing,
            _HOP_PHASE * 2 * diffusion / passing**2,
        )
        return max(1, self._steps_in(fastest, _HOP_PHASE, _MOST_STEPS_IN_HOP))

    def _pace(self, longest: int, stride: int) -> Pace:
        """Return the cheapest pace with hops of at most `longest` steps."""
        if (pace := self._paces.get((longest, stride))) is None:
            divisors = (steps for steps in range(1, longest + 1) if stride % steps == 0)
            hop = max(steps for steps in divisors if self._smoothing(steps, stride) <= _SMOOTHING)
            fastest = max(abs(self.omega), 10 * self.rotational_diffusion)
            most = max(hop, self._steps_in(fastest, _LEAP_PHASE, _MOST_STEPS_IN_WINDOW))
            paces = (self._paced(hop, window) for window in range(hop, most + 1, hop))
            pace = self._paces[longest, stride] = min(paces, key=self._paced_lanes)
        return pace

    def _smoothing(self, hop: int, stride: int) -> float:
        """Bound the share of an overdamped tracer's mean square step that hops leave out.

        They miss how the force wanders between their ends, which white noise on the tracer dwarfs.
        """
        if not self.overdamped:
            return 0.0
        square, rate = (hop**2 - 1) * self.dt**2, self._tracer_rate(0)
        alone = (
            (self.interaction_stiffness / self.friction + rate) * square / (6 * stride * self.dt)
        )
        if not self._tracer_diffusion:
            return alone
        diffusions = 1 + self.translational_diffusion / self._tracer_diffusion
        wander = rate * self.interaction_stiffness / self.tracer_friction * diffusions
        return min(alone, wander * square / 12)

    @cached_property
    def _paces(self) -> dict[tuple[int, int], Pace]:
        return {}

    def _paced(self, hop: int, window: int) -> Pace:
        span, size = window * self.dt, self.interaction_range
        spread = _LEAP_MARGIN * math.sqrt(2 * self.translational_diffusion * span)
        slack = _SLACK * size + 2 * math.sqrt(2 * self._tracer_diffusion * span)
        return Pace(hop, window, _HOP_SHARE * size, size + self._speed * span + spread, slack)

    def _paced_lanes(self, pace: Pace) -> float:
        """Return the work per step, in moves of one particle. A hop's own is that of a vector."""
        near = self.particles * min(1.0, math.pi * ((pace.reach + pace.slack) / self.box) ** 2)
        return (near + 1.5 * WIDTH) / pace.hop + (self.particles + 2 * near) / pace.window

    def window(self, trap: float = 0.0) -> int:
        """Return how many steps a far particle takes at once; 1 is the exact scheme.

        A multirate leap must turn a particle little, and be short against the tracer's own motion.
        Where that leaves no gain, as in a small box, the exact scheme is used.
        """
        if self.scheme == "exact":
            return 1
        if (hop := self.hop(trap)) > 1:
            return self._pace(hop, self.stride).window
        fastest = max(abs(self.omega), 5 * self.rotational_diffusion, self._tracer_rate(trap))
        longest = min(0.25 / fastest, self._within_box)
        allowed = [steps for steps in (5, 10, 20) if steps * self.dt <= longest]
        return min([1, *allowed], key=self._lanes)

    @cached_property
    def step_cost(self) -> float:
        if (hop := self.hop()) > 1:
            return 1.7e-9 * self._paced_lanes(self._pace(hop, self.stride))
        return 2e-8 + 1.7e-9 * self._lanes(self.window())
