"""What a preview shows of a file: one plane, and a cut along the linked axis."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..detector import Reading
from ..detector.arrays import Index
from ..io import Header
from ..io.source import AXIS_NAMES
from ..measuring.rows import Row

_LONGEST_CUT = 600  # planes; of a longer stack it takes every n-th


@dataclass
class Preview:
    """Sees an image's planes go by. It keeps the first, or the middle of the first linked stack."""

    header: Header
    axis: int | None
    plane: Any = None  # its index, values and result
    rows: list[np.ndarray] = field(default_factory=list)

    def see(self, index: Index, values: np.ndarray, result: Tensor) -> None:
        self.plane = self.plane or (index, values, result)
        if self.axis is None or any(at for axis, at in enumerate(index) if axis != self.axis):
            return
        place, length = index[self.axis], self.header.planes_shape[self.axis]
        if place == length // 2:
            self.plane = (index, values, result)
        if place % self._stride == 0:
            middle = len(values) // 2
            self.rows.append(np.stack([values[middle], result[middle].numpy()]))

    @property
    def _stride(self) -> int:
        return -(-self.header.planes_shape[self.axis or 0] // _LONGEST_CUT)

    def draw(self, path: Path, reading: Reading, features: list[Row] | None) -> None:
        """`reading` is that of `plane`, and its `features` are ringed."""
        from . import figures  # Matplotlib is slow to import
        from .rings import ring

        _, values, result = self.plane
        observation, storage = reading.observation, reading.storage
        expected = observation.expected(storage.load(result))
        read = observation.read_variance
        variance = expected if read is None else expected + read
        residual = (observation.counts - expected) / variance.clamp(min=1e-12).sqrt()
        image, shown = result.numpy(), storage.store(expected).numpy()
        figure = figures.preview(
            values, image, residual.numpy(), shown, reading.camera["offset"], self.header.origin
        )
        if features is not None:
            ring(figure.axes[1], features)
            figure.axes[1].set_title(f"result; proven features: {len(features):,}")
        if self.axis is not None and self.rows:
            name = AXIS_NAMES[self.header.plane_axes[self.axis]].replace("unnamed", "plane")
            cuts = np.stack(self.rows, axis=1)
            figures.add_cuts(figure, cuts, f"row {len(values) // 2}", name, self._stride)
        figures.save(figure, path)
