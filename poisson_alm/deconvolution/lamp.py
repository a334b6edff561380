"""The brightness of each plane of a z-stack, as a lamp or a shutter lets it flicker."""

import numpy as np

_ORDER = 3  # of the differences along the depth, in which a blurred scene is small
_FEWEST_PLANES = _ORDER + 3


def flicker(photons: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A factor for each plane, from the (planes, blocks) sums of the light and of its variance.

    Flicker is common to all blocks and white along the depth, and the scene is neither. This is the
    generalised least-squares estimate, in which each block is weighed by its own roughness.
    """
    lit = (photons > 3 * np.sqrt(variances) + 1).all(axis=0)
    if len(photons) < _FEWEST_PLANES or not lit.any():
        return np.ones(len(photons))
    logs, noise = np.log(photons[:, lit]), variances[:, lit] / photons[:, lit] ** 2
    differences = np.diff(np.eye(len(logs)), _ORDER, axis=0)
    rough, least = differences @ logs, differences**2 @ noise
    spread = np.mean(np.median(rough, axis=1) ** 2) / (differences[0] ** 2).sum() + 1e-12
    found = np.zeros(len(logs))
    for _ in range(6):
        left = (rough - (differences @ found)[:, None]) ** 2
        weights = 1 / (least + left.mean(axis=0) / 2 + left / 2)
        information = differences.T * weights.sum(axis=1) @ differences
        pull = differences.T @ (weights * rough).sum(axis=1)
        found = np.linalg.solve(information + np.eye(len(logs)) / spread, pull)
    return np.asarray(np.exp(found - found.mean()))
