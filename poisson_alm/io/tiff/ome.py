"""OME-XML: which of it describes this very file, and what of it a result keeps."""

import math
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from ...config import LimitsConfig
from ..source import Header, Metadata, check_size
from ..units import steps

_STEPS = {
    "X": ("PhysicalSizeX", "µm"),
    "Y": ("PhysicalSizeY", "µm"),
    "Z": ("PhysicalSizeZ", "µm"),
    "T": ("TimeIncrement", "s"),
}
_PIXELS = [f"{name}{unit}" for name, _ in _STEPS.values() for unit in ("", "Unit")]
_STRUCTURE = ("ID", "SamplesPerPixel", "TheZ", "TheC", "TheT")


def _sizes(image: Element) -> tuple[list[int], list[int]]:
    """The lengths of the leading axes, and of a frame's."""
    pixels = image.findall("{*}Pixels")[0]
    channel = pixels.find("{*}Channel")
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    t, z, c, y, x = (int(pixels.attrib[f"Size{axis}"]) for axis in "TZCYX")
    return [t, z, max(c // samples, 1)], [y, x]


def own_images(file: tifffile.TiffFile, root: Element, limits: LimitsConfig) -> list[Element]:
    """Cut the XML down to the images in this file, if they are all that the file holds.

    Left to itself, tifffile follows file names that may now be another file's, and makes room
    for every plane that the header claims.
    """
    links = root.findall(".//{*}TiffData/{*}UUID")
    files = {link.text for link in links}
    by_name = {link.text for link in links if link.get("FileName") == file.filename}
    own = files if len(files) == 1 else {root.get("UUID")} & files or by_name
    for image in root.findall("{*}Image"):
        places = image.findall(".//{*}TiffData")
        if not places or any(
            link.text not in own for link in image.findall(".//{*}TiffData/{*}UUID")
        ):
            root.remove(image)
            continue
        leading, frame = _sizes(image)
        check_size(leading, frame, limits)
        for place in places:
            if int(place.get("PlaneCount", place.get("NumPlanes", 0))) > len(file.pages):
                raise ValueError("its OME header lists more planes than it has pages")
            place[:] = []
    images = root.findall("{*}Image")
    claimed, pages = sum(math.prod(_sizes(image)[0]) for image in images), len(file.pages)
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
    sizes = {
        a: (kept.get(name), kept.get(f"{name}Unit", unit)) for a, (name, unit) in _STEPS.items()
    }
    if not whole:
        return {"ome": kept, "pixel_sizes": steps(sizes)}
    if image.get("Name"):
        kept["Name"] = image.get("Name")
    for tag in ("AcquisitionDate", "Description"):
        if text := image.findtext("{*}" + tag):
            kept[tag] = text
    order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
    planes = pixels.findall("{*}Plane")
    planes.sort(key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in order])
    leading, channels = _sizes(image)[0], pixels.findall("{*}Channel")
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
    return {"ome": kept, "pixel_sizes": steps(sizes), "channels": names if any(names) else []}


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
        found["Name"] = name
    if names := header.metadata.get("channels"):
        found["Channel"] = [{"Name": name} if name else {} for name in names]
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
