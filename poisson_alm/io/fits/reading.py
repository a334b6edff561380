"""Reading a FITS file's images and event lists."""

import gzip
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from ...config import InputConfig, LimitsConfig
from ...errors import InputError
from ..formats import GZIP
from ..source import Frames, Header, Metadata, Part, Source, check_size
from . import events
from .cards import DISTORTION_TABLES, axes_of, companions, described, inherited, quietly, sound

_BLOCK = 1 << 20
_CAMERA_CARDS = ("EGAIN", "CCDGAIN", "RDNOISE", "READNOIS", "CCD-TEMP")


@contextmanager
def _unpacked(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[BinaryIO]:
    """Astropy would unpack from the start for each plane, and never reach gzip's checksum.

    The unpacked file has no name, so a run that is killed does not leave it behind.
    """
    with path.open("rb") as file:
        if not file.peek(2).startswith(GZIP):
            yield file
            return
    with gzip.open(path) as source, tempfile.TemporaryFile() as plain:
        with quietly():
            while not (cards := fits.Header.fromfile(source)).get("NAXIS") and source.peek(1):
                pass
        if wanted.image is None and cards.get("XTENSION", "IMAGE") == "IMAGE":
            shape = [cards[f"NAXIS{axis}"] for axis in range(cards["NAXIS"], 0, -1)]
            check_size(shape[:-2], shape[-2:], limits)
        source.seek(0)
        shutil.copyfileobj(source, plain, _BLOCK)
        plain.seek(0)
        with open(plain.fileno(), "rb", closefd=False) as file:
            yield file


def _check_sum(file: BinaryIO, hdu: Any) -> None:
    """DATASUM is a sum of 32-bit words. Astropy's own check holds all the data in memory."""
    place, total = hdu.fileinfo(), 0
    file.seek(place["hdrLoc"])  # a compressed image hides the header that has the sum
    stated = str(sound(fits.Header.fromfile(file)).get("DATASUM", "")).strip()
    if not stated.isdecimal():
        return
    for start in range(0, place["datSpan"], _BLOCK):
        block = file.read(min(_BLOCK, place["datSpan"] - start))
        total += int(np.frombuffer(block + bytes(-len(block) % 4), ">u4").sum(dtype=np.uint64))
    if (total - int(stated)) % (2**32 - 1):
        raise InputError(
            "its data do not match its DATASUM, so it is damaged. If you changed them yourself, "
            "renew the sum with: fitscheck --write --force"
        )


def _stored_dtype(cards: fits.Header) -> np.dtype:
    """The type of the physical values, BLANK aside."""
    bits, scaling = cards["BITPIX"], (cards.get("BSCALE", 1), cards.get("BZERO", 0))
    if scaling == (1, 0):
        return np.dtype("u1" if bits == 8 else f"{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
    if bits > 0 and scaling == (1, -128 if bits == 8 else 2 ** (bits - 1)):
        return np.dtype("i1" if bits == 8 else f"u{bits // 8}")
    return np.dtype(np.float64)


def _physical(raw: np.ndarray, cards: fits.Header) -> np.ndarray:
    """Apply BSCALE, BZERO and BLANK. Astropy ignores BLANK in unsigned images."""
    scale, zero, dtype = cards.get("BSCALE", 1), cards.get("BZERO", 0), _stored_dtype(cards)
    if raw.dtype.kind != "f" and isinstance(blank := cards.get("BLANK"), int | float):
        return np.where(raw == blank, np.nan, raw.astype(np.float64) * scale + zero)
    if (scale, zero) == (1, 0):
        return raw.astype(raw.dtype.newbyteorder("="))
    if dtype.kind == "f":
        return raw.astype(np.float64) * scale + zero
    return raw.astype(dtype) + dtype.type(zero)  # the sum wraps around, as it must


def _image(hdu: Any, cards: fits.Header) -> Source:
    axes, metadata = axes_of(cards, len(hdu.shape)), Metadata(header=cards, guessed_z=True)
    header = Header(tuple(hdu.shape), axes, metadata, _stored_dtype(cards))

    def frame(number: int) -> np.ndarray:
        with quietly():
            raw = hdu.section[(*header.frame_index(number), *[slice(None)] * len(hdu.shape[-2:]))]
        return _physical(np.asarray(raw).reshape(hdu.shape[-2:]), cards)

    return Source(header, Frames(header, frame))


def _open(
    file: BinaryIO,
    hdus: fits.HDUList,
    number: int,
    wanted: InputConfig,
    limits: LimitsConfig,
    like: Header | None = None,
) -> Source:
    with quietly():
        hdu = hdus[number]
        if hdu.is_image:
            check_size(hdu.shape[:-2], hdu.shape[-2:], limits)
        own = sound(hdu.header)
        header, frames = _image(hdu, own) if hdu.is_image else events.binned(hdu, own, wanted, like)
        primary = inherited(sound(hdus[0].header), header.metadata["header"]) if number else None
        cards = header.metadata["header"].copy()
        cards.extend(primary or (), unique=True)
        _check_sum(file, hdu)
        notes, tables = [*header.metadata.get("notes", ())], [*header.metadata.get("tables", ())]
        for table in companions(hdus, hdu, cards):
            if header.axes[0] == "E" and not hdu.is_image and table.name in ("BANDS", "EBOUNDS"):
                continue  # the cube has bands of its own
            try:
                tables.append(table.copy())
            except (OSError, TypeError, ValueError, fits.VerifyError):
                notes.append(f"its table {table.name} cannot be read, and is left out")
        header = header.with_metadata(name=hdu.name, primary_header=primary, tables=tables)
        header = header.with_metadata(**described(cards, header.axes))
        if hdu.is_image and any(key in cards for key in _CAMERA_CARDS):
            header = header.with_metadata(detector="camera")
    return Source(header.with_notes(*notes), frames)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with _unpacked(path, wanted, limits) as file:
        with quietly():
            hdus = fits.open(file, memmap=False, do_not_scale_image_data=True)
            # An image comes before an event list, and that before a spectrum.
            ranks = {
                number: (0 if len(hdu.shape) > 1 else 2) if hdu.is_image else 1
                for number, hdu in enumerate(hdus)
                if hdu.name not in DISTORTION_TABLES
                and (hdu.shape if hdu.is_image else events.position_columns(hdu, wanted))
            }
            if not ranks and any(events.is_table(hdu) for hdu in hdus):
                raise InputError(
                    "it holds no image, and no table with the columns "
                    f"{' and '.join(wanted.columns or ('X and Y, or RA', 'DEC'))}: "
                    "name those by which to bin the events with input.columns"
                )
            first = min(ranks, key=ranks.__getitem__, default=None)
            parts = [
                Part(
                    partial(_open, file, hdus, number, wanted, limits),
                    (hdus[number].name, f"{hdus[number].name},{hdus[number].ver}"),
                    number == first,
                    number,
                    takes_grid=not hdus[number].is_image,
                )
                for number in ranks
            ]
        yield parts
