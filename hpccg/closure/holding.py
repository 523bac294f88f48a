"""The last correction of a study's closure: it is held to the unforced motion that was measured.

A closure learns from true pasts, but runs on pasts of its own making, whose noise has only the
first moments of the true one. The difference can build up to a few percent of <V²>, and in a plane
of the rate at which V turns. So one number of the law is set by each.
"""

from dataclasses import replace

import numpy as np

from hpccg.closure.law import Law
from hpccg.closure.memory import FILTERS
from hpccg.closure.model import ClosureModel
from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import Blocks, average

#: The steps of each of up to three trials, which tell <V²> to about 0.2%.
TRIAL_STEPS = 4_000_000
# The noise changes by no more than this share, and each step turns by no more than this angle. A
# larger miss has another cause, and should show.
_MOST_CHANGE, _MOST_TURN = 0.08, 0.002
_PIECE = 1 << 16


def _changed(law: Law, louder: float, turn: float) -> Law:
    last, linear = law.layers["last"].copy(), law.linear.copy()
    last[-1, 0] += louder
    if turn:
        linear[:, :: 2 * FILTERS] += [[0, -turn], [turn, 0]]
    return replace(law, linear=linear, layers={**law.layers, "last": last})


def _turn(same: Array, later: Array) -> Array:
    """Return the angle by which V turns in the plane, from its correlation at two lags."""
    return np.asarray((later[..., 1, 0] - later[..., 0, 1]) / np.trace(same, 0, -2, -1))


def holding(law: Law, unforced: Blocks, steps: int, seed: np.random.SeedSequence) -> Law:
    """Return a closure whose velocity has the variance and the turn of these blocks.

    One that is linear has them already, and without inertia the variance is that of the noise.
    """
    if not (law.width and law.mass):
        return law
    curves, interval = unforced["velocity_correlation"].values, float(unforced["time"][1])
    variance = np.diag(average(unforced)["velocity_correlation"].values[0])

    def trial(louder: float, turn: float) -> tuple[float, float]:
        """Return the logarithm of the variance's excess, and the turn in a step."""
        model = ClosureModel(_changed(law, louder, turn))
        state, products = model.start(seed), []
        for _ in range(-(-steps // _PIECE)):
            velocity = model.advance(state, _PIECE, 1).velocity
            products.append(np.stack([velocity[:-1].T, velocity[1:].T]) @ velocity[:-1])
        same, later = np.mean(products, axis=0) / (_PIECE - 1)
        own = float(_turn(same, later)) if law.symmetry.is_complex else 0.0
        return float(np.log(np.mean(np.diag(same) / variance))), own

    try:
        (excess, own), turn = trial(0.0, 0.0), 0.0
        if law.symmetry.is_complex:
            wanted, error = mean_and_error(
                _turn(curves[:, 0], curves[:, round(law.step / interval)])
            )
            # A miss within the error of the measurement may be the measurement's.
            if (miss := float(wanted) - own) ** 2 > error**2:
                probe = float(np.clip(miss, -_MOST_TURN, _MOST_TURN)) / 4
                heated, turned = trial(0.0, probe)
                # The bath's force remembers a turn, and so repeats it.
                gain = max(1.0, (turned - own) / probe)
                turn = float(np.clip((miss - error**2 / miss) / gain, -_MOST_TURN, _MOST_TURN))
                excess += (heated - excess) * turn / probe
        guess = float(np.clip(-excess / 2, -_MOST_CHANGE, _MOST_CHANGE))
        # In a linear model the variance would go as the square of the noise.
        power = np.clip((trial(guess, turn)[0] - excess) / (guess or 1), 1, 4)
    except RunError:  # The trials will tell.
        return law
    return _changed(law, float(np.clip(-excess / power, -_MOST_CHANGE, _MOST_CHANGE)), turn)
