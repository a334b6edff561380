"""Slow, plain statements of the model. They share no code with the package."""

from itertools import product

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import brentq
from scipy.special import kl_div


def scene(shape=(24, 24), peak=30.0):
    y, x = np.mgrid[: shape[0], : shape[1]] / max(shape)
    return peak * (0.1 + 0.3 * x + 0.6 * (np.hypot(y - 0.4, x - 0.45) < 0.25))


def draw(truth, seed=0):
    return np.random.default_rng(seed).poisson(truth)


def masks(shape, sides, kind="square"):
    pairs = [(s, s) for s in sides] if kind in ("square", "disc") else product(sides, repeat=2)
    for height, width in pairs:
        if height <= shape[0] and width <= shape[1]:
            y, x = np.mgrid[:height, :width] + 0.5
            distance = (2 * y / height - 1) ** 2 + (2 * x / width - 1) ** 2
            yield (distance <= 1 + 1e-12) | (kind in ("square", "rectangle"))


def sums(image, mask):
    image = np.asarray(image, dtype=float)
    if mask.all():
        rows = sliding_window_view(image, mask.shape[0], axis=0).sum(-1)
        return sliding_window_view(rows, mask.shape[1], axis=1).sum(-1)
    return (sliding_window_view(image, mask.shape) * mask).sum((-2, -1))


def threshold(quantile, pixels, mask):
    return quantile + np.sqrt(2 * (np.log(pixels / mask.sum()) + 1))


def violations(counts, expected, quantile, sides=range(1, 65), kind="square", pixels=None):
    failed = 0
    for mask in masks(counts.shape, sides, kind):
        limit = threshold(quantile, pixels or counts.size, mask) ** 2 * (1 + 1e-10)
        z, m = sums(counts, mask), sums(expected, mask)
        with np.errstate(all="ignore"):  # log1p keeps the digits that kl_div loses at high counts
            near = z * ((m - z) / z - np.log1p((m - z) / z))
            eta = np.where(np.abs(m - z) < z / 2, near, kl_div(z, m))
        failed += int((~(2 * eta <= limit)).sum())
    return failed


def bounds(z, radius):
    if z == 0:
        return 0.0, radius

    def excess(t):
        return z * (np.expm1(t) - t) - radius

    return z * np.exp(brentq(excess, -2 - radius / z, 0)), z * np.exp(brentq(excess, 0, 40))


def linear_constraints(counts, quantile, sides, kind="square"):
    """(A, lo, hi) with lo <= A @ expected.ravel() <= hi."""
    index = np.arange(counts.size).reshape(counts.shape)
    blocks, limits = [], []
    for mask in masks(counts.shape, sides, kind):
        columns = sliding_window_view(index, mask.shape)[..., mask].reshape(-1, mask.sum())
        rows = np.repeat(np.arange(len(columns)), mask.sum())
        size = (len(columns), counts.size)
        blocks.append(scipy.sparse.csr_array((np.ones(rows.size), (rows, columns.ravel())), size))
        radius = threshold(quantile, counts.size, mask) ** 2 / 2
        values, inverse = np.unique(blocks[-1] @ counts.ravel(), return_inverse=True)
        limits.append(np.array([bounds(z, radius) for z in values])[inverse])
    return scipy.sparse.vstack(blocks), *np.concatenate(limits).T


def _bisect(rising, low, high):
    for _ in range(70):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def cramer(y, m, v):
    """sup over t of t y - m (e^t - 1) - v t^2 / 2, for v > 0. Below m = 0, the Gaussian's alone."""
    mean, far = np.maximum(m, 0), np.abs(y - m) / v + 1
    t = _bisect(lambda t: mean * np.expm1(t) + v * t - (y - m), -far, np.minimum(far, 600))
    value = t * (y - m) - mean * (np.expm1(t) - t) - v * t * t / 2
    return np.where(m > 0, value, (y - m) ** 2 / (2 * v))


def noisy_violations(counts, expected, variance, quantile, sides, kind="square"):
    """`violations` with read noise, which only missing pixels lack."""
    failed = 0
    for mask in masks(counts.shape, sides, kind):
        limit = threshold(quantile, counts.size, mask) ** 2 * (1 + 1e-9)
        y, m, v = (sums(plane, mask) for plane in (counts, expected, variance))
        failed += int((2 * cramer(y[v > 0], m[v > 0], v[v > 0]) > limit).sum())
    return failed


def noisy_constraints(counts, variance, quantile, sides, kind="square"):
    """`linear_constraints` with read noise."""
    matrix = linear_constraints(np.zeros(counts.shape), quantile, sides, kind)[0].tocsr()
    matrix = matrix[matrix @ variance.ravel() > 0]
    y, v, pixels = matrix @ counts.ravel(), matrix @ variance.ravel(), matrix.sum(axis=1)
    radius = (quantile + np.sqrt(2 * (np.log(counts.size / pixels) + 1))) ** 2 / 2
    far = 4 * radius + 4 * np.sqrt(radius * (np.abs(y) + v))
    low = _bisect(lambda m: radius - cramer(y, m, v), y - far, y)
    return matrix, low, _bisect(lambda m: cramer(y, m, v) - radius, y, y + far)


def sobolev_root(shape, theta):
    """R with |R u|^2 the Sobolev objective of a flattened image."""
    k = [2 * np.pi * np.fft.fftfreq(n, 1 / n) for n in shape]
    weights = (1 + k[0][:, None] ** 2 + k[1] ** 2) ** (theta / 2)
    basis = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.fft.ifft2(weights * np.fft.fft2(basis)).real.reshape(len(basis), -1)


def haar_matrix(side):
    """The 2-D Haar basis of a square whose side is a power of two."""
    rows = [np.ones((side, side)) / side]
    size = side
    while size > 1:
        step = np.repeat([1.0, -1.0], size // 2)
        flat = np.ones(size)
        for top, left in product(range(0, side, size), repeat=2):
            for down, across in ((step, flat), (flat, step), (step, step)):
                rows.append(np.zeros((side, side)))
                rows[-1][top : top + size, left : left + size] = np.outer(down, across) / size
        size //= 2
    return np.array(rows).reshape(side * side, -1)


def psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
