"""The response χ_αβ(t), the change of V_α(t) per unit kick on V_β(0): by drive or by twins."""

from collections.abc import Iterable

import numpy as np

from hpccg.core.arrays import CURVE, Array
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import Block
from hpccg.measure.correlation import LaggedProducts, by_component
from hpccg.models.base import Model, State, Trajectory


def drive_block(pieces: Iterable[Trajectory], lags: int, interval: float, mass: float) -> Block:
    """Return χ and χ' from a white drive f, each averaged over [nΔ, (n + 1)Δ] at index n.

    That average is <V(t + (n + 1)Δ) f(t)ᵀ> (<f fᵀ> Δ)⁻¹. The internal force gives χ' alike.
    """
    products = LaggedProducts(lags)
    samples, drive_square, velocity_square = 0, np.zeros(1), np.zeros(1)
    for piece in pieces:
        assert piece.drive is not None
        answers = [piece.velocity.T] + ([] if piece.force is None else [piece.force.T / mass])
        later, drive = np.vstack(answers)[..., 1:], by_component(piece.drive[:-1])
        products.add(later.T, drive.T if later.ndim == 2 else piece.drive[:-1])
        velocity = later[: len(drive)] if later.ndim == 2 else by_component(piece.velocity[1:])
        samples += drive.shape[1]
        drive_square = drive_square + np.einsum("at,bt->ab", drive, drive)
        velocity_square = velocity_square + np.einsum("at,at->a", velocity, velocity)
    mean = products.mean() @ np.linalg.inv(drive_square / samples * interval)
    dimension = len(drive_square)
    block: Block = {
        "response": (CURVE, mean[:, :dimension]),
        "velocity_variance": (("alpha",), velocity_square / samples),
    }
    if piece.force is not None:
        block["response_slope"] = (CURVE, mean[:, dimension:])
    return block


def twin_offsets(model: Model, kick: float, shift: float, literal: bool) -> tuple[Array, Array]:
    """Return the kicks and the shifts of all twins, of shape (twin, alpha).

    Both signs cancel the quadratic response; the paper's `literal` twins have one sign. An
    isotropic model is perturbed along x alone.
    """
    axes = model.symmetry.independent(np.eye(model.dimension))
    directions = axes if literal else np.vstack([axes, -axes])
    if not shift:
        return kick * directions, 0 * directions
    none = 0 * directions
    return np.vstack([kick * directions, none]), np.vstack([none, shift * directions])


def twin_block(
    model: Model, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
) -> Block:
    """Return χ and χ' from kicked twins, and χ' and χ'' from shifted ones."""
    velocity, force = model.twins(state, runs, lags, stride, kicks, shifts)
    block: Block = {"response": (CURVE, _per_offset(velocity, kicks, model.symmetry))}
    if force is None:
        return block
    acceleration = force / model.mass
    block["response_slope"] = (CURVE, _per_offset(acceleration, kicks, model.symmetry))
    if shifts.any():
        block["shift_slope"] = (CURVE, _per_offset(velocity, shifts, model.symmetry))
        block["shift_curvature"] = (CURVE, _per_offset(acceleration, shifts, model.symmetry))
    return block


def _per_offset(differences: Array, offsets: Array, symmetry: Symmetry) -> Array:
    """Return the tensor X with differences[twin] ≈ X · offsets[twin]."""
    return symmetry.completed(np.einsum("kta,bk->tab", differences, np.linalg.pinv(offsets)))
