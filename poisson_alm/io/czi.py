"""Zeiss's CZI, through czifile. Each scene is an image, with its tiles in place. Read only."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError, install_line
from .optics import optics, with_optics
from .source import Frames, Header, Metadata, Part, Source, check_size
from .units import pixel_steps

# The axes of a scene, in our order, with their letters: block, view, illumination, rotation, phase.
_LETTERS = {"B": "Q", "V": "V", "I": "L", "R": "A", "H": "P", "T": "T", "C": "C", "Z": "Z"}
_JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_SPLIT = 1, 2, 4, 5, 6
_OBJECTIVE = ".//Information/Instrument/Objectives/Objective/"
_DIMENSIONS = ".//Information/Image/Dimensions/"


def _spans(entry: Any) -> dict[str, range]:
    """Where a stored block lies along each axis, in its own pixels."""
    spans = {}
    for along in entry.dimension_entries:
        start = round(along.start * along.stored_size / along.size)
        spans[along.dimension] = range(start, start + along.stored_size)
    return dict.fromkeys([*_LETTERS, "S", "M"], range(1)) | spans


def _decoded(entry: Any) -> np.ndarray:
    """In the shape of the entry. The library knows no Zstandard, which is ZEN's default."""
    if entry.compression in (0, _JPEG, _JPEG_XR):
        return entry.data_segment().data(resize=False)
    data = entry.data_segment().data(raw=True)
    if entry.compression == _LZW:
        data = imagecodecs.lzw_decode(data)
    elif entry.compression == _ZSTD:
        data = imagecodecs.zstd_decode(data)
    elif entry.compression == _ZSTD_SPLIT:  # its header may say that all low bytes come first
        split = data[0] == 3 and data[1] == 1 and data[2] & 1
        data = imagecodecs.zstd_decode(data[data[0] :])
        data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes() if split else data
    else:
        raise InputError("it is in a camera's own compression: save it uncompressed from ZEN")
    values = np.frombuffer(data, np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    return values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 1 else values


def _is_lossy(entry: Any) -> bool:
    """JPEG XR may be either. Its encoder scales its arithmetic exactly when it loses something."""
    if entry.compression != _JPEG_XR:
        return False
    stream = bytes(entry.data_segment().data(raw=True)).partition(b"WMPHOTO\0")[2]
    tiled, short, windowed = stream[1] >> 7, stream[2] >> 7, stream[2] >> 5 & 1
    at = 4 + (4 if short else 8)
    if tiled:
        at += 3 + sum(divmod(int.from_bytes(stream[at : at + 3]), 4096)) * (1 if short else 2)
    return bool(stream[at + 3 * windowed] & 0x10)


def _scale(entry: Any) -> float:
    """Its stored pixels for each of the image's. A pyramid's levels have fewer, PALM has more."""
    along = next(d for d in entry.dimension_entries if d.dimension == "X")
    return float(f"{along.stored_size / along.size:.3g}")


def _images(entries: list[Any]) -> dict[tuple[int, float], list[Any]]:
    """By scene and scale. Each channel is taken at the image's own scale, or else at its finest."""
    scales, images = defaultdict(set), defaultdict(list)
    for entry in entries:
        scales[_spans(entry)["C"]].add(_scale(entry))
    for entry in entries:
        own = scales[_spans(entry)["C"]]
        if _scale(entry) == (1 if 1 in own else max(own)):
            images[_spans(entry)["S"].start, _scale(entry)].append(entry)
    return dict(sorted(images.items(), key=lambda item: (item[0][0], item[0][1] != 1)))


def _described(root: ElementTree.Element, channels: range, scale: float) -> Metadata:
    sizes = {a: (root.findtext(f".//Scaling/Items/Distance[@Id='{a}']/Value"), "m") for a in "XYZ"}
    sizes["T"] = root.findtext(_DIMENSIONS + "T/Positions/Interval/Increment"), "s"
    own = root.findall(_DIMENSIONS + "Channels/Channel")[channels.start : channels.stop]
    own = own if len(own) == len(channels) else []
    lenses = [
        optics(
            channel.findtext("AcquisitionMode"),
            na=channel.findtext("EffectiveNA") or root.findtext(_OBJECTIVE + "LensNA"),
            immersion=root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"),
            wavelength=channel.findtext("EmissionWavelength"),
            excitation=channel.findtext("ExcitationWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
        )
        for channel in own
    ]
    shown = {c.get("Id"): c.findtext("Color") for c in root.findall(".//DisplaySetting//Channel")}
    colours = [(shown.get(c.get("Id")) or c.findtext("Color") or "")[-6:].upper() for c in own]
    named: Metadata = {
        "pixel_sizes": {
            a: s._replace(size=s.size / scale) if a in "XY" else s
            for a, s in pixel_steps(sizes).items()
        },
        "channels": [c.get("Name", "") for c in own],
        "colours": colours
        if all(re.fullmatch("[0-9A-F]{6}", colour) for colour in colours)
        else [],
    }
    return named | with_optics(lenses)


def _open(entries: list[Any], root: ElementTree.Element, name: str, limits: LimitsConfig) -> Source:
    spans = [_spans(entry) for entry in entries]
    extent = {
        axis: range(min(s[axis].start for s in spans), max(s[axis].stop for s in spans))
        for axis in (*_LETTERS, "Y", "X")
    }
    leading = [axis for axis in _LETTERS if len(extent[axis]) > 1]
    samples = max(np.dtype(entry.dtype).shape for entry in entries)
    shape = (*(len(extent[axis]) for axis in (*leading, "Y", "X")), *samples)
    check_size(shape[: len(leading)], shape[len(leading) :], limits)
    metadata = _described(root, extent["C"], _scale(entries[0])) | {
        "name": name,
        "alpha": (3,) if samples == (4,) else (),
    }
    metadata["lossy"] = any(entry.compression == _JPEG for entry in entries) or _is_lossy(
        entries[0]
    )
    axes = "".join(_LETTERS[axis] for axis in leading) + "YX" + "S" * len(samples)
    dtype = np.result_type(*{np.dtype(entry.dtype).base for entry in entries})
    header = Header(shape, axes, metadata, dtype)
    tiles = defaultdict(list)
    for number in sorted(range(len(entries)), key=lambda number: spans[number]["M"].start):
        for place in product(*(spans[number][axis] for axis in leading)):
            tiles[place].append(number)
    if len({span["M"] for span in spans}) > 1:
        header = header.with_notes("its tiles are put in place unblended, later ones on top")
    decoded = lru_cache(1)(lambda number: _decoded(entries[number]))

    def frame(number: int) -> np.ndarray:
        at = {a: extent[a][i] for a, i in zip(leading, header.frame_index(number), strict=True)}
        values, seen = np.zeros(header.frame_shape, dtype), np.zeros(header.frame_shape[:2], bool)
        for tile in tiles[tuple(at.values())]:
            span, own = spans[tile], entries[tile].axes[:-1]
            within = [
                slice(None) if a in "YX" else at[a] - span[a].start if a in at else 0 for a in own
            ]
            block = decoded(tile)[tuple(within)]
            block = block if own.index("Y") < own.index("X") else block.swapaxes(0, 1)
            box = tuple(
                slice(span[a].start - extent[a].start, span[a].stop - extent[a].start) for a in "YX"
            )
            values[box], seen[box] = block if samples else block[..., 0], True
        # What was never imaged is missing, and not dark.
        return (
            values if seen.all() else np.where(seen[..., None] if samples else seen, values, np.nan)
        )

    return Source(header, Frames(header, frame))


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    if czifile.__version__ >= "2020":
        raise InputError(
            f"czifile {czifile.__version__} is too new to read it: {install_line('formats')}"
        )
    with warnings.catch_warnings(action="ignore"):
        file = czifile.CziFile(str(path), multifile=False)
    with file:
        root = ElementTree.Element("none")
        last = max(file.header.directory_position, file.header.metadata_position)
        if last >= path.stat().st_size:
            raise ValueError("the file ends before its directory")
        with warnings.catch_warnings(action="ignore"):
            with suppress(ElementTree.ParseError, UnicodeError):
                root = ElementTree.fromstring(file.metadata() or "")
            entries = file.subblock_directory
        if any(entry.file_part != file.header.file_part for entry in entries):
            raise InputError("its planes are spread over several files: save it as one from ZEN")
        named = {
            s.get("Index"): s.get("Name") for s in root.findall(_DIMENSIONS + "S/Scenes/Scene")
        }
        parts = []
        for (scene, scale), own in _images(entries).items():
            name = named.get(str(scene)) or f"scene {scene}"
            name += "" if scale == 1 else f" at {scale:g} times the resolution"
            parts.append(Part(partial(_open, own, root, name, limits), (name,)))
        yield parts
