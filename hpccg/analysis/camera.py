"""A camera and the correlation of an observable: errors lift lag 0, and blur lowers it."""

import numpy as np

from hpccg.analysis.overdamped.checks import CLEAR
from hpccg.core.arrays import Array
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.overdamped.views import box
from hpccg.measure.measurements import Camera
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates


def without_camera(
    measured: Array, fitted: ExponentialSum, camera: Camera, time: Array
) -> tuple[Array, Estimates]:
    """Return C as an ideal camera would see it, the variance of the error in each row, and the
    share of C(0) that no camera explains. `fitted` is free of the camera already."""
    exposure = camera.exposure or 0.0
    sharp = fitted.curves(time)[0]
    cleaned = measured + sharp - fitted.scaled(box(fitted.poles, exposure) ** 2).curves(time)[0]
    # The fit gives the fall over the first lag. Its level shares the noise of all lags.
    start = cleaned[1] + sharp[0] - sharp[1]
    cleaned[0] = (start + start.T) / 2
    excess = np.diag(measured[0] - start)
    noise = excess + _lost_to_blur(fitted, exposure)
    most = noise if camera.exposure is not None else excess + _lost_to_blur(fitted, time[1])
    return cleaned, {
        (var.POSITION_NOISE, MEASURED): np.asarray(noise.mean()),
        (var.IMPRINT, MEASURED): most.clip(max=0) / np.diag(start),
    }


def _lost_to_blur(fitted: ExponentialSum, exposure: float) -> Array:
    """Return C(0) less the mean of C(|t − s|) over two instants of one exposure."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    curve = fitted.curves(np.append(0, exposure * (1 + nodes) / 2))[0]
    return np.diag(np.tensordot(weights * (1 - nodes) / 2, curve[0] - curve[1:], 1))


def localization(values: Estimates, errors: Estimates) -> tuple[Estimates, Estimates]:
    """Return the error of a position and its own error. It is 0 unless it stands out."""
    if (noise := (var.POSITION_NOISE, MEASURED)) not in values:
        return {}, {}
    variance, error, key = values[noise], errors[noise], (var.LOCALIZATION_ERROR, MEASURED)
    if variance > CLEAR * error:
        return {key: np.sqrt(variance)}, {key: error / (2 * np.sqrt(variance))}
    # Two such errors then reach as far as two errors of the variance do.
    return {key: np.zeros(())}, {key: np.sqrt(max(variance, 0) + 2 * error) / 2}
