"""The exact steps of a linear model, one product of a row and a matrix after another.

The sums are held in vector registers, which numba does not do by itself. Each runs from the last
row of the matrix to the first, with no fused operation, so a seed gives the same path anywhere.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.models.compiling import cached_njit
from hpccg.models.simd import aligned

# Columns that are summed at once: one register, and enough of them to hide the wait for a sum.
_NARROW, _WIDE = 8, 32


def propagate(step: Array, variables: Array, push: Array, noise: NDArray[np.float32]) -> Array:
    """Return the path of `variables`, which are left at its end.

    The row (variables, push, noise) times the matrix `step` gives the next variables.
    """
    rows, size = step.shape
    width = size + -size % _NARROW
    matrix = aligned(np.hstack([step, np.zeros((rows, width - size))]), float)
    following, path = np.zeros(width), np.empty((len(push), size))
    following[:size] = variables
    _fill(path, matrix, np.empty(rows), following, push, noise)
    variables[:] = following[:size]
    return path


def _product(width: int) -> Any:
    """Return the intrinsic that sets `width` entries of out = row · matrix, from `first` on."""
    vector = ir.VectorType(ir.DoubleType(), width)
    zeros, lane = ir.Constant(vector, None), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, row, matrix = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in range(3)
        )

        def at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        rows, columns = cgutils.unpack_tuple(builder, matrix.shape)
        summed = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, rows) as loop:
            j = builder.sub(builder.sub(rows, loop.index), rows.type(1))
            one = builder.insert_element(zeros, builder.load(builder.gep(row.data, [j])), lane(0))
            spread = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(lane, width), None))
            entries = at(matrix, builder.add(builder.mul(j, columns), values[3]))
            term = builder.fmul(builder.load(entries, align=8), spread)
            builder.store(builder.fadd(builder.load(summed), term), summed)
        builder.store(builder.load(summed), at(out, values[3]), align=8)

    @intrinsic
    def product(typing: Any, out: Any, row: Any, matrix: Any, first: Any) -> Any:
        return types.void(out, row, matrix, types.intp), generate

    return product


_narrow_product, _wide_product = _product(_NARROW), _product(_WIDE)


@cached_njit(nogil=True, no_cfunc_wrapper=True)
def _fill(
    path: Array, matrix: Array, row: Array, following: Array, push: Array, noise: Array
) -> None:
    size, pushes, width = path.shape[1], push.shape[1], matrix.shape[1]
    for time in range(len(path)):
        for i in range(size):
            row[i] = path[time, i] = following[i]
        for i in range(pushes):
            row[np.uint64(size + i)] = push[time, i]
        for i in range(noise.shape[1]):
            row[np.uint64(size + pushes + i)] = noise[time, i]
        first = 0
        while first + _WIDE <= width:
            _wide_product(following, row, matrix, first)
            first += _WIDE
        while first < width:
            _narrow_product(following, row, matrix, first)
            first += _NARROW
