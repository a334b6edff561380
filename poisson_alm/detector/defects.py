"""Hot pixels, and offsets that a line of pixels shares. All values are in photons, or NaN."""

import numpy as np
import scipy

_HOT = 6.0  # standard deviations above the surroundings
_SPILL = 0.15  # of a pixel's excess: optics put more than this into its neighbours
_RING = np.delete(np.argwhere(np.ones((5, 5))) - 2, 12, axis=0).T
_FEWEST_LINES = 32


def hot_pixels(
    photons: np.ndarray, variance: np.ndarray | float, proven: bool = False
) -> np.ndarray:
    """The flat places of pixels far above their surroundings, and too sharp for optics.

    A cosmic ray's track is sharp across. `variance` is the read noise's. A pixel is taken as sharp
    if the noise leaves that open, or if `proven`, only if it leaves no doubt in either direction.
    """
    if min(photons.shape) < 5:
        return np.empty(0, np.int64)
    padded, read = np.pad(photons, 2, "reflect"), np.broadcast_to(variance, photons.shape)
    across, down = (
        np.fmax(padded[2:-2, 1:-3], padded[2:-2, 3:-1]),
        np.fmax(padded[1:-3, 2:-2], padded[3:-1, 2:-2]),
    )
    beside = (np.fmax if proven else np.fmin)(across, down)
    y, x = np.nonzero((photons - beside).clip(0) ** 2 > 9 * (beside.clip(0) + read + 0.3))
    value, beside, read = photons[y, x], beside[y, x], read[y, x]
    ring = padded[y[:, None] + 2 + _RING[0], x[:, None] + 2 + _RING[1]]
    ring = np.sort(np.where(np.isnan(ring), beside[:, None], ring), axis=1)[:, 2:-4]  # no track
    level = ring.mean(axis=1)
    noise = level.clip(0) + read + 0.2
    spread = np.maximum(noise, 2 * ring.var(axis=1))  # the trimmed ring shows half the variance
    raised = (value - level).clip(0) + spread
    significance = np.sqrt(2 * (raised * np.log(raised / spread) - raised + spread).clip(0))
    allowance = (-1 if proven else 2) * np.sqrt(noise)
    sharp = beside - level < _SPILL * (value - level) / (3 if proven else 1) + allowance
    return (y * photons.shape[1] + x)[sharp & (significance > _HOT)]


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


def _thirds(photons: np.ndarray, variance: np.ndarray | float) -> tuple[float, float]:
    """The variance of the rows' offsets, and its share of the profiles' power at high frequencies.

    It is what the left and the right third agree on at most frequencies, as no grating does.
    """
    read, width = np.broadcast_to(variance, photons.shape), photons.shape[1] // 3
    left, right = (
        _profile(photons[:, part], read[:, part])[len(photons) // 3 :]
        for part in (slice(width), slice(-width, None))
    )
    together, apart = (np.median((left + sign * right) ** 2) / 0.455 / 4 for sign in (1, -1))
    return together - apart, (together - apart) / max(together + apart, 1e-300)


def seems_striped(photons: np.ndarray, variance: np.ndarray | float) -> bool:
    """Whether the rows have offsets that are large enough to show in a result."""
    if min(photons.shape) < 2 * _FEWEST_LINES or not np.isfinite(photons).any():
        return False
    offsets, share = _thirds(photons, variance)
    noise = float(np.nanmedian(photons.clip(0) + variance))
    return bool(
        share > 0.3 + 3.5 / len(photons) ** 0.5
        and 0.02 * noise < offsets < 4 * np.nanmean(variance)
    )


def row_offsets(photons: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """(H, 1), by a Wiener filter: the offsets are white, and the scene's spectrum falls."""
    if len(photons) < _FEWEST_LINES // 2 or photons.shape[1] < 3:
        return np.zeros((len(photons), 1))
    spectrum = _profile(photons, variance)
    white = float(np.mean(spectrum[len(spectrum) // 2 :] ** 2))
    offsets = np.clip(_thirds(photons, variance)[0], 0.5 * white, white)
    spectrum[0] = 0
    power = scipy.ndimage.uniform_filter1d(spectrum**2, 7, mode="mirror")
    kept = offsets / np.maximum(power - white, white + 1e-300)
    return scipy.fft.idct(spectrum * kept, norm="ortho")[:, None]
