"""What rotations leave of a tensor. The fits work on that part alone, which lowers their errors."""

from enum import Enum

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError


class Symmetry(Enum):
    """A declared symmetry. Its value is the number of components that rotations mix.

    In an isotropic plane a tensor multiplies like the complex number xx + i·yx. In isotropic space
    it is a multiple of the identity.
    """

    NONE = 1
    PLANE = 2
    SPACE = 3

    @classmethod
    def of(cls, isotropic: object, dimension: int, name: str = "isotropic") -> "Symmetry":
        """Return the symmetry that a user's declaration `name` stands for."""
        if not isinstance(isotropic, bool | np.bool_):
            raise InputError(f"{name} is {isotropic!r}; give true or false")
        if isotropic and dimension not in (2, 3):
            raise InputError(f"{name} is for 2 or 3 components, not {dimension}; leave it out")
        return cls(dimension) if isotropic else cls.NONE

    @property
    def is_isotropic(self) -> bool:
        """Whether one component stands for all."""
        return self is not Symmetry.NONE

    @property
    def is_complex(self) -> bool:
        """Whether reduced tensors are complex."""
        return self is Symmetry.PLANE

    def independent(self, components: Array) -> Array:
        """Return the entries, one for each component, that the others do not repeat."""
        return components[:1] if self.is_isotropic else components

    def pooled(self, values: Array) -> Array:
        """Return values with one entry per component in their last axis, averaged if isotropic."""
        return values * 0 + values.mean(axis=-1, keepdims=True) if self.is_isotropic else values

    def reduced(self, tensor: Array) -> Array:
        """Return the invariant part of tensors in the last two axes: 1×1 if isotropic."""
        if not self.is_isotropic:
            return tensor
        even = sum(tensor[..., axis, axis, None, None] for axis in range(self.value))
        odd = 1j * (tensor[..., 1:, :1] - tensor[..., :1, 1:]) if self.is_complex else 0
        return np.asarray((even + odd) / self.value)

    def expanded(self, matrix: Array) -> Array:
        """Replace each entry of a reduced matrix by the real block that multiplies like it."""
        if not self.is_isotropic:
            return matrix
        n, (*batch, rows, columns) = self.value, matrix.shape
        even = matrix.real if self.is_complex else matrix
        blocks = np.zeros((*batch, n * rows, n * columns), np.result_type(even, float))
        for axis in range(n):
            blocks[..., axis::n, axis::n] = even
        if self.is_complex:
            blocks[..., 1::2, ::2], blocks[..., ::2, 1::2] = matrix.imag, 0 - matrix.imag
        return blocks

    def averaged(self, tensor: Array) -> Array:
        """Return tensors averaged over rotations."""
        return self.expanded(self.reduced(tensor))

    def completed(self, tensor: Array) -> Array:
        """Return the whole of tensors that are known along one direction, and zero across it."""
        return np.asarray(self.value * self.averaged(tensor))
