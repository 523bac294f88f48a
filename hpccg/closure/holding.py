"""The last correction of a study's closure: its noise is scaled to hold the measured <V²>.

A closure learns from true pasts, but runs on pasts of its own making, whose noise has only the
first moments of the true one. The difference can build up to a few percent of the motion.
"""

from dataclasses import replace

import numpy as np

from hpccg.closure.law import Law
from hpccg.closure.model import ClosureModel
from hpccg.core.arrays import Array
from hpccg.core.errors import RunError

#: The steps of each of two trials, which tell <V²> to about 0.2%.
TRIAL_STEPS = 4_000_000
# The noise changes by no more than this share. A larger miss has another cause, and should show.
_MOST_CHANGE = 0.08
_STRIDE = 4


def _louder(law: Law, change: float) -> Law:
    last = law.layers["last"].copy()
    last[-1, 0] += change
    return replace(law, layers={**law.layers, "last": last})


def holding(law: Law, variance: Array, steps: int, seed: np.random.SeedSequence) -> Law:
    """Return a closure whose unforced velocity has this variance, on average over its components.

    One that is linear has it already, and without inertia the variance is that of the noise itself.
    """
    if not (law.width and law.mass):
        return law

    def excess(change: float) -> float:
        model = ClosureModel(_louder(law, change))
        velocity = model.advance(model.start(seed), steps // _STRIDE, _STRIDE).velocity
        return float(np.log(np.mean(np.square(velocity) / variance)))

    try:
        first = excess(0.0)
        guess = float(np.clip(-first / 2, -_MOST_CHANGE, _MOST_CHANGE))
        # In a linear model the variance would go as the square of the noise.
        power = np.clip((excess(guess) - first) / (guess or 1), 1, 4)
    except RunError:  # The trials will tell.
        return law
    return _louder(law, float(np.clip(-first / power, -_MOST_CHANGE, _MOST_CHANGE)))
