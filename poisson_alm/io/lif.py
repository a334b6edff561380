"""Leica's LIF, through liffile. It is read only."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import liffile
import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from .optics import optics, with_optics
from .sliced import sliced
from .source import Metadata, Part, Source, check_size
from .units import pixel_steps

_LETTERS = {**{axis: axis for axis in "XYZTCSA"}, "λ": "E", "Λ": "E", "M": "R"}
_COLOURS = {
    "red": "FF0000",
    "green": "00FF00",
    "blue": "0000FF",
    "cyan": "00FFFF",
    "magenta": "FF00FF",
    "yellow": "FFFF00",
}
_DESCRIPTION = "./Data/Image/ImageDescription/"

logging.getLogger("liffile").addHandler(logging.NullHandler())


class _Pixels(SimpleNamespace):
    """An image as an array that is read by slicing: a frame at a time where liffile can."""

    def __getitem__(self, selection: tuple[slice, ...]) -> np.ndarray:
        dims, outer = self.image.dims, selection[:-2]
        # Its frames take no account of padded colour rows, or of a second axis of channels.
        simple = self.image.frames.frame_dims == dims[-2:] and not {"S", "C0", "C1"} & set(dims)
        if not simple or any(part.stop is None or part.stop - part.start > 1 for part in outer):
            return self.whole()[selection]
        frame = self.image.frame(**{dim: at.start for dim, at in zip(dims, outer, strict=False)})
        return frame[selection[-2:]][(None,) * len(outer)]


def _channels(image: Any) -> Metadata:
    """Named by their dyes, or else by the colours in which they are shown."""
    channels = image.xml_element.findall(_DESCRIPTION + "Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc")))
    names = [
        channel.findtext("./ChannelProperty[Key='DyeName']/Value") or channel.get("LUTName", "")
        for channel in channels
    ]
    colours = [_COLOURS.get(channel.get("LUTName", "").lower(), "FFFFFF") for channel in channels]
    return {"channels": names, "colours": colours} if len(names) == image.sizes.get("C", 1) else {}


def _optics(image: Any) -> dict[str, Any]:
    """The file does not say at which wavelength each channel's dye emits."""
    lens, source = (
        next(
            (part.attrib for part in image.xml_element.iter() if key in part.attrib),
            dict[str, str](),
        )
        for key in ("NumericalAperture", "DataSourceTypeName")
    )
    return optics(
        source.get("DataSourceTypeName"),
        na=lens.get("NumericalAperture"),
        immersion=lens.get("RefractionIndex"),
        pinhole=lens.get("PinholeAiry"),
    )


def _open(image: Any, limits: LimitsConfig) -> Source:
    if image.is_flim:
        raise InputError(
            f"{image.path} is raw FLIM data, which only Leica decodes: export it from LAS X as PTU"
        )
    check_size(image.shape[:-2], image.shape[-2:], limits)  # the coordinates take memory
    axes, sizes = "", {}
    for dim in image.dims:
        letter = _LETTERS.get(dim, "Q")
        axes += "Q" if letter in axes else letter
        with suppress(IndexError, KeyError):
            if axes[-1] in "XYZET":  # in SI units
                step = image.coords[dim][1] - image.coords[dim][0]
                sizes[axes[-1]] = step, "s" if axes[-1] == "T" else "m"
    metadata: Metadata = {
        "name": image.path,
        "pixel_sizes": pixel_steps(sizes),
        **_channels(image),
        **with_optics([_optics(image)]),
    }
    pixels = _Pixels(image=image, shape=image.shape, dtype=image.dtype, whole=cache(image.asarray))
    return sliced(pixels, axes, metadata)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with liffile.LifFile(path) as file:
        images = list(file.images)
        some = not all(image.is_flim for image in images)
        yield [
            Part(
                partial(_open, image, limits),
                (image.path, image.name),
                not (some and image.is_flim),
            )
            for image in images
        ]
