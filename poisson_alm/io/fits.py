"""FITS, through astropy. Rows keep their order in the file, so the sky coordinates stay valid."""

import gzip
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Source, assemble, check_size, stack_axes

# Cards that describe the input's bytes or its place in the file.
_STALE = {"CHECKSUM", "DATASUM", "BLANK", "BZERO", "BSCALE", "DATAMIN", "DATAMAX", "INHERIT"}
_STALE |= {"NEXTEND", "ZBLANK", "ZHECKSUM", "ZDATASUM"}
# Extensions that a header's sky coordinates refer to.
_DISTORTION_TABLES = ("WCSDVARR", "D2IMARR", "WCS-TAB", "WCS-TABLE")


@contextmanager
def _quietly() -> Iterator[None]:
    """Astropy warns of every card that bends the standard, and most real headers have one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def _is_image(hdu: Any) -> bool:
    return hdu.is_image and len(hdu.shape) >= 2 and hdu.name not in _DISTORTION_TABLES


def _choose(hdus: fits.HDUList, wanted: int | str | None) -> tuple[Any, list[str]]:
    images = {i: f"{i} ({hdu.name})" for i, hdu in enumerate(hdus) if _is_image(hdu)}
    if not images:
        if any(isinstance(hdu, fits.BinTableHDU | fits.TableHDU) for hdu in hdus):
            raise InputError("it holds a table and no image: bin the events into an image first")
        raise InputError("it holds no image with two or more axes")
    matching = [i for i in images if wanted in (None, i) or str(wanted).upper() == hdus[i].name]
    if not matching:
        raise InputError(
            f"input.image {wanted!r} is none of its images: {', '.join(images.values())}"
        )
    chosen = images.pop(matching[0])
    note = f"read extension {chosen}; choose {', '.join(images.values())} with input.image"
    return hdus[matching[0]], [note] if images and (wanted is None or len(matching) > 1) else []


def _physical(raw: np.ndarray, cards: fits.Header) -> np.ndarray:
    """Apply BSCALE, BZERO and BLANK. Astropy ignores BLANK in unsigned images."""
    scale, zero, blank = cards.get("BSCALE", 1), cards.get("BZERO", 0), cards.get("BLANK")
    raw = raw.astype(raw.dtype.newbyteorder("="))
    if raw.dtype.kind == "f" or blank is None:
        if (scale, zero) == (1, 0):
            return raw
        if raw.dtype.kind == "i" and (scale, zero) == (1, 2 ** (8 * raw.itemsize - 1)):
            unsigned = raw.view(f"u{raw.itemsize}")
            return unsigned + unsigned.dtype.type(zero)
    values = raw.astype(np.float64) * scale + zero
    return (
        values if raw.dtype.kind == "f" or blank is None else np.where(raw == blank, np.nan, values)
    )


@contextmanager
def read(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    with path.open("rb") as file:
        with _quietly():
            hdus = fits.open(file, memmap=False, do_not_scale_image_data=True)
            if image is None and _is_image(hdus[0]):  # before seeking past it, through gzip perhaps
                check_size(hdus[0].shape[:-2], hdus[0].shape[-2:], limits)
            hdu, notes = _choose(hdus, image)
            metadata = {
                "header": hdu.header.copy(),
                "primary_header": None if hdu is hdus[0] else hdus[0].header.copy(),
                "tables": [table.copy() for table in hdus if table.name in _DISTORTION_TABLES],
                "calibrated": "CTYPE1" in hdu.header,
                "notes": notes,
            }

        def frames() -> Iterator[np.ndarray]:
            for index in np.ndindex(hdu.shape[:-2]):
                with _quietly():
                    raw = hdu.section[(*index, slice(None), slice(None))]
                yield _physical(np.asarray(raw).reshape(hdu.shape[-2:]), metadata["header"])

        yield Source(Header(tuple(hdu.shape), stack_axes(len(hdu.shape)), metadata), frames())


def _cards(header: Header, history: Sequence[str]) -> fits.Header:
    """The image's cards, and those of the primary header that it lacks."""
    hdu = fits.PrimaryHDU(np.broadcast_to(np.float32(0), header.shape))
    cards = hdu.header
    cards["EXTEND"] = True
    for name in ("header", "primary_header"):
        source = header.metadata.get(name) or fits.Header()
        for card in source.copy(strip=True).cards:
            repeats = card.keyword in ("", "COMMENT", "HISTORY")
            if card.keyword not in _STALE and (repeats or card.keyword not in cards):
                card.verify("silentfix+ignore")
                cards.append(card, end=True)
    for line in history:
        cards.add_history(line.encode("ascii", "backslashreplace").decode())
    return cards


def write(path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str]) -> None:
    if header.interleaved:  # FITS has no interleaved colour
        frames = (plane for frame in frames for plane in np.moveaxis(frame, -1, 0))
        header = Header(header.planes_shape, stack_axes(len(header.shape)), header.metadata)
    with _quietly():
        cards, tables = _cards(header, history), header.metadata.get("tables", [])
    if path.suffix.lower() == ".fz":
        # Without quantize_level=0, floats would be rounded.
        data = assemble(frames, header)
        image = fits.CompImageHDU(data, cards, compression_type="GZIP_2", quantize_level=0)
        fits.HDUList([fits.PrimaryHDU(), image, *tables]).writeto(path, "silentfix+ignore")
    elif path.suffix.lower() == ".gz":
        with tempfile.TemporaryDirectory(prefix=path.name, dir=path.parent) as folder:
            _stream(plain := Path(folder, "image.fits"), cards, frames, tables)
            with (
                plain.open("rb") as source,
                path.open("wb") as raw,
                gzip.GzipFile("", "wb", 6, raw, mtime=0) as packed,
            ):
                shutil.copyfileobj(source, packed)
    else:
        _stream(path, cards, frames, tables)


def _stream(
    path: Path, cards: fits.Header, frames: Iterable[np.ndarray], tables: list[Any]
) -> None:
    with _quietly():
        stream = fits.StreamingHDU(str(path), cards)
    with stream:
        for frame in frames:
            stream.write(np.ascontiguousarray(frame))
    if tables:
        with _quietly(), fits.open(path, "append") as hdus:
            for table in tables:
                hdus.append(table)
