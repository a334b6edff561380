"""DICOM, through pydicom. It is read only, and nothing about the patient or the study is kept."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from ..config import InputConfig, LimitsConfig
from .source import Frames, Header, Metadata, Part, check_size, only
from .units import pixel_steps

# pydicom needs plug-ins for these, and the image codecs that we have anyway decode them.
_DECODERS: dict[str, Callable[[bytes], np.ndarray]] = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode),
}
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
# The axes of a nuclear medicine image, by the vectors that place each frame.
_VECTORS = {
    "EnergyWindowVector": "C",
    "DetectorVector": "R",
    "TimeSliceVector": "T",
    "TimeSlotVector": "T",
    "SliceVector": "Z",
    "AngularViewVector": "A",
}


def _leading(data: Any, count: int) -> tuple[list[int], str]:
    """The lengths and letters of the axes before Y and X."""
    pointers = data.get("FrameIncrementPointer", [])
    pointers = [pointers] if isinstance(pointers, int) else list(pointers or ())
    names = [pydicom.datadict.keyword_for_tag(tag) for tag in pointers]
    with suppress(KeyError, TypeError, ValueError):
        vectors = {name: np.ravel(data[name].value).astype(int) - 1 for name in names}
        vectors = {name: vector for name, vector in vectors.items() if np.ptp(vector)}
        lengths, letters = [int(vector.max()) + 1 for vector in vectors.values()], ""
        for letter in (_VECTORS.get(name, "Q") for name in vectors):
            letters += "Q" if letter in letters else letter
        order = np.ravel_multi_index(list(vectors.values()), lengths)
        if math.prod(lengths) == count and np.array_equal(order, np.arange(count)):
            return lengths, letters
    timed = any(name.startswith("FrameTime") for name in names)
    return ([count], "T" if timed else "Q") if count > 1 else ([], "")


def _rescaling(data: Any, number: int) -> tuple[float, float]:
    """A frame's slope and intercept: its own, those of all frames, or the file's."""
    for groups, at in (("PerFrame", number), ("Shared", 0)):
        with suppress(AttributeError, IndexError):
            data = getattr(data, f"{groups}FunctionalGroupsSequence")[
                at
            ].PixelValueTransformationSequence[0]
            break
    return float(data.get("RescaleSlope") or 1), float(data.get("RescaleIntercept") or 0)


def _is_rescaled(data: Any) -> bool:
    return any(_rescaling(data, n) != (1, 0) for n in range(int(data.get("NumberOfFrames") or 1)))


def _rescaled(data: Any, stored: Header, number: int) -> np.ndarray:
    slope, intercept = _rescaling(data, number)
    return (_frame(data, stored, number) * slope + intercept).astype(np.float32)


def _described(data: Any, axes: str) -> Metadata:
    measures = data
    with suppress(AttributeError, IndexError):
        measures = data.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
    sizes = {"Z": (measures.get("SpacingBetweenSlices"), "mm"), "T": (data.get("FrameTime"), "ms")}
    with suppress(TypeError, ValueError):
        rows, columns = measures.get("PixelSpacing") or data.get("ImagerPixelSpacing")
        sizes |= {"Y": (rows, "mm"), "X": (columns, "mm")}
    notes = ["its rescale slope and intercept were applied"] if _is_rescaled(data) else []
    not_counts = ""
    if (
        data.get("PixelIntensityRelationshipSign") == -1
        or data.get("PixelIntensityRelationship") == "LOG"
    ):
        not_counts = "its header says that its values are inverted or logarithmic"
        notes.append(not_counts)
    syntax = data.file_meta.get("TransferSyntaxUID")
    return {
        "pixel_sizes": pixel_steps({axis: size for axis, size in sizes.items() if axis in axes}),
        "lossy": syntax in _LOSSY or data.get("LossyImageCompression") == "01",
        "notes": notes,
        "not_counts": not_counts,
        "ome": {},
    }


def _frame(data: Any, header: Header, number: int) -> np.ndarray:
    if not (decode := _DECODERS.get(data.file_meta.TransferSyntaxUID)):
        with warnings.catch_warnings(action="ignore"):
            return pixels.pixel_array(data, index=number).reshape(header.frame_shape)
    coded = encaps.get_frame(data.PixelData, number, number_of_frames=math.prod(header.leading))
    values = decode(coded)
    if values.shape != header.frame_shape:  # its colours are stored one after the other
        values = np.moveaxis(values, 0, -1)
    unused = 8 * header.dtype.itemsize - data.BitsStored  # the sign is the highest stored bit
    return (values.astype(header.dtype) << unused >> unused).reshape(header.frame_shape)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with warnings.catch_warnings(action="ignore"):
        data = pydicom.dcmread(path, defer_size="1 MB")
        if not any(f"{kind}PixelData" in data for kind in ("", "Float", "DoubleFloat")):
            yield []
            return
        count, samples = int(data.get("NumberOfFrames") or 1), data.get("SamplesPerPixel", 1)
        frame = (data.Rows, data.Columns, samples) if samples > 1 else (data.Rows, data.Columns)
        check_size([count], frame, limits)
        lengths, letters = _leading(data, count)
        kind = "ui"[data.PixelRepresentation] if "PixelData" in data else "f"
        axes, dtype = letters + "YXS"[: len(frame)], f"{kind}{-(-data.BitsAllocated // 8)}"
        header = Header((*lengths, *frame), axes, _described(data, axes), np.dtype(dtype))
    if _is_rescaled(data):
        yield only(
            replace(header, dtype=np.dtype(np.float32)),
            Frames(header, partial(_rescaled, data, header)),
        )
    else:
        yield only(header, Frames(header, partial(_frame, data, header)))
