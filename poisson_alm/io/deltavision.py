"""DeltaVision and Priism's format, through mrc. It is read only."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mrc
import numpy as np

from ..config import InputConfig, LimitsConfig
from .optics import colour_of, optics, with_optics
from .source import Frames, Header, Metadata, Part, only
from .units import pixel_steps


def _described(file: mrc.DVFile) -> Metadata:
    sizes = {axis: (size, "um") for axis, size in zip("XYZ", file.voxel_size, strict=True)}
    wavelengths = [getattr(file.hdr, f"wave{n + 1}") for n in range(file.sizes["C"])]
    metadata: Metadata = {"pixel_sizes": pixel_steps(sizes)}
    if all(wavelength > 0 for wavelength in wavelengths):
        metadata["channels"] = [f"{wavelength} nm" for wavelength in wavelengths]
        metadata["colours"] = [*map(colour_of, wavelengths)]
    return metadata | with_optics([optics(wavelength=wavelength) for wavelength in wavelengths])


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with mrc.DVFile(path) as file:
        sizes = {axis: file.sizes[axis] for axis in "TZCYX" if file.sizes[axis] > 1 or axis in "YX"}
        header = Header((*sizes.values(),), "".join(sizes), _described(file), file.dtype)

        def frame(number: int) -> np.ndarray:
            at = dict(zip(sizes, header.frame_index(number), strict=False))
            return np.array(file.data[*(at.get(axis, 0) for axis in file.axes[:-2])])

        yield only(header, Frames(header, frame))
