"""From lessons to a closure, in stages that each depend only on the results of earlier ones."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from hpccg.closure.calibration import calibrated
from hpccg.closure.descent import MOST_EXAMPLES, ROUNDS, Course, is_worse
from hpccg.closure.examples import FOLDS, MEMBERS, Lessons, folds_of
from hpccg.closure.inputs import Memory
from hpccg.closure.law import Law
from hpccg.closure.limits import Limits
from hpccg.closure.linear import LinearFit, Moments, choose_memory
from hpccg.closure.network import LAYERS, OUTPUT_SIZE
from hpccg.core.errors import InputError

#: With fewer examples, a member's linear part alone would be off by more than a few percent.
FEWEST_EXAMPLES = 20_000

# The hidden units of the networks on offer. With more, the weights would outgrow a core's cache.
_WIDTHS = (16, 32)
# With so many examples, the wider has nothing to lose.
_PLENTY = 4e6
# The size is chosen on the held-out part of so many examples.
_JUDGED = 6e6
# A network must beat the linear fit by so many standard errors.
_BETTER = 3.0
# The limits are taken from so many parts.
_LIMIT_PARTS = 64


def widths_for(examples: float) -> tuple[int, ...]:
    """Return the sizes of network that are worth training."""
    return _WIDTHS[-1:] if examples > _PLENTY else _WIDTHS


def groundwork(lessons: Lessons) -> xr.Dataset:
    """Return the memory, the sums from which every linear fit follows, and the limits."""
    memory = choose_memory(lessons)
    moments = Moments.of(lessons, memory, MOST_EXAMPLES)
    if (count := int(moments.counts.sum())) < FEWEST_EXAMPLES:
        raise InputError(
            f"the closure has {count:,} steps to learn from, and needs {FEWEST_EXAMPLES:,}; "
            "give it more"
        )
    stretches = itertools.chain.from_iterable(part() for part in lessons.parts[:_LIMIT_PARTS])
    limits = Limits.of(stretches, memory.warm_up, lessons.symmetry.is_isotropic)
    return xr.Dataset(
        {
            "memory": ("setting", [memory.count, memory.reach]),
            "sums": (("fold", "left", "right"), moments.sums),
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

    @property
    def memory(self) -> Memory:
        """The filters that were chosen."""
        count, reach = self.ground["memory"].values
        return Memory(int(count), float(reach))

    @property
    def moments(self) -> Moments:
        """The sums of each of the FOLDS."""
        sums, counts = self.ground["sums"].values, self.ground["counts"].values
        return Moments(sums, counts, self.lessons.dimension, self.lessons.symmetry)

    def course(self, width: int, member: int | None) -> Course:
        """Return the training of one network."""
        folds, moments = folds_of(member), self.moments
        fit, examples = LinearFit.of(moments, folds), moments.counts[list(folds)].sum()
        return Course(self.lessons, self.memory, fit, width, member, examples, self.seed)

    def choose_width(self, trained: Mapping[int, xr.Dataset]) -> int:
        """Return the network that predicts the held-out examples best, or 0 if none is needed."""
        surprises = {
            width: self.course(width, None).surprises(last["best"].values, _JUDGED)
            for width, last in trained.items()
        }
        best = min(surprises, key=lambda width: np.nan_to_num(surprises[width].mean(), nan=np.inf))
        linear = self.course(0, None).surprises(None, _JUDGED)
        is_needed = np.isfinite(surprises[best]).all() and is_worse(
            linear, surprises[best], _BETTER
        )
        return best if is_needed else 0

    def law(self, width: int, member: int | None, last: xr.Dataset | None) -> Law:
        """Return a closure, with the whitening folded into its weights."""
        course, lessons, layers = self.course(width, member), self.lessons, {}
        fit, gated = course.fit, np.zeros((0, 2, *course.fit.linear.shape))
        if last is not None and width:
            weights = course.weights(last["best"].values)
            skip = OUTPUT_SIZE * fit.spread @ weights["skip"] @ fit.whitening
            added, gated = calibrated(course, last["best"].values)
            fit = replace(fit, linear=fit.linear + skip + added)
            layers = {name: np.hstack([weights[f"{name}_bias"], weights[name]]) for name in LAYERS}
            layers["mix"] = np.pad(weights["mix"] @ fit.whitening, ((0, 0), (1, 0)))
            layers["last"] = OUTPUT_SIZE * layers["last"]
        elif member is None:  # Nothing is left to choose, so nothing is held out.
            fit = LinearFit.of(self.moments, range(FOLDS))
        windows, bounds = self.ground["windows"].values, self.ground["bounds"].values
        return Law(
            step=lessons.step,
            mass=lessons.mass,
            is_instant=lessons.is_instant,
            symmetry=lessons.symmetry,
            strength=lessons.strength,
            trap=lessons.trap,
            memory=self.memory,
            chart=lessons.chart,
            linear=fit.linear,
            spread=fit.spread,
            gated=gated,
            layers=layers,
            limits=Limits(windows, bounds, lessons.symmetry.is_isotropic),
        )

    def laws(self) -> list[Law]:
        """Go through all stages here and now. Return the whole closure, then its members."""

        def trained(width: int, member: int | None) -> xr.Dataset:
            course = self.course(width, member)
            last = course.next_round(0, None)
            for number in range(1, ROUNDS):
                last = course.next_round(number, last)
            return last

        offers = {width: trained(width, None) for width in widths_for(self.moments.counts.sum())}
        width = self.choose_width(offers)
        members = [self.law(width, n, trained(width, n) if width else None) for n in range(MEMBERS)]
        return [self.law(width, None, offers.get(width)), *members]
