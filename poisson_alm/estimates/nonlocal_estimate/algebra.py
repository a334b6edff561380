"""Small dense algebra in vectors. Rows are padded to whole vectors."""

import numpy as np

from ..._kernels import finite_helper
from ..simd import LANES, fma, load, splat, store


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
