"""The flux in each label of a label image."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri

from ..detector.arrays import Array, Index, numeric
from ..errors import InputError
from ..multiscale import Observation
from ..multiscale.divergence import bound
from .exact import exact_interval
from .rows import Row
from .sums import Sums, planes_of


class LabelPlane:
    """One plane of labels, where 0 is no label. A label's pixels need not touch."""

    def __init__(self, labels: Array):
        labels = numeric(labels, "the labels")
        values = np.ma.filled(labels if isinstance(labels, np.ndarray) else labels.cpu().numpy(), 0)
        self.places = np.flatnonzero((values != 0) & (values == values))  # NaN is no label either
        self.labels, self.owner = np.unique(values.take(self.places), return_inverse=True)
        bad = (self.labels < 0) | ~np.isfinite(self.labels) | (self.labels != self.labels.round())
        if bad.any():
            raise InputError(
                f"the labels must be whole numbers from 1, and 0 for none: found "
                f"{self.labels[bad][0]:g}"
            )
        self.shape = values.shape
        self.area = self._summed()
        self.y, self.x = (
            self._summed(along) / self.area for along in np.divmod(self.places, values.shape[1])
        )

    def __len__(self) -> int:
        return len(self.labels)

    def image(self) -> np.ndarray:
        """With the labels numbered from 1, in order."""
        image = np.zeros(self.shape, np.int64)
        image.flat[self.places] = self.owner + 1
        return image

    def at(self, y: float, x: float) -> int:
        """The label of the nearest pixel, or 0."""
        place = np.ravel_multi_index((round(y), round(x)), self.shape, mode="clip")
        found = np.searchsorted(self.places, place)
        inside = found < len(self.places) and self.places[found] == place
        return int(self.labels[self.owner[found]]) if inside else 0

    def _summed(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.owner, values, len(self)).astype(np.float64)

    def rows(
        self, observation: Observation, plane: Index, alpha: float, clipped: torch.Tensor | None
    ) -> list[Row]:
        """`alpha` is for each interval, which is open above if the label has `clipped` pixels.

        A label with no pixel present has no figures but NaN.
        """
        inside = [
            None if values is None else values.cpu().numpy().take(self.places)
            for values in planes_of(observation)
        ]
        sums = Sums(
            *(np.zeros(len(self)) if part is None else self._summed(part) for part in inside)
        )
        pixels = self.area if inside[1] is None else self._summed(inside[1] > 0)
        net = sums.counts - sums.background
        if skew := observation.skew:  # the likelihood-ratio interval, widened by half a photon
            counts, variance = torch.from_numpy(sums.counts), torch.from_numpy(sums.variance)
            radius, half = ndtri(alpha / 2) ** 2 / 2, (1 - skew) / 2
            ends = [
                bound(counts + sign * half, radius, sign > 0, variance + 1e-9, skew).numpy()
                for sign in (-1, 1)
            ]
        else:
            ends = list(exact_interval(sums.counts, sums.variance, alpha))
        significance = np.copysign(np.sqrt(2 * sums.against_background(skew)), net)
        error = np.sqrt(np.maximum(sums.counts, 0) + sums.variance)
        figures = np.array([net, *(end - sums.background for end in ends), error, significance])
        figures[:4] *= observation.excess_noise**2
        if clipped is not None:
            figures[2, self._summed(clipped.cpu().numpy().take(self.places)) > 0] = np.inf
        if inside[1] is not None:
            figures[:4] *= pixels / np.where(pixels > 0, sums.exposure, 1)
            figures[:, pixels == 0] = np.nan
        columns = [
            self.y,
            self.x,
            np.sqrt(self.area),
            *figures[[0, 1, 2, 4]],
            pixels.astype(np.int64),
        ]
        rows = zip(self.labels.tolist(), *(column.tolist() for column in columns), strict=True)
        found = [Row(plane, int(label), *row) for label, *row in rows]
        errors = figures[3].tolist()
        return [replace(row, total_error=error) for row, error in zip(found, errors, strict=True)]
