"""The pixels that no chip saw, from where the events are, if no exposure map says."""

import numpy as np
from scipy import ndimage

_EXPECTED = 25.0  # events; a square that should hold so many is not empty by chance
_BLOCK = 16


def unseen(counts: np.ndarray) -> np.ndarray:
    """The union of the empty squares that are too large for the sky's usual density.

    That is the density of the dimmer half of the lit blocks, so that sources do not raise it.
    """
    means = ndimage.uniform_filter(counts.astype(np.float32), _BLOCK)[::4, ::4]
    lit = means > 0.5 / _BLOCK**2
    if not lit.any():
        return np.zeros(counts.shape, bool)
    density = np.quantile(means[lit], 0.3)
    if density * _BLOCK**2 < 4:  # so sparse that many blocks are empty by chance
        density = np.minimum(means, 4 / _BLOCK**2).mean()
    side = 2 * int(np.sqrt(_EXPECTED / density) / 2) + 3
    centres = ~ndimage.maximum_filter(counts > 0, side, mode="constant", cval=True)
    return np.asarray(ndimage.maximum_filter(centres, side))
