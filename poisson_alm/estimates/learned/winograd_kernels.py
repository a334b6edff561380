"""The kernel of `winograd`. Each matrix has a row for each pixel and a column for each channel."""

import numpy as np

from ..._kernels import finite_helper, lean_finite_kernel
from ..simd import LANES, fma, load, splat, store

GROUP = 24  # tiles that are transformed together, and stay in the cache
_ONE, _TWO, _FOUR, _FIVE, _EIGHT = (np.float32(n) for n in (1, 2, 4, 5, 8))
_SCRATCH = 36 * GROUP  # the first of the rows of `room` that hold one tile between its steps


@finite_helper
def _to_points(room: np.ndarray, row: int, to: int, step: int, at: int) -> None:
    """Transform six rows, 6 apart, into six that are `step` apart."""
    a, b, c = load(room, row, at), load(room, row + 6, at), load(room, row + 12, at)
    d, e, f = load(room, row + 18, at), load(room, row + 24, at), load(room, row + 30, at)
    four, five, less = splat(_FOUR), splat(-_FIVE), splat(-_ONE)
    even, odd = fma(splat(-_FOUR), c, e), fma(splat(-_FOUR), b, d)
    far_even, far_odd = fma(less, c, e), fma(less, b, d)
    store(room, to, at, fma(four, a, fma(five, c, e)))
    store(room, to + step, at, fma(splat(_ONE), odd, even))
    store(room, to + 2 * step, at, fma(less, odd, even))
    store(room, to + 3 * step, at, fma(splat(_TWO), far_odd, far_even))
    store(room, to + 4 * step, at, fma(splat(-_TWO), far_odd, far_even))
    store(room, to + 5 * step, at, fma(four, b, fma(five, d, f)))


@finite_helper
def _from_points(room: np.ndarray, row: int, step: int, to: int, at: int) -> None:
    """Transform six rows that are `step` apart back into four in a row."""
    b, c = load(room, row + step, at), load(room, row + 2 * step, at)
    d, e = load(room, row + 3 * step, at), load(room, row + 4 * step, at)
    one, less = splat(_ONE), splat(-_ONE)
    even, odd, far_even, far_odd = fma(one, b, c), fma(less, c, b), fma(one, d, e), fma(less, e, d)
    store(room, to, at, fma(one, fma(one, even, far_even), load(room, row, at)))
    store(room, to + 1, at, fma(splat(_TWO), far_odd, odd))
    store(room, to + 2, at, fma(splat(_FOUR), far_even, even))
    last = fma(splat(_EIGHT), far_odd, odd)
    store(room, to + 3, at, fma(one, last, load(room, row + 5 * step, at)))


@finite_helper
def _multiply(room: np.ndarray, row: int, kernels: np.ndarray, first: int, n: int, to: int) -> None:
    """Six rows' first n columns, times n rows of the kernels. The sums fill 12 AVX registers."""
    a = b = c = d = e = f = splat(np.float32(0))
    rows = np.uint64(row)
    for k in range(np.uint64(n)):
        weights = load(kernels, np.uint64(first) + k, 0)
        a = fma(splat(room[rows, k]), weights, a)
        b = fma(splat(room[rows + np.uint64(1), k]), weights, b)
        c = fma(splat(room[rows + np.uint64(2), k]), weights, c)
        d = fma(splat(room[rows + np.uint64(3), k]), weights, d)
        e = fma(splat(room[rows + np.uint64(4), k]), weights, e)
        f = fma(splat(room[rows + np.uint64(5), k]), weights, f)
    store(room, row, to, a)
    store(room, row + 1, to, b)
    store(room, row + 2, to, c)
    store(room, row + 3, to, d)
    store(room, row + 4, to, e)
    store(room, row + 5, to, f)


@finite_helper
def _pixels(tile: int, height: int, width: int, found: np.ndarray) -> None:
    """The rows of a tile's 6 x 6 inputs, and -1 outside the image."""
    across, down = (width + 3) // 4, (height + 3) // 4
    image, top, left = tile // (across * down), tile // across % down * 4, tile % across * 4
    for i in range(6):
        for j in range(6):
            y, x = top + i - 1, left + j - 1
            inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
            found[6 * i + j] = (image * height + y) * width + x if inside else -1


@lean_finite_kernel
def convolve(
    source: np.ndarray,
    kernels: np.ndarray,
    bias: np.ndarray,
    target: np.ndarray,
    size: tuple[int, int, int],
    span: tuple[int, int],
    room: np.ndarray,
    pixels: np.ndarray,
) -> None:
    """The tiles in `span`, for images of `size`: their height, width and input channels.

    A row of `room` holds one of the 36 points of one tile: its inputs, and then its outputs.
    """
    (height, width, inputs), wide, outputs = size, source.shape[1], target.shape[1]
    halfway, done = _SCRATCH + 36, _SCRATCH + 72
    for first in range(span[0], span[1], GROUP):
        count = min(GROUP, span[1] - first)
        for tile in range(count):
            _pixels(first + tile, height, width, pixels)
            for at in range(0, wide, LANES):
                for k in range(36):
                    value = load(source, pixels[k], at) if pixels[k] >= 0 else splat(np.float32(0))
                    store(room, _SCRATCH + k, at, value)
                for j in range(6):
                    _to_points(room, _SCRATCH + j, halfway + 6 * j, 1, at)
                for i in range(6):
                    _to_points(room, halfway + i, 6 * i * GROUP + tile, GROUP, at)
        for point in range(36):
            for at in range(0, outputs, LANES):
                start = (point * outputs + at) // LANES * inputs
                for tile in range(0, count, 6):
                    _multiply(room, point * GROUP + tile, kernels, start, inputs, wide + at)
        for tile in range(count):
            _pixels(first + tile, height, width, pixels)
            for at in range(0, outputs, LANES):
                for i in range(6):
                    row = 6 * i * GROUP + tile
                    _from_points(room, row, GROUP, halfway + 4 * i, wide + at)
                for j in range(4):
                    _from_points(room, halfway + j, 4, done, wide + at)
                    for i in range(4):
                        pixel = pixels[6 * i + j + 7]
                        if pixel >= 0:
                            value = load(room, done + i, wide + at)
                            store(target, pixel, at, fma(splat(_ONE), value, load(bias, 0, at)))
