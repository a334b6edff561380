"""Reading a TIFF's series. Damage is found from the file's structure: tifffile only logs it."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...config import InputConfig, LimitsConfig
from ...errors import InputError
from ..formats import how_to_convert
from ..source import Frames, Header, Metadata, Part, Source, is_result
from ..units import pixel_steps
from . import imagej, ome, pages, scanimage, sets

_JPEG_CODES = (6, 7, 33007, 34892)
_ALPHA_CODES = (1, 2)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PRINTING_DPI = (1, 72, 96, 100, 150, 300, 600)  # defaults, which measure nothing
_OVERVIEWS = ("thumbnail", "label", "macro", "overview")

# Without a handler, what tifffile logs would reach the terminal beside our own message.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def _is_scanimage(file: tifffile.TiffFile) -> bool:
    return file.pages.first.is_scanimage and not (file.is_ome or file.is_imagej or file.is_shaped)


def _check_chain(file: tifffile.TiffFile) -> None:
    """The last page that can be found must say that it is the last."""
    if not len(file.pages):
        raise ValueError("it has no pages")
    if file.is_ndpi or _is_scanimage(file):  # offsets overflow, or point at a page still to come
        return
    layout, handle, start = file.tiff, file.filehandle, file.pages[-1].offset
    handle.seek(start)
    (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    handle.seek(start + layout.tagnosize + tags * layout.tagsize)
    if any(handle.read(layout.offsetsize)):
        raise ValueError(f"its pages break off after {len(file.pages):,}")


def _described(series: Any) -> dict[str, Any]:
    """The JSON in which tifffile notes an array's shape."""
    with suppress(TypeError, ValueError):
        return json.loads(series.keyframe.shaped_description)
    return {}


def _check_complete(file: tifffile.TiffFile) -> None:
    """Where planes are missing, tifffile falls back on those that are there."""
    for series in file.series:
        claimed, page = 0, series.keyframe.shape
        if series.kind == "generic" and file.is_imagej:
            stored = file.imagej_metadata or {}
            planes = math.prod(stored.get(key, 1) for key in ("channels", "slices", "frames"))
            claimed = max(planes, stored.get("images", 1)) * math.prod(page[:2])
        elif tuple((shape := _described(series).get("shape", ()))[-len(page) :]) == page:
            claimed = math.prod(shape)
        if claimed > series.size and len(file.series) == 1:
            raise ValueError("it holds fewer planes than its header lists")


def _page_metadata(file: tifffile.TiffFile, page: Any) -> Metadata:
    first_extra = page.samplesperpixel - len(page.extrasamples)
    metadata: Metadata = {
        "alpha": tuple(
            first_extra + i for i, e in enumerate(page.extrasamples) if e in _ALPHA_CODES
        ),
        "extra_samples": tuple(map(int, page.extrasamples)),
        "rgb": first_extra == 3,
        "lossy": page.compression in _JPEG_CODES,
        "result": is_result(file.pages.first.software),
    }
    sizes: dict[str, tuple[Any, Any]] = {}
    resolution = tuple(page.tags.valueof(tag, (0, 0)) for tag in ("XResolution", "YResolution"))
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution):
        metadata |= Metadata(resolution=resolution, resolution_unit=int(page.resolutionunit))
        unit = _RESOLUTION_UNITS.get(int(page.resolutionunit))
        if unit != "inch" or round(resolution[0][0] / resolution[0][1]) not in _PRINTING_DPI:
            sizes = {axis: (b / a, unit) for axis, (a, b) in zip("XY", resolution, strict=True)}
    with suppress(KeyError, TypeError, ValueError):
        if file.is_lsm and (lsm := file.lsm_metadata):
            sizes = {axis: (lsm[f"VoxelSize{axis}"], "m") for axis in "XYZ"}
            sizes["T"] = (lsm["TimeIntervall"], "s")
            metadata |= Metadata(ome={}, channels=lsm["ChannelColors"]["ColorNames"])
        elif file.is_metaseries and (plane := (file.metaseries_metadata or {})["PlaneInfo"]):
            unit = (
                plane["spatial-calibration-units"] if plane["spatial-calibration-state"] else None
            )
            sizes = {axis: (plane[f"spatial-calibration-{axis.lower()}"], unit) for axis in "XY"}
            metadata.pop("resolution", None)
            metadata |= Metadata(ome={})
        elif file.is_pilatus and (pilatus := file.pilatus_metadata):
            sizes = {axis: (pilatus["Pixel_size"][i], "m") for i, axis in enumerate("XY")}
            # Its resolution tags hold something else.
            ratios = tuple((10**7, round(size * 1e9)) for size, _ in sizes.values())
            metadata |= Metadata(resolution=ratios, resolution_unit=3, detector="counts")
    return {**metadata, "pixel_sizes": pixel_steps(sizes)}


def _frames(file: tifffile.TiffFile, series: Any, header: Header) -> Frames:
    shape, size = header.frame_shape, math.prod(header.frame_shape)
    across_pages = series.keyframe.size % size  # channels last, in pages that cut across the frames

    def raw(number: int) -> np.ndarray:  # one block of values, which may have a single page
        dtype = series.dtype.newbyteorder(file.byteorder)
        file.filehandle.seek(series.dataoffset + number * size * dtype.itemsize)
        return file.filehandle.read_array(dtype, size).reshape(shape)

    @lru_cache(1)
    def decoded(number: int) -> np.ndarray:
        page = series if across_pages else series[number]
        if page is None:
            raise ValueError("a plane that its header lists is missing")
        values = page.asarray(maxworkers=1) if across_pages else pages.decoded(page)
        return values.reshape(-1, *shape)

    def paged(number: int) -> np.ndarray:
        page, within = (0, number) if across_pages else divmod(number, series.keyframe.size // size)
        return decoded(page)[within]

    return Frames(header, paged if series.dataoffset is None else raw)


def _open(file: tifffile.TiffFile, series: Any, from_ome: Metadata) -> Source:
    metadata: Metadata = {**_page_metadata(file, series.keyframe), **from_ome, "name": series.name}
    header = Header(tuple(series.shape), series.axes, metadata, series.dtype)
    if series.kind == "shaped":
        stored = _described(series)
        kept = {key: value for key, value in stored.items() if key not in ("shape", "truncated")}
        header = header.with_metadata(shaped=kept)
        with suppress(AttributeError, KeyError, TypeError, ValueError):  # our writer's last resort
            header = header.with_metadata(
                pixel_sizes=pixel_steps(stored["pixel_sizes"]), channels=stored["channels"]
            )
        if "axes" not in stored and series.axes.endswith("SYX"):
            # Told nothing, tifffile's writer stores any three or four planes as RGB or RGBA.
            header = replace(header, axes=series.axes.replace("S", "Q"))
            header = header.with_metadata(alpha=(), extra_samples=(), rgb=False)
    if file.is_lsm and (file.lsm_metadata or {}).get("SpectralScan"):
        header = replace(header, axes=header.axes.replace("C", "E"))
    if len(header.shape) > 1 and "YX" not in header.axes[-3:]:
        header = header.with_notes(
            f"its axes are {series.axes}; the last two are taken as the image's"
        )
    if len(series.levels) > 1:
        header = header.with_notes(
            "read the full-size level of its pyramid, and left out the smaller ones"
        )
    source = Source(header, _frames(file, series, header))
    if series.kind != "ome" and file.is_imagej and file.imagej_metadata:
        source = imagej.interpreted(source, file.imagej_metadata)
    header, names = source.header, _channel_names(file)
    lengths = dict(zip(header.axes, header.shape, strict=True))
    if not header.metadata.get("channels") and len(names) == lengths.get("C", 1):
        header = header.with_metadata(channels=names)
    return Source(header, source.frames)


def _is_movie(every: list[Any]) -> bool:
    """Frames that were written one at a time, so that each became a series."""
    kinds = {(one.kind, one.name, one.shape, one.axes, one.dtype) for one in every}
    first = every[0]
    single = first.axes in ("YX", "YXS") and first.kind == "shaped" and not first.name
    return len(every) > 1 and len(kinds) == 1 and single


def _movie(file: tifffile.TiffFile) -> Source:
    frame = _open(file, file.series[0], {}).header
    header = replace(frame, shape=(len(file.series), *frame.shape), axes="I" + frame.axes)
    return Source(header, Frames(header, lambda n: _frames(file, file.series[n], frame)[0]))


def _unfinished(file: tifffile.TiffFile, image: ElementTree.Element, places: ome.Places) -> Source:
    """The box of times, depths and channels that holds this file's pages."""
    page = file.pages[min(places.values())].aspage()
    corner = np.min([*places], axis=0)
    lengths = dict(zip(ome.order(image), np.max([*places], axis=0) - corner + 1, strict=True))
    kept = {axis: int(length) for axis, length in lengths.items() if length > 1}
    metadata = _page_metadata(file, page) | ome.metadata(image, whole=False)
    names = ome.metadata(image, whole=True)["channels"] or _channel_names(file)
    first = corner[ome.order(image).index("C")]
    metadata |= {"name": image.get("Name", ""), "channels": names[first : first + lengths["C"]]}
    header = Header(
        (*kept.values(), *page.shape), "".join(kept) + page.axes, metadata, np.dtype(page.dtype)
    )
    header = header.with_notes(
        f"its acquisition was stopped or split: it has {len(places):,} of the "
        f"{ome.planned(image):,} planes that its header lists, and any gaps among them are missing"
    )

    def page_of(number: int) -> int | None:
        return places.get(tuple(corner + np.unravel_index(number, [*lengths.values()])))

    return Source(header, pages.placed(file, header, page_of))


def _of_set(
    path: Path, file: tifffile.TiffFile, root: Any, image: ElementTree.Element, limits: LimitsConfig
) -> Source:
    metadata = _page_metadata(file, file.pages.first) | ome.metadata(image, whole=True)
    metadata |= ome.optics_of(image, root) | {"name": image.get("Name", "")}
    return sets.source(path, file.pages.first, image, metadata, limits)


def _channel_names(file: tifffile.TiffFile) -> list[str]:
    """Micro-Manager's own, for a file whose OME or ImageJ header has none."""
    with suppress(KeyError, TypeError, ValueError):
        summary = (file.micromanager_metadata or {}).get("Summary")
        summary = summary or json.loads((file.imagej_metadata or {})["Info"])
        return list(map(str, summary["ChNames"]))
    return []


def _is_overview(series: Any) -> bool:
    return series.keyframe.is_reduced or series.name.lower().removesuffix(" image") in _OVERVIEWS


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with ExitStack() as stack:
        # Each file stands alone: Micro-Manager's own index would gather its neighbours.
        opening = partial(tifffile.TiffFile, path, is_mmstack=False)
        if path.stat().st_size < 2**31:  # or tifffile would guess where ScanImage's pages lie
            opening = partial(opening, is_scanimage=False)
        file = stack.enter_context(opening())
        _check_chain(file)
        if file.is_eer:
            raise InputError(f"EER is not read: {how_to_convert(path.with_suffix('.eer'))}")
        if _is_scanimage(file):
            opening_stack = partial(scanimage.source, file, _page_metadata(file, file.pages.first))
            yield [Part(opening_stack, ("stack",))]
            return
        listing = sets.header_of_set(file, path)
        if spread := sets.spread_images(listing, path):
            yield [
                Part(
                    partial(_of_set, path, file, listing, one, limits),
                    (one.get("Name") or "stack",),
                )
                for one in spread
            ]
            return
        images, fallback = [], Metadata()
        if (root := ome.parsed(file) if file.is_ome else None) is not None:
            for first in root.findall("{*}Image")[:1]:
                fallback = ome.metadata(first, whole=False)
            if unfinished := ome.unfinished_images(file, root, limits):
                yield [
                    Part(partial(_unfinished, file, *one), (one[0].get("Name") or "stack",))
                    for one in unfinished
                ]
                return
            images = ome.own_images(file, root, limits)
            xml = ElementTree.tostring(root, "unicode")
            file = stack.enter_context(opening(omexml=xml) if images else opening(is_ome=False))
        every = file.series
        _check_complete(file)
        if every[0].kind == "ome" and len(images) != len(every):
            raise ValueError("its OME header does not match its pages")
        if wanted.image is None and _is_movie(every):
            yield [Part(partial(_movie, file))]
            return
        yield [
            Part(
                partial(
                    _open,
                    file,
                    series,
                    ome.metadata(images[number], whole=True) | ome.optics_of(images[number], root)
                    if series.kind == "ome" and root is not None
                    else fallback,
                ),
                (series.name or f"{series.axes} {series.shape}",),
                number == 0 or not _is_overview(series),
            )
            for number, series in enumerate(every)
        ]
