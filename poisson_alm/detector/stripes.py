"""Offsets that a line of pixels shares. All values are in photons, or NaN."""

import numpy as np
import scipy

_FEWEST_LINES = 32
_WIDEST = 3.5  # standard deviations of the offsets: a line that stands out more is the scene's


def _profile(photons: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The spectrum of the rows' levels, from the steps between rows where the scene is flat.

    Each step is a weighted mean. Dark pixels weigh most, and a scene's edges hardly at all.
    """
    steps, present = np.diff(photons, axis=0), np.isfinite(photons)
    seen = present[1:] & present[:-1]
    level = scipy.ndimage.uniform_filter(np.where(present, photons, 0), (2, 9)).clip(0)
    noise, steps = 2 * (level + variance + 0.05)[1:], np.where(seen, steps, 0)
    weights = seen / noise
    for _ in range(3):
        mean = (weights * steps).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
        texture = scipy.ndimage.uniform_filter1d((steps - mean[:, None]) * seen, 9, axis=1) ** 2
        weights = seen / (noise + 30 * (texture - 0.4 * noise).clip(0))
    return scipy.fft.dct(np.concatenate([[0], mean.cumsum()]), norm="ortho")


def _thirds(photons: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The variance of the rows' offsets, and its share of the profiles' fine detail, twice.

    It is what the left and the right third agree on: at most frequencies, as no grating does, and
    in most rows, as no few lines do.
    """
    read, width = np.broadcast_to(variance, photons.shape), photons.shape[1] // 3
    thirds = (slice(width), slice(-width, None))
    spectra = np.stack([_profile(photons[:, part], read[:, part]) for part in thirds])
    bends = np.diff(scipy.fft.idct(spectra, norm="ortho"), 2) / 6**0.5
    found = []
    for left, right in (spectra[:, len(photons) // 3 :], bends):
        together, apart = (np.median((left + sign * right) ** 2) / 0.455 / 4 for sign in (1, -1))
        found.append((together - apart, (together - apart) / max(together + apart, 1e-300)))
    return np.transpose(found)


def striping(photons: np.ndarray, variance: np.ndarray | float) -> float:
    """How plainly the rows have offsets that would show in a result, in standard errors."""
    if min(photons.shape) < _FEWEST_LINES or not np.isfinite(photons).any():
        return 0.0
    offsets, shares = _thirds(photons, variance)
    noise = float(np.nanmedian(photons.clip(0) + variance))
    is_white = 0.01 * noise < offsets.min() > offsets.max() / 4
    return float((shares.min() - 0.15) * len(photons) ** 0.5 / 1.7) if is_white else 0.0


def row_offsets(photons: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """(H, 1), by a Wiener filter: the offsets are white, and the scene's spectrum falls."""
    if len(photons) < _FEWEST_LINES // 2 or photons.shape[1] < 3:
        return np.zeros((len(photons), 1))
    spectrum = _profile(photons, variance)
    white = float(np.mean(spectrum[len(spectrum) // 2 :] ** 2))
    offsets = np.clip(_thirds(photons, variance)[0, 0], 0.5 * white, white)
    spectrum[0] = 0
    power = scipy.ndimage.uniform_filter1d(spectrum**2, 7, mode="mirror")
    kept = offsets / np.maximum(power - white, white + 1e-300)
    found = scipy.fft.idct(spectrum * kept, norm="ortho")[:, None]
    widest = _WIDEST * 1.4826 * np.median(np.abs(found))
    return np.asarray(found.clip(-widest, widest))
