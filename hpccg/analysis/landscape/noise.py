"""The oblique GLE's noise with its errors. It is fitted once, since that needs the paths."""

from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.landscape.predicted import of_noise
from hpccg.core.statistics import mean_and_error
from hpccg.fitting.landscape.noise import Noise
from hpccg.results import landscape as names
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates

if TYPE_CHECKING:
    from hpccg.analysis.landscape.stages import LandscapeAnalysis

_FEIGNED = 0.02  # δS/S that an error of the force may cause at the frequencies that are used


def oblique_noise(
    analysis: "LandscapeAnalysis", values: Estimates, errors: Estimates
) -> tuple[list[Noise], Estimates, Estimates]:
    """Return the noise of all the data and then of their parts, and its estimates and errors."""
    data, response, friction = analysis.data, analysis.fits.response, analysis.frictions[OBLIQUE]
    assert response is not None
    fit, mori = analysis.fits.frictions[OBLIQUE].unbiased, analysis.fits.frictions.get(MORI)
    has_error = data.known.has_camera and mori is not None and len(mori.coefficients) > 1
    # An error of the force passes for noise that lasts as long as the particle stays in a well.
    error = errors[names.on_grid(names.MEAN_FORCE, data.dimension), MEASURED]
    weight = data.density[data.kept].ravel()
    variance = weight @ np.nan_to_num(error).reshape(len(weight), -1) ** 2 / weight.sum()
    stay = data.interval * np.abs(values[names.POSITION_CORRELATION, MEASURED]).sum(axis=0).max()
    own = response.noise(fit, has_error)
    excess = np.max(2 * variance * stay / np.diag(own[0].intensity)) / _FEIGNED - 1
    if slowest := float(np.sqrt(max(excess, 0)) / stay):
        own = response.noise(fit, has_error, slowest=slowest)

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
    return own, found, found_errors
