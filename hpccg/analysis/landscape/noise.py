"""The oblique GLE's noise with its errors. It is fitted once, since that needs the paths."""

from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.landscape.predicted import of_noise
from hpccg.core.statistics import mean_and_error
from hpccg.fitting.landscape.noise import Noise
from hpccg.results import landscape as names
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, OBLIQUE, Estimates

if TYPE_CHECKING:
    from hpccg.analysis.landscape.stages import LandscapeAnalysis

# Frequencies are left out where an error of the force could make this share of the noise.
_FEIGNED = 0.02


def oblique_noise(
    analysis: "LandscapeAnalysis", values: Estimates, errors: Estimates
) -> tuple[list[Noise], Noise, Estimates, Estimates]:
    """Return the noise of the data with that of their parts, the GLE's own, estimates and errors.

    The first counts a recorded drive as noise, and so is what the data are compared with.
    """
    data, response, friction = analysis.data, analysis.fits.response, analysis.frictions[OBLIQUE]
    assert response is not None
    solution = analysis.fits.frictions[OBLIQUE].solution()
    # An error of the force passes for noise that lasts as long as the particle stays in a well.
    error = errors[names.on_grid(names.MEAN_FORCE, data.dimension), MEASURED]
    weight = data.density[data.kept].ravel()
    variance = weight @ np.nan_to_num(error).reshape(len(weight), -1) ** 2 / weight.sum()
    stay = data.interval * np.abs(values[names.POSITION_CORRELATION, MEASURED]).sum(axis=0).max()
    own = response.noise(*solution, with_drive=False)
    excess = np.max(2 * variance * stay / np.diag(own[0].intensity)) / _FEIGNED - 1
    if slowest := float(np.sqrt(max(excess, 0)) / stay):
        own = response.noise(*solution, with_drive=False, slowest=slowest)
    is_driven = data.known.paths[0][1] is not None
    seen = response.noise(*solution, with_drive=True, slowest=slowest) if is_driven else own

    whole, *parts = (of_noise(friction, noise, data) for noise in own)
    mobility, mobility_error = (one[var.MOBILITY, OBLIQUE] for one in (values, errors))
    # The noise is what the friction leaves, and so at least as uncertain.
    share = np.max(np.diag(mobility_error) / np.diag(mobility))
    spread = {
        variable: np.hypot(mean_and_error(np.array([p[variable] for p in parts]))[1], share * value)
        for variable, value in whole.items()
    }
    hidden = mobility @ np.diag(variance * stay) @ mobility.T
    spread[var.DIFFUSIVITY] = np.hypot(spread[var.DIFFUSIVITY], hidden)
    found, found_errors = ({(v, OBLIQUE): x for v, x in one.items()} for one in (whole, spread))
    return seen, own[0], found, found_errors
