"""What an experiment does to an exact recording of any motion, with no code of hpccg."""

import numpy as np
from scipy import fft

from benchmarks.beads import tracking_table
from benchmarks.particles import HeldForce, Recording, Sines

#: How data are handed over. The last two are averaged curves.
FORMS = ("forces", "velocities", "positions", "correlation", "msd")


def degrade(
    recording: Recording,
    rng: np.random.Generator,
    form: str = "positions",
    *,
    blur: float = 0.0,
    noise: float = 0.0,
    gaps: float = 0.0,
    drift: float = 0.0,
    lags: int = 0,
) -> dict:
    """Return the arguments with which `reconstruct` is handed what was seen of `recording`.

    Parameters
    ----------
    form
        One of `FORMS`. A curve has `lags` rows, from lag 0.
    blur
        The share of a frame for which the shutter is open, from the frame's time on: 0, 0.5 or 1.
        The exposure is stated, and a drive is recorded at its middle.
    noise
        The standard deviation of an independent error in each position.
    gaps
        The share of frames that are missed. The data are then a table of the others.
    drift
        The constant velocity of the stage.
    """
    interval, frames = recording.interval, recording.position.shape[1]
    is_curve = form in ("correlation", "msd")
    if (blur or noise) and form not in ("positions", "msd"):
        raise ValueError(f"blur and noise are those of positions, and not of {form}")
    if (gaps or drift) and form != "positions":
        raise ValueError(f"gaps and drift are those of tracks of positions, and not of {form}")
    if is_curve and recording.drive:
        raise ValueError("an averaged curve does not hold the drive")
    if form == "correlation":
        return {"correlation": averaged_curve(recording.velocity, lags, interval)}
    stated = {"dt": interval} | ({"exposure": blur * interval} if blur else {})
    position = recording.blurred[blur] if blur else recording.position
    position = position + noise * rng.standard_normal(position.shape)
    position += drift * interval * (np.arange(frames) + blur / 2)
    if form == "msd":
        return {"correlation": mean_square_displacement(position, lags, interval), **stated}
    columns = {
        "forces": {"velocity": recording.velocity, "force": recording.force},
        "velocities": {"velocity": recording.velocity},
        "positions": {"position": position},
    }[form]
    if recording.drive:
        columns["drive"] = recording.drive.at(frames, interval, blur * interval / 2)
    data = {name: values[..., None] for name, values in columns.items()}
    if gaps:
        return {"data": tracking_table(missed=gaps, seed=rng.integers(2**63), **data), **stated}
    return {"data": data, **stated}


def held_force(
    rng: np.random.Generator, shape: tuple[int, int], interval: float, intensity: float
) -> HeldForce:
    """Return a random force whose variance times the interval is `intensity`."""
    return HeldForce(np.sqrt(intensity / interval) * rng.standard_normal(shape))


def sines(
    rng: np.random.Generator, tracks: int, frequencies: np.ndarray, intensity: float
) -> Sines:
    """Return sines of random phases, each with the power that a white force of `intensity` has in
    its band: a²/2 = intensity Δν/π."""
    sizes = np.sqrt(2 * intensity * frequencies * np.gradient(np.log(frequencies)) / np.pi)
    return Sines(frequencies, sizes * np.exp(2j * np.pi * rng.random((tracks, len(frequencies)))))


def averaged_curve(velocity: np.ndarray, lags: int, interval: float) -> np.ndarray:
    """Return the columns t and ⟨V(t) V(0)⟩, over all origins of tracks of shape (track, frame)."""
    samples, size = velocity.shape[1], fft.next_fast_len(velocity.shape[1] + lags)
    sums = fft.irfft(np.abs(fft.rfft(velocity, size)) ** 2, size)[:, :lags].mean(axis=0)
    return np.column_stack([interval * np.arange(lags), sums / (samples - np.arange(lags))])


def mean_square_displacement(position: np.ndarray, lags: int, interval: float) -> np.ndarray:
    """Return the columns t and ⟨(x(t) − x(0))²⟩ = ⟨x(t)²⟩ + ⟨x(0)²⟩ − 2 ⟨x(t) x(0)⟩."""
    position = position - position.mean(axis=1, keepdims=True)
    (times, products), frames = averaged_curve(position, lags, interval).T, position.shape[1]
    squares = np.mean(position**2, axis=0)
    left_out = np.append(0, np.cumsum((squares + squares[::-1])[: lags - 1]))
    curve = (2 * squares.sum() - left_out) / (frames - np.arange(lags)) - 2 * products
    return np.column_stack([times, np.append(0, curve[1:])])
