"""OME-XML: which of it describes this very file, and what of it a result keeps."""

import math
import re
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ...config import LimitsConfig
from ..optics import in_sample, optics, with_optics
from ..source import Header, Metadata, check_size
from ..units import pixel_steps

Places = dict[tuple[Any, ...], int]  # each plane's page, by its place along the axes of `order`

_STEPS = {
    "X": ("PhysicalSizeX", "µm"),
    "Y": ("PhysicalSizeY", "µm"),
    "Z": ("PhysicalSizeZ", "µm"),
    "T": ("TimeIncrement", "s"),
}
_PIXELS = [f"{name}{unit}" for name, _ in _STEPS.values() for unit in ("", "Unit")]
_WAVELENGTHS = {"wavelength": "EmissionWavelength", "excitation": "ExcitationWavelength"}
_STRUCTURE = ("ID", "SamplesPerPixel", "TheZ", "TheC", "TheT")


def sizes(image: Element) -> tuple[list[int], list[int]]:
    """The lengths of the leading axes, and of a frame's."""
    pixels = image.findall("{*}Pixels")[0]
    channel = pixels.find("{*}Channel")
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    t, z, c, y, x = (int(pixels.attrib[f"Size{axis}"]) for axis in "TZCYX")
    return [t, z, max(c // samples, 1)], [y, x]


def _files(file: tifffile.TiffFile, root: Element) -> tuple[set[Any], set[Any]]:
    """The UUIDs of all files that the XML names, and those of this one."""
    links = root.findall(".//{*}TiffData/{*}UUID")
    files = {link.text for link in links}
    by_name = {link.text for link in links if link.get("FileName") == file.filename}
    return files, files if len(files) == 1 else {root.get("UUID")} & files or by_name


def order(image: Element) -> str:
    """T, Z and C, from the slowest to the fastest."""
    return image.findall("{*}Pixels")[0].get("DimensionOrder", "XYCZT")[:1:-1]


def planned(image: Element) -> int:
    return math.prod(sizes(image)[0])


def unfinished_images(
    file: tifffile.TiffFile, root: Element, limits: LimitsConfig
) -> list[tuple[Element, Places]]:
    """Empty unless the XML places each page of this file, and these leave some image incomplete.

    Micro-Manager points a plane that it never took at the page of another, later in the list. One
    entry that claims a whole image says nothing of which planes are there.
    """
    own, count, used, found = _files(file, root)[1], len(file.pages), set(), []
    for image in root.findall("{*}Image"):
        leading, frame = sizes(image)
        check_size(leading, frame, limits)
        shape, places = [leading["TZC".index(axis)] for axis in order(image)], Places()
        for entry in image.findall(".//{*}TiffData"):
            if any(link.text not in own for link in entry.findall("{*}UUID")):
                continue
            corner = [int(entry.get(f"First{axis}", 0)) for axis in order(image)]
            planes = int(entry.get("PlaneCount", entry.get("NumPlanes", "IFD" in entry.attrib)))
            if not any(key.startswith("First") for key in entry.attrib) or planes > count:
                return []
            start = int(np.ravel_multi_index(corner, shape, mode="clip"))
            for step in range(min(planes, math.prod(shape) - start)):
                if (page := int(entry.get("IFD", 0)) + step) < count and page not in used:
                    used.add(page)
                    places[tuple(np.unravel_index(start + step, shape))] = page
        found += [(image, places)] if places else []
    lacking = any(len(places) < planned(image) for image, places in found)
    return found if lacking and len(used) == count else []


def own_images(file: tifffile.TiffFile, root: Element, limits: LimitsConfig) -> list[Element]:
    """Cut the XML down to the images in this file, if they are all that the file holds.

    Left to itself, tifffile follows file names that may now be another file's, and makes room
    for every plane that the header claims.
    """
    files, own = _files(file, root)
    for image in root.findall("{*}Image"):
        places = image.findall(".//{*}TiffData")
        if not places or any(
            link.text not in own for link in image.findall(".//{*}TiffData/{*}UUID")
        ):
            root.remove(image)
            continue
        leading, frame = sizes(image)
        check_size(leading, frame, limits)
        for place in places:
            if int(place.get("PlaneCount", place.get("NumPlanes", 0))) > len(file.pages):
                raise ValueError("its OME header lists more planes than it has pages")
            place[:] = []
    images = root.findall("{*}Image")
    claimed, pages = sum(math.prod(sizes(image)[0]) for image in images), len(file.pages)
    if images and claimed < pages and file.pages[claimed].shape != file.pages[claimed - 1].shape:
        return images  # followed by a thumbnail, or by the levels of a pyramid
    if images and claimed != pages and len(files) <= 1:
        raise ValueError(f"its OME header lists {claimed:,} planes, and it has {pages:,} pages")
    return images if claimed == pages else []


def parsed(file: tifffile.TiffFile) -> Element | None:
    try:
        return ElementTree.fromstring(file.ome_metadata or "")
    except ElementTree.ParseError:
        return None


def metadata(image: Element, whole: bool) -> Metadata:
    """Under "ome", what tifffile's writer takes. Only pixel sizes unless the image is `whole`."""
    pixels = image.findall("{*}Pixels")[0]
    kept: dict[str, Any] = {key: pixels.get(key) for key in _PIXELS if pixels.get(key)}
    steps = {
        a: (kept.get(name), kept.get(f"{name}Unit", unit)) for a, (name, unit) in _STEPS.items()
    }
    if not whole:
        return {"ome": kept, "pixel_sizes": pixel_steps(steps)}
    if image.get("Name"):
        kept["Name"] = image.get("Name")
    for tag in ("AcquisitionDate", "Description"):
        if text := image.findtext("{*}" + tag):
            kept[tag] = text
    planes = pixels.findall("{*}Plane")
    planes.sort(key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in order(image)])
    leading, channels = sizes(image)[0], pixels.findall("{*}Channel")
    channels += [Element("Channel")] * (leading[-1] - len(channels))
    complete = len(planes) == math.prod(leading)
    for tag, elements in (("Channel", channels), ("Plane", planes * complete)):
        entries = [
            {key: value for key, value in element.items() if key not in _STRUCTURE}
            for element in elements
        ]
        if any(entries):
            kept[tag] = entries
    names = [channel.get("Name", "") for channel in channels]
    found: Metadata = {"ome": kept, "pixel_sizes": pixel_steps(steps)}
    with suppress(KeyError, ValueError):
        found["colours"] = [f"{int(one.attrib['Color']) % 2**32 >> 8:06X}" for one in channels]
    return found | {"channels": names if any(names) else []}


def optics_of(image: Element, root: Element) -> Metadata:
    """From the objective that the image names, or else the file's only one."""
    settings = next((part.attrib for part in image.findall("{*}ObjectiveSettings")), {})
    lenses = [lens.attrib for lens in root.findall("{*}Instrument/{*}Objective")]
    lenses = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = lenses[0] if len(lenses) == 1 else {}

    def nanometres(channel: Element, name: str) -> float | None:
        step = pixel_steps({name: (channel.get(name), channel.get(f"{name}Unit", "nm"))}).get(name)
        return step and 1000 * step.size

    channels = [
        optics(
            channel.get("AcquisitionMode"),
            na=lens.get("LensNA"),
            immersion=settings.get("RefractiveIndex", lens.get("Immersion")),
            wavelength=nanometres(channel, "EmissionWavelength"),
            excitation=nanometres(channel, "ExcitationWavelength"),
            pinhole_um=in_sample(channel.get("PinholeSize"), lens.get("NominalMagnification")),
        )
        for channel in image.findall("{*}Pixels/{*}Channel")
    ]
    return with_optics(channels)  # type: ignore[no-any-return]


def _printable(name: str) -> str:
    """XML cannot hold control characters, even as escapes."""
    return re.sub(r"[\0-\x1f\ud800-\udfff\ufffe\uffff]", " ", name)


def entries(header: Header) -> dict[str, Any]:
    """For the writer, from the metadata that all formats have."""
    found: dict[str, Any] = {}
    others = []
    for axis, step in header.pixel_sizes.items():
        if axis in _STEPS and step.unit == _STEPS[axis][1]:
            found |= {_STEPS[axis][0]: step.size, f"{_STEPS[axis][0]}Unit": step.unit}
        else:
            others.append(f"the step along {axis} is {step.size:g} {step.unit}")
    if others:
        found["Description"] = "; ".join(others)
    if name := header.metadata.get("name"):
        found["Name"] = _printable(name)
    lengths = dict(zip(header.axes, header.shape, strict=True))
    if any(channels := [_channel(header.metadata, n) for n in range(lengths.get("C", 1))]):
        found["Channel"] = channels
    if len(times := header.metadata.get("times", ())) == lengths.get("T"):
        at = header.axes.index("T")
        found["Plane"] = [{"DeltaT": times[index[at]]} for index in np.ndindex(header.leading)]
    return found


def _channel(metadata: Metadata, number: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in filter(None, metadata.get("channels", [])[number : number + 1]):
        found["Name"] = _printable(name)
    for colour in metadata.get("colours", [])[number : number + 1]:
        found["Color"] = int.from_bytes(bytes.fromhex(f"{colour}FF"), signed=True)
    for lens in metadata.get("optics", [])[number : number + 1]:
        found |= {name: lens[key] for key, name in _WAVELENGTHS.items() if key in lens}
    return found


def layout(header: Header) -> tuple[tuple[int, ...], str]:
    """OME has T, Z and C, and folds any other axis into the one before it.

    A spare T or Z of length 1 takes it where there is one, so that channels stay channels.
    """
    shape, axes = list(header.shape), list(header.axes.translate(str.maketrans("IM", "QR")))
    for at in reversed(range(len(header.leading))):
        if axes[at] not in "TZCS" and (spare := [a for a in "TZ" if a not in axes]):
            axes.insert(at, spare[-1])
            shape.insert(at, 1)
    return tuple(shape), "".join(axes)
