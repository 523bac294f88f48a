"""What a GLE predicts for the experiments of a point, and what follows from several estimates."""

import numpy as np
from scipy.special import ndtr

from hpccg.analysis.observed import Observations
from hpccg.core.arrays import Array
from hpccg.gle import predictions
from hpccg.gle.embedding import Embedding, Stiffness
from hpccg.measure.transport import BIN, DEVIATIONS
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Source


def predict(gle: Embedding, projector: Source, data: Observations, trap: Stiffness) -> Estimates:
    """Return the closed form of the GLE's own terms, and of all that was measured in `trap`."""
    time, traps = data.time, data.measurements.traps
    mobility = predictions.mobility(gle)
    found = {
        var.CORRELATION: predictions.correlation(gle, time, trap),
        var.RESPONSE: predictions.response(gle, time, trap),
        var.EMBEDDED_KERNEL: predictions.kernel(gle, time),
        var.EMBEDDED_NOISE: predictions.noise_correlation(gle, time),
        var.DIFFUSIVITY: predictions.diffusivity(gle),
        var.MOBILITY: mobility,
    }
    if data.pull is not None:
        found[var.DRIFT_VELOCITY] = mobility @ data.pull
        found[var.DISPLACEMENT] = np.outer(time, mobility @ data.pull)
        if data.strengths:
            drift = mobility @ data.pull / np.linalg.norm(data.pull)
            found[var.DRIFT_CURVE] = np.outer(data.strengths, drift)
    if traps:
        found |= _gaussian_shapes(data, has_velocity=bool(gle.mass))
    if data.stiffnesses:
        variances = [predictions.position_variance(gle, k) for k in data.stiffnesses]
        found[var.POSITION_VARIANCE] = np.array(variances)
    if traps and data.dimension == 2 and gle.mass:
        rates = [
            predictions.winding_rate(gle, k, traps[k].attrs["smoothing"]) if k in traps else np.nan
            for k in data.stiffnesses
        ]
        found |= {var.CHIRAL_FREQUENCY: np.array(rates), var.ANGLE: np.outer(rates, time)}
    return {(variable, projector): value for variable, value in found.items()}


def _gaussian_shapes(data: Observations, has_velocity: bool) -> dict[var.Variable, Array]:
    """Return the kurtosis and the density of every linear GLE."""
    found: dict[var.Variable, Array] = {}
    density = (ndtr(DEVIATIONS + BIN / 2) - ndtr(DEVIATIONS - BIN / 2)) / BIN
    for name in ["position"] + ["velocity"] * has_velocity:
        exists = [1 if k or name == "velocity" else np.nan for k in data.stiffnesses]
        ones = np.outer(exists, np.ones(data.dimension))
        shapes = 3 * ones, ones[:, None] * density[:, None]
        found |= dict(zip(var.SHAPES[name], shapes, strict=True))
    return found


def derive(estimates: Estimates, data: Observations) -> Estimates:
    """Return the violations of both fluctuation–dissipation relations, and the odd transport."""
    found: Estimates = {}
    has_mass = data.measurements.overdamped is None
    for (variable, source), value in estimates.items():
        if variable is var.RESPONSE and has_mass:
            correlation = estimates[var.CORRELATION, source]
            scale = var.CORRELATION.scale(data.spread)
            inverse = np.linalg.pinv(correlation[0] / scale) / scale
            found[var.FIRST_VIOLATION, source] = value - correlation @ inverse
        elif variable is var.NOISE and (var.KERNEL, source) in estimates:
            expected = estimates[var.KERNEL, source] @ estimates[var.CORRELATION, MEASURED][0]
            found[var.SECOND_VIOLATION, source] = value - expected
        elif variable is var.DIFFUSIVITY and data.dimension == 2:
            found[var.ODD_DIFFUSIVITY, source] = (value[1, 0] - value[0, 1]) / 2
        elif variable is var.MOBILITY and data.dimension == 2:
            found[var.HALL_TANGENT, source] = -value[1, 0] / value[0, 0]
        elif variable is var.DRIFT_CURVE and data.dimension == 2 and data.pull is not None:
            across = value[:, 0] * data.pull[1] - value[:, 1] * data.pull[0]
            found[var.HALL_CURVE, source] = across / (value @ data.pull)
    return found
