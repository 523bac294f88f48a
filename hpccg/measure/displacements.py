"""Overdamped motion: the correlation of its steps, and its displacement per unit impulse."""

from collections.abc import Iterable, Iterator

import numpy as np

from hpccg.core.arrays import CURVE, Array
from hpccg.measure.blocks import Block, Blocks, average, standard_error
from hpccg.measure.correlation import LaggedProducts, by_component, correlation_block
from hpccg.models.base import Trajectory

RESPONSE = "displacement_response"


class _Response:
    """The running response to all that pushes the tracer at random: a drive, and its own noise.

    What a push does at once is known, so it is taken out of the steps and adds no noise.
    """

    def __init__(self, lags: int, mobility: Array) -> None:
        self.products, self.mobility = LaggedProducts(lags), mobility
        self.samples, self.square = 0, np.zeros_like(mobility)

    def add(self, piece: Trajectory) -> None:
        pushed = np.zeros_like(piece.velocity) if piece.white is None else piece.white
        if piece.drive is not None:
            pushed = pushed + piece.drive @ self.mobility.T
        self.products.add(piece.velocity - pushed, pushed)
        pushed = pushed if pushed.ndim == 2 else by_component(pushed).T
        self.samples += len(pushed)
        self.square += pushed.T @ pushed

    def block(self) -> Block:
        """Return the response, averaged over [nΔ, (n + 1)Δ] at index n."""
        later = self.products.mean().cumsum(axis=0) @ np.linalg.inv(self.square / self.samples)
        return {RESPONSE: (CURVE, self.mobility + later @ self.mobility)}


def step_block(pieces: Iterable[Trajectory], lags: int, mobility: Array) -> Block:
    """Return the correlation of the steps, and the response to the tracer's own noise, if any."""
    response = _Response(lags, mobility)

    def steps() -> Iterator[Trajectory]:
        for piece in pieces:
            if piece.white is not None:
                response.add(piece)
            yield Trajectory(piece.velocity)

    block = correlation_block(steps(), lags)
    return block | response.block() if response.samples else block


def pushed_block(pieces: Iterable[Trajectory], lags: int, mobility: Array) -> Block:
    """Return the response to a white random force."""
    response = _Response(lags, mobility)
    for piece in pieces:
        response.add(piece)
    return response.block()


def own_response(correlation: Blocks, lags: int) -> Blocks:
    """Return the response that the unperturbed run holds, in the form that a drive gives it."""
    interval = float(correlation["time"][1])
    driven = correlation[[RESPONSE, "weight"]].isel(time=slice(lags)).drop_attrs()
    return driven.assign_coords(time=driven["time"] + interval / 2).assign_attrs(window=interval)


def running_diffusivity(correlation: Blocks) -> Blocks:
    """Return the integral of the steps' correlation up to each lag, with half of lag 0."""
    curve = correlation["velocity_correlation"]
    running = (curve.cumsum("time") - curve.isel(time=0, drop=True) / 2) * float(curve["time"][1])
    return correlation[["weight"]].assign(diffusivity=running)


def drive_heating(correlation: Blocks, driven: Blocks) -> float:
    """Return the share that a drive adds to the mean square displacement at its longest lag."""
    lags = driven.sizes["time"]
    running = average(running_diffusivity(correlation))["diffusivity"].transpose(*CURVE).values
    square = (average(driven) ** 2 - standard_error(driven).fillna(0) ** 2)[RESPONSE]
    return float(
        driven.attrs["intensity"] * square.sum() / np.einsum("taa", 2 * running[:lags]).sum()
    )
