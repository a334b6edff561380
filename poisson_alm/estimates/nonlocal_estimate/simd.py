"""Sixteen float32 lanes as one Numba value, and the small dense algebra built on them.

Numba vectorises long loops only. Patches are short, so these kernels name their vectors; LLVM
maps them to whatever the CPU has. Nothing is bounds-checked: rows are padded to whole vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from ..._kernels import finite_helper, intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any):
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + 16]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + 16] = value"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(matrix, types.intp, types.intp, _lanes), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank = ir.Constant(_VECTOR, ir.Undefined)
        first = builder.insert_element(blank, arguments[0], ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return builder.shuffle_vector(first, blank, zeros)

    return _lanes(types.float32), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=("contract",))
        return builder.fadd(product, arguments[2], flags=("contract",))

    return _lanes(_lanes, _lanes, _lanes), generate


def padded(length: int) -> int:
    """Rounded up to whole vectors."""
    return -(-length // LANES) * LANES


@extending.register_jitable
def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """A float32 matrix that starts on a cache line, in a kernel or outside one."""
    room = np.zeros(rows * columns + LANES, np.float32)
    skip = -np.int64(room.ctypes.data // 4) % LANES
    return room[skip : skip + rows * columns].reshape(rows, columns)


@finite_helper
def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a @ b, for rows in multiples of 8 and columns in whole vectors."""
    for j in range(0, out.shape[1], LANES):
        for i in range(0, out.shape[0], 8):
            c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = splat(0.0)
            rows = np.uint64(i)
            for k in range(np.uint64(b.shape[0])):
                v = load(b, k, j)
                c0 = fma(splat(a[rows, k]), v, c0)
                c1 = fma(splat(a[rows + np.uint64(1), k]), v, c1)
                c2 = fma(splat(a[rows + np.uint64(2), k]), v, c2)
                c3 = fma(splat(a[rows + np.uint64(3), k]), v, c3)
                c4 = fma(splat(a[rows + np.uint64(4), k]), v, c4)
                c5 = fma(splat(a[rows + np.uint64(5), k]), v, c5)
                c6 = fma(splat(a[rows + np.uint64(6), k]), v, c6)
                c7 = fma(splat(a[rows + np.uint64(7), k]), v, c7)
            store(out, i, j, c0)
            store(out, i + 1, j, c1)
            store(out, i + 2, j, c2)
            store(out, i + 3, j, c3)
            store(out, i + 4, j, c4)
            store(out, i + 5, j, c5)
            store(out, i + 6, j, c6)
            store(out, i + 7, j, c7)


@finite_helper
def invert(a: np.ndarray, scratch: np.ndarray) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan steps on four rows at a time.

    `scratch` has eight rows of the matrix's width.
    """
    size, zero = len(a), splat(0.0)
    for first in range(0, size, 4):
        # Rows 0-3 become the pivot rows. Rows 4-7 keep the pivot columns, which by symmetry are
        # the rows too, with the sign changed where a pivot has been taken already.
        for r in range(4):
            for j in range(size):
                scratch[r, j] = a[first + r, j]
            for j in range(size):
                scratch[4 + r, j] = scratch[r, j] if j < first else -scratch[r, j]
        for r in range(4):
            pivot = np.float32(1) / scratch[r, first + r]
            scratch[r, first + r] = 1
            for j in range(0, size, LANES):
                store(scratch, r, j, fma(splat(pivot), load(scratch, r, j), zero))
            for other in range(4):
                if other != r:
                    factor = splat(-scratch[other, first + r])
                    scratch[other, first + r] = 0
                    for j in range(0, size, LANES):
                        store(
                            scratch,
                            other,
                            j,
                            fma(factor, load(scratch, r, j), load(scratch, other, j)),
                        )
        for i in range(size):
            for r in range(4):
                a[i, np.uint64(first + r)] = 0
        for j in range(0, size, LANES):
            p0, p1 = load(scratch, 0, j), load(scratch, 1, j)
            p2, p3 = load(scratch, 2, j), load(scratch, 3, j)
            for i in range(size):
                row = fma(splat(scratch[5, i]), p1, fma(splat(scratch[4, i]), p0, load(a, i, j)))
                store(a, i, j, fma(splat(scratch[7, i]), p3, fma(splat(scratch[6, i]), p2, row)))
            for r in range(4):
                store(a, first + r, j, load(scratch, r, j))
