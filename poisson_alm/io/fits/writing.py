"""Writing an image with the input's header and tables."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._seal import seal
from ...errors import InputError
from ..source import Header, Stream, assemble, planar, short_history
from .cards import axis_type, printable, quietly

# Cards that describe the input's bytes or its place in the file.
_STALE = {"CHECKSUM", "DATASUM", "BLANK", "BZERO", "BSCALE", "DATAMIN", "DATAMAX", "INHERIT"}
_STALE |= {"NEXTEND", "ZBLANK", "ZHECKSUM", "ZDATASUM"}
_HAS_COMMENT = 16  # among gzip's flags


def _cards(header: Header, history: Sequence[str]) -> fits.Header:
    """The image's cards, and those that it inherits from the primary header."""
    cards = fits.PrimaryHDU(np.broadcast_to(header.dtype.type(0), header.shape)).header
    cards["EXTEND"] = True
    for source in filter(
        None, (header.metadata.get("header"), header.metadata.get("primary_header"))
    ):
        for card in source.copy(strip=True).cards:
            repeats = card.keyword in ("", "COMMENT", "HISTORY")
            if card.keyword not in _STALE and (repeats or card.keyword not in cards):
                card.verify("silentfix+ignore")
                cards.append(card, end=True)
    for number, letter in enumerate(reversed(header.axes), start=1):
        if axis_type(letter):
            cards.setdefault(f"CTYPE{number}", axis_type(letter))
    if unit := header.metadata.get("unit"):
        cards["BUNIT"] = printable(unit)
    elif "unit" in header.metadata and cards.get("BUNIT"):
        del cards["BUNIT"]
    for line in history:
        cards.add_history(printable(line))
    return cards


def _blanked(frames: Iterable[np.ndarray], cards: fits.Header) -> Iterator[np.ndarray]:
    """Integers give their farthest value to missing pixels, and then BLANK joins the cards.

    Not before: astropy reads every image that has the card as floats.
    """
    taken = False
    for frame in frames:
        if np.ma.isMaskedArray(frame):
            bounds = np.iinfo(frame.dtype)
            blank = bounds.min or bounds.max
            taken |= bool(np.ma.filled(frame == blank, False).any())
            if np.ma.is_masked(frame):
                cards["BLANK"] = blank - int(cards.get("BZERO", 0))
            if taken and "BLANK" in cards:
                raise InputError(
                    f"{frame.dtype} has no value to spare for missing pixels: widen output.dtype"
                )
            frame = np.ma.filled(frame, blank)
        yield frame


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    [(header, frames)] = map(planar, images)  # FITS has no interleaved colour
    with quietly():
        cards, tables = _cards(header, history), header.metadata.get("tables", [])
    frames = _blanked(frames, cards)
    if path.suffix.lower() == ".fz":
        data = assemble(frames, header)
        with quietly():  # without quantize_level=0, floats would be rounded
            image = fits.CompImageHDU(data, cards, compression_type="GZIP_2", quantize_level=0)
            fits.HDUList([fits.PrimaryHDU(), image, *tables]).writeto(path, "silentfix+ignore")
    elif path.suffix.lower() in (".gz", ".ftz"):
        plain = path.with_name("unpacked.fits")
        _stream(plain, cards, frames, tables)
        seal(plain)
        _pack(plain, path, short_history(history))
    else:
        _stream(path, cards, frames, tables)


def _pack(plain: Path, path: Path, comment: bytes) -> None:
    """Python's gzip writes no comment, which is the one place for text that stays readable."""
    packer = zlib.compressobj(wbits=31)
    with plain.open("rb") as source, path.open("wb") as packed:
        start = bytearray(packer.flush(zlib.Z_FULL_FLUSH))
        start[3] |= _HAS_COMMENT
        packed.write(start[:10] + comment + b"\0" + start[10:])
        while block := source.read(1 << 20):
            packed.write(packer.compress(block))
        packed.write(packer.flush())


def _stream(
    path: Path, cards: fits.Header, frames: Iterable[np.ndarray], tables: list[Any]
) -> None:
    with quietly():
        stream = fits.StreamingHDU(str(path), cards)
    with stream:
        for frame in frames:
            if "BZERO" in cards:  # the difference wraps around, as it must
                stored = "u1" if frame.itemsize == 1 else f"i{frame.itemsize}"
                frame = (frame - frame.dtype.type(cards["BZERO"])).view(stored)
            stream.write(np.ascontiguousarray(frame))
    with quietly():
        if "BLANK" in cards:
            fits.setval(path, "BLANK", value=cards["BLANK"], do_not_scale_image_data=True)
        for table in tables:
            with fits.open(path, "append", do_not_scale_image_data=True) as hdus:
                hdus.append(table)
                hdus.flush("silentfix+ignore")
