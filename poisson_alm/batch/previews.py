"""What a preview shows of a file: one plane, and a cut along the linked axis."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..detector.arrays import Index
from ..io import Header
from ..io.source import AXIS_NAMES
from ..measuring.api import Meter
from ..solving import Job, Result

_LONGEST_CUT = 600  # planes; of a longer stack it takes every n-th


@dataclass
class Preview:
    """Sees an image's planes go by. It keeps the first, or the middle of the first linked stack."""

    job: Job
    header: Header
    axis: int | None
    plane: tuple[Index, np.ndarray, Result] | None = None
    rows: list[np.ndarray] = field(default_factory=list)

    def see(self, index: Index, values: np.ndarray, result: Result) -> None:
        self.plane = self.plane or (index, values, result)
        if self.axis is None or any(at for axis, at in enumerate(index) if axis != self.axis):
            return
        place, length = index[self.axis], self.header.planes_shape[self.axis]
        if place == length // 2:
            self.plane = (index, values, result)
        if place % self._stride == 0:
            middle = len(values) // 2
            self.rows.append(np.stack([values[middle], result.image[middle].numpy()]))

    @property
    def _stride(self) -> int:
        return -(-self.header.planes_shape[self.axis or 0] // _LONGEST_CUT)

    def draw(self, path: Path, rings: bool, planes: int) -> None:
        """`rings` marks what `measure` lists for this plane, in a file of so many `planes`."""
        from .. import figures
        from ..measuring.rings import ring

        assert self.plane
        index, values, result = self.plane
        reading = self.job.detector.read(index, values, self.job.dtype)
        observation, storage = reading.observation, reading.storage
        expected = observation.expected(storage.load(result.image))
        read = observation.read_variance
        variance = expected if read is None else expected + read
        residual = (observation.counts - expected) / variance.clamp(min=1e-12).sqrt()
        image, shown = result.image.numpy(), storage.store(expected).numpy()
        figure = figures.preview(
            values, image, residual.numpy(), shown, result.offset, self.header.origin
        )
        if rings:
            features = Meter(self.job.config, self.job.detector, planes).rows(index, values)
            ring(figure.axes[1], features)
            figure.axes[1].set_title(f"result; proven features: {len(features):,}")
        if self.axis is not None and self.rows:
            name = AXIS_NAMES[self.header.plane_axes[self.axis]].replace("unnamed", "plane")
            cuts = np.stack(self.rows, axis=1)
            figures.add_cuts(figure, cuts, f"row {len(values) // 2}", name, self._stride)
        figures.save(figure, path)
