"""CPU kernels of `filters`: each gathers a group, filters it and adds it to the picture.

Images carry one vector of padding on the right. `totals` gets the windowed, weighted patches,
and `weights` each patch's weight at its corner.
"""

import numpy as np

from ..._kernels import finite_helper, finite_kernel, lean_finite_kernel
from ..simd import LANES, aligned_zeros, fma, load, padded, splat, store
from .algebra import invert, multiply

# Added to the Gram matrix's diagonal, as a share of its trace, to keep float32 pivots positive.
RIDGE_FLOOR = 5e-7


@finite_helper
def _gather(image: np.ndarray, corners: np.ndarray, patch: int, out: np.ndarray) -> None:
    """Each row of a patch overwrites the excess of the one before; `out` has a spare row."""
    for i in range(len(out) - 1):
        top, left = corners[i, 0], corners[i, 1]
        for y in range(patch):
            store(out, i, y * patch, load(image, top + y, left))
        store(out, i, patch * patch, splat(0.0))


@finite_helper
def _scatter(
    patches: np.ndarray,
    each: np.ndarray,
    corners: np.ndarray,
    window: np.ndarray,
    totals: np.ndarray,
    weights: np.ndarray,
) -> None:
    patch = len(window)
    for i in range(len(each)):
        top, left, weight = corners[i, 0], corners[i, 1], splat(each[i])
        weights[top, left] += each[i]
        for y in range(patch):
            factor = fma(weight, load(window, y, 0), splat(0.0))
            added = fma(factor, load(patches, i, y * patch), load(totals, top + y, left))
            store(totals, top + y, left, added)


@finite_kernel
def collaborative(
    data: np.ndarray,
    pilot: np.ndarray,
    variance: np.ndarray,
    groups: np.ndarray,
    window: np.ndarray,
    totals: np.ndarray,
    weights: np.ndarray,
    haar: np.ndarray,
    cosine: np.ndarray,
    strength: float,
    hard: bool,
) -> None:
    size, patch = len(haar), len(window)
    pixels = patch * patch
    width = -(-pixels // LANES) * LANES
    forward, backward = aligned_zeros(pixels, width), aligned_zeros(pixels, width)
    for i in range(pixels):
        for j in range(pixels):
            forward[j, i] = backward[i, j] = cosine[i, j]
    haar_back = haar.T.copy()
    room, half = aligned_zeros(size + 1, width), aligned_zeros(size, width)
    spectrum, reference = aligned_zeros(size, width), aligned_zeros(size, width)
    patches, values, guess = room[:size], spectrum.reshape(-1), reference.reshape(-1)
    each = np.empty(size, np.float32)
    for corners in groups:
        noise = np.float32(0)
        for i in range(size):
            noise += variance[corners[i, 0], corners[i, 1]]
        noise /= np.float32(size)
        level, energy = np.float32(strength) * noise, np.float32(0)
        _gather(data, corners, patch, room)
        multiply(haar, patches, half)
        multiply(half, forward, spectrum)
        flux, values[0] = values[0], 0
        if hard:
            for i in range(len(values)):
                kept = np.float32(values[i] * values[i] > level)
                values[i] *= kept
                energy += kept
        else:
            _gather(pilot, corners, patch, room)
            multiply(haar, patches, half)
            multiply(half, forward, reference)
            guess[0] = 0
            for i in range(len(values)):
                kept = guess[i] * guess[i] / (guess[i] * guess[i] + level)
                values[i] *= kept
                energy += kept * kept
        values[0] = flux
        multiply(spectrum, backward, half)
        multiply(haar_back, half, patches)
        each[:] = 1 / (noise * (1 + energy))
        _scatter(room, each, corners, window, totals, weights)


@finite_helper
def _centre_and_transpose(patches: np.ndarray, transposed: np.ndarray) -> None:
    size = len(patches)
    for j in range(0, patches.shape[1], LANES):
        mean, share = splat(0.0), splat(1 / size)
        for i in range(size):
            mean = fma(share, load(patches, i, j), mean)
        for i in range(size):
            store(patches, i, j, fma(splat(-1.0), mean, load(patches, i, j)))
    for j in range(len(transposed)):
        for i in range(size):
            transposed[j, i] = patches[i, j]


@finite_helper
def _mixing_from_inverse(matrix: np.ndarray, rows: np.ndarray, each: np.ndarray) -> None:
    """In place. `rows` holds the variances, D, and room for the inverse's sums and the identity."""
    size, one = len(matrix), splat(1.0)
    for j in range(0, size, LANES):
        sums = splat(0.0)
        for i in range(size):
            sums = fma(one, load(matrix, i, j), sums)
        store(rows, 2, j, sums)
    total = np.float32(0)
    for i in range(size):
        total += rows[2, i]
    for i in range(size):
        pull, shift, energy = (
            splat(-rows[1, i]),
            splat(rows[1, i] * (rows[2, i] / total)),
            splat(0.0),
        )
        for j in range(0, size, LANES):
            identity = load(rows, 3, size + j - i)
            mixed = fma(pull, load(matrix, i, j), fma(shift, load(rows, 2, j), identity))
            store(matrix, i, j, mixed)
            energy = fma(fma(mixed, mixed, splat(0.0)), load(rows, 0, j), energy)
        store(rows, 4, 0, energy)
        remaining = np.float32(0)
        for lane in range(LANES):
            remaining += rows[4, lane]
        each[i] = 1 / remaining


def ridge(
    data: np.ndarray,
    pilot: np.ndarray,
    variance: np.ndarray,
    groups: np.ndarray,
    window: np.ndarray,
    totals: np.ndarray,
    weights: np.ndarray,
    size: int,
    strength: float,
    loading: float,
) -> None:
    pixels = len(window) ** 2
    room, result = (aligned_zeros(size + 1, padded(pixels)) for _ in range(2))
    shapes = ((pixels, size), (size, size), (8, size), (5, 2 * size))
    matrices = (room, room[:size], result, result[:size], *(aligned_zeros(*s) for s in shapes))
    planes, each = (data, pilot, variance, totals, weights), np.empty(size, np.float32)
    _ridge(planes, groups, window, matrices, each, strength, loading)


@lean_finite_kernel
def _ridge(
    planes: tuple[np.ndarray, ...],
    groups: np.ndarray,
    window: np.ndarray,
    matrices: tuple[np.ndarray, ...],
    each: np.ndarray,
    strength: float,
    loading: float,
) -> None:
    data, pilot, variance, totals, weights = planes
    room, patches, result, mixed, transposed, matrix, scratch, rows = matrices
    patch, size, pixels = len(window), len(each), len(transposed)
    rows[3, size] = 1
    for number in range(len(groups)):
        corners = groups[number]
        _gather(pilot, corners, patch, room)
        _centre_and_transpose(patches, transposed)
        multiply(patches, transposed, matrix)
        trace = np.float32(0)
        for i in range(size):
            trace += matrix[i, i]
        for i in range(size):
            rows[0, i] = variance[corners[i, 0], corners[i, 1]]
            rows[1, i] = strength * pixels * rows[0, i]
            matrix[i, i] += loading * rows[1, i] + RIDGE_FLOOR * trace
        invert(matrix, scratch)
        _mixing_from_inverse(matrix, rows, each)
        _gather(data, corners, patch, room)
        multiply(matrix, patches, mixed)
        _scatter(result, each, corners, window, totals, weights)
