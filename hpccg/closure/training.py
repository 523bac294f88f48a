"""From lessons to a closure, in stages that each depend only on the results of earlier ones."""

import itertools
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hpccg.closure.calibration import Calibration, calibrated
from hpccg.closure.descent import MOST_EXAMPLES, ROUNDS, Course, is_worse
from hpccg.closure.examples import FOLDS, MEMBERS, Lessons, folds_of
from hpccg.closure.inputs import Senses
from hpccg.closure.law import Law
from hpccg.closure.limits import Limits
from hpccg.closure.linear import LinearFit, Moments, memories
from hpccg.closure.memory import Memory
from hpccg.closure.moods import mood_table
from hpccg.closure.network import LAYERS, OUTPUT_SIZE, UNITS
from hpccg.core.errors import InputError

#: With fewer examples, a member's linear part alone would be off by more than a few percent.
FEWEST_EXAMPLES = 20_000

# With so many examples, the largest design has nothing to lose.
_PLENTY = 4e6
# The size is chosen on the held-out part of so many examples.
_JUDGED = 6e6
# A network must beat the linear fit by so many standard errors.
_BETTER = 3.0
# The limits are taken from so many parts.
_LIMIT_PARTS = 64


class Design(NamedTuple):
    """The size of a closure."""

    #: The units in the hidden layer, or 0 for none.
    width: int
    #: How many of the `memories` are passed over. A linear fit takes a long past as a stand-in for
    #: non-linearity, which only gives a network more to overfit.
    shorter: int = 0


LINEAR = Design(0)


def designs_for(examples: float) -> list[Design]:
    """Return the networks that are worth training."""
    largest, half = Design(UNITS), UNITS // 2
    return [largest] if examples > _PLENTY else [largest, Design(half, 1), Design(half, 2)]


def groundwork(lessons: Lessons) -> xr.Dataset:
    """Return the memories, the sums from which every linear fit follows, and the limits."""
    memory, *shorter = offered = memories(lessons)
    lessons = replace(lessons, skipped=memory.warm_up)
    moments = Moments.of(lessons, memory, MOST_EXAMPLES)
    if (count := int(moments.counts.sum())) < FEWEST_EXAMPLES:
        raise InputError(
            f"the closure has {count:,} steps to learn from, and needs {FEWEST_EXAMPLES:,}; "
            "give it more"
        )
    sums = [Moments.of(lessons, one).sums for one in shorter] if count <= _PLENTY else []
    stretches = itertools.chain.from_iterable(part() for part in lessons.parts[:_LIMIT_PARTS])
    limits = Limits.of(stretches, memory.warm_up, lessons.symmetry.is_isotropic)
    return xr.Dataset(
        {
            "memory": (("offer", "setting"), [astuple(one) for one in offered[: 1 + len(sums)]]),
            "sums": (("offer", "fold", "left", "right"), [moments.sums, *sums]),
            "counts": ("fold", moments.counts),
            "windows": ("window", limits.windows),
            "bounds": (("end", "series", "window", "alpha"), limits.bounds),
        }
    )


@dataclass(frozen=True)
class Training:
    """The stages that follow the `groundwork`. A member of None is the whole closure."""

    lessons: Lessons
    ground: xr.Dataset
    seed: int

    def _memory(self, offer: int) -> Memory:
        count, reach = self.ground["memory"].values[offer]
        return Memory(int(count), float(reach))

    def course(self, design: Design, member: int | None) -> Course:
        """Return the training of one network. All learn from the same examples."""
        offer = min(design.shorter, self.ground.sizes["offer"] - 1)
        lessons = replace(self.lessons, skipped=self._memory(0).warm_up)
        sums, counts = self.ground["sums"].values[offer], self.ground["counts"].values
        folds = range(FOLDS) if (design, member) == (LINEAR, None) else folds_of(member)
        moments, memory = (
            Moments(sums, counts, lessons.dimension, lessons.symmetry),
            self._memory(offer),
        )
        senses = Senses(memory, mood_table(memory, moments.mean(folds)[0], lessons.dimension))
        fit = LinearFit.of(moments, folds)
        examples = counts[list(folds)].sum()
        return Course(lessons, senses, fit, design.width, member, examples, self.seed)

    def choose(self, trained: Mapping[Design, xr.Dataset]) -> Design:
        """Return the design that predicts the held-out examples best."""
        surprises = {
            design: self.course(design, None).surprises(last["best"].values, _JUDGED)
            for design, last in trained.items()
        }
        best = min(surprises, key=lambda one: np.nan_to_num(surprises[one].mean(), nan=np.inf))
        linear = self.course(best._replace(shorter=0), None).surprises(None, _JUDGED)
        is_sound = np.isfinite(surprises[best]).all()
        return best if is_sound and is_worse(linear, surprises[best], _BETTER) else LINEAR

    def law(self, design: Design, member: int | None, last: xr.Dataset | None) -> Law:
        """Return a closure, with the whitening folded into its weights."""
        course, lessons, layers = self.course(design, member), self.lessons, {}
        fit, skip, calibration = course.fit, np.zeros(()), Calibration.none(course.fit.linear)
        if last is not None:
            weights = course.weights(last["best"].values)
            skip = OUTPUT_SIZE * fit.spread @ weights["skip"] @ fit.whitening
            calibration = calibrated(course, last["best"].values)
            layers = {name: np.hstack([weights[f"{name}_bias"], weights[name]]) for name in LAYERS}
            layers["mix"] = np.pad(weights["mix"] @ fit.whitening, ((0, 0), (1, 0)))
            layers["last"] = OUTPUT_SIZE * layers["last"]
        windows, bounds = self.ground["windows"].values, self.ground["bounds"].values
        return Law(
            step=lessons.step,
            mass=lessons.mass,
            is_instant=lessons.is_instant,
            symmetry=lessons.symmetry,
            strength=lessons.strength,
            trap=lessons.trap,
            memory=course.senses.memory,
            moods=course.senses.moods,
            chart=lessons.chart,
            linear=fit.linear + skip + calibration.added,
            spread=fit.spread,
            gates=calibration.gates,
            gated=calibration.gated,
            skew=calibration.skew,
            tails=calibration.tails,
            layers=layers,
            limits=Limits(windows, bounds, lessons.symmetry.is_isotropic),
        )

    def laws(self) -> list[Law]:
        """Go through all stages here and now. Return the whole closure, then its members."""

        def trained(design: Design, member: int | None) -> xr.Dataset:
            course = self.course(design, member)
            last = course.next_round(0, None)
            for number in range(1, ROUNDS):
                last = course.next_round(number, last)
            return last

        offers = {
            one: trained(one, None) for one in designs_for(self.ground["counts"].values.sum())
        }
        design = self.choose(offers)
        members = [trained(design, n) if design.width else None for n in range(MEMBERS)]
        whole = self.law(design, None, offers.get(design))
        return [whole, *(self.law(design, n, last) for n, last in enumerate(members))]


def learn(lessons: Lessons, seed: int) -> list[Law]:
    """Return the whole closure and then its members, from the groundwork on."""
    with threadpool_limits(1):  # The order of a threaded sum would depend on the machine.
        return Training(lessons, groundwork(lessons), seed).laws()
