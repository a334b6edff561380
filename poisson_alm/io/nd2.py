"""Nikon's ND2, through nd2. Each stage position is an image. It is read only."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..config import InputConfig, LimitsConfig
from .optics import in_sample, optics, with_optics
from .source import Frames, Header, Metadata, Part, Source
from .units import pixel_steps


def _times(file: Any, position: int) -> list[float]:
    """Of each time's first frame, by its stamp."""
    with suppress(Exception), warnings.catch_warnings(action="error"):  # it warns if it has none
        numbers = [
            n
            for n, at in enumerate(file.loop_indices)
            if at.get("P", 0) == position and not at.get("Z")
        ]
        return [file.frame_metadata(n).channels[0].time.relativeTimeMs / 1000 for n in numbers]
    return []


def _described(file: Any, position: int) -> Metadata:
    """The library raises errors of any type for odd metadata, which must not cost the pixels."""
    sizes, channels, lenses, colours = {}, [], [], []
    with suppress(Exception):
        lenses = [_optics(one.channel, one.microscope) for one in file.metadata.channels]
    with suppress(Exception):
        channels = [channel.channel.name for channel in file.metadata.channels]
        volume = file.metadata.channels[0].volume
        for axis, size, known in zip(
            "XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True
        ):
            sizes[axis] = size if known else None, "um"
    with suppress(Exception):
        for loop in file.experiment:
            if loop.type in ("TimeLoop", "NETimeLoop"):  # one step, unless it has several phases
                [phase] = getattr(loop.parameters, "periods", [loop.parameters])
                sizes["T"] = phase.periodDiff.avg or phase.periodMs, "ms"
    with suppress(Exception):
        colours = [channel.channel.color.as_hex()[1:].upper() for channel in file.metadata.channels]
    times = _times(file, position)
    if (
        len(times) > 1
        and "T" not in pixel_steps(sizes)
        and np.ptp(np.diff(times)) < 0.2 * np.mean(np.diff(times))
    ):
        sizes["T"] = np.mean(np.diff(times)), "s"
    named: Metadata = {
        "colours": colours,
        "times": times,
        "pixel_sizes": pixel_steps(sizes),
        "channels": channels if any(channels) else [],
    }
    if any(lens.get("microscope") == "widefield" for lens in lenses):
        named["detector"] = "camera"
    return named | with_optics(lenses)


def _optics(channel: Any, microscope: Any) -> dict[str, Any]:
    return optics(
        microscope.modalityFlags,
        na=microscope.objectiveNumericalAperture,
        immersion=microscope.immersionRefractiveIndex,
        wavelength=channel.emissionLambdaNm,
        excitation=channel.excitationLambdaNm,
        pinhole_um=in_sample(microscope.pinholeDiameterUm, microscope.objectiveMagnification),
    )


def _position_names(file: Any) -> list[str]:
    names = [""] * file.sizes.get("P", 1)
    with suppress(Exception):
        [loop] = (loop for loop in file.experiment if loop.type == "XYPosLoop")
        names = [loop.parameters.points[number].name for number in range(len(names))]
    return [name or f"position {number}" for number, name in enumerate(names)]


def _open(file: Any, position: int, name: str) -> Source:
    """The file's own frames hold all channels, and are numbered along its loops."""
    loops = {axis: length for axis, length in file.sizes.items() if axis not in "CYXS"}
    sizes = {axis: length for axis, length in file.sizes.items() if axis not in "PYXS"}
    sizes |= {"Y": file.attributes.heightPx, "X": file.attributes.widthPx}
    sizes |= {"S": file.sizes["S"]} if "S" in file.sizes else {}
    metadata: Metadata = {**_described(file, position), "name": name}
    header = Header(tuple(sizes.values()), "".join(sizes).replace("U", "Q"), metadata, file.dtype)
    # The library gives zeros for the frames that a stopped acquisition never took.
    taken, planned = file.attributes.sequenceCount, math.prod(loops.values())
    if taken < planned:
        header = header.with_notes(
            f"its acquisition stopped after {taken:,} of {planned:,} frames: the rest are missing"
        )

    def frame(number: int) -> np.ndarray:
        at = dict(zip(sizes, header.frame_index(number), strict=False), P=position)
        own = np.ravel_multi_index([at[axis] for axis in loops], [*loops.values()]) if loops else 0
        if own >= taken:
            return np.full(header.frame_shape, np.nan, np.float32)
        # A copy, since the library's view of the file ends with it.
        return np.array(file.read_frame(own).reshape(-1, *header.frame_shape)[at.get("C", 0)])

    return Source(header, Frames(header, frame))


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with path.open("rb") as raw, nd2.ND2File(raw) as file:
        with warnings.catch_warnings(action="ignore"):
            names = _position_names(file)
        yield [Part(partial(_open, file, at, name), (name,)) for at, name in enumerate(names)]
