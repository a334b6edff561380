"""What a FITS header says, and which of its cards hold for a result."""

import math
import re
import warnings
from contextlib import AbstractContextManager, suppress
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..source import Metadata, is_result, stack_axes
from ..units import Step, pixel_steps

# Extensions that a header's sky coordinates refer to.
DISTORTION_TABLES = ("WCSDVARR", "D2IMARR", "WCS-TAB", "WCS-TABLE")
# Tables that programs look for beside an image, though no card may name them.
_CUSTOMARY_TABLES = re.compile(r"(STD)?GTI\d*|EBOUNDS|ENERGIES|BANDS")
# Cards whose value is the kind of their own data, and not the name of other data.
_OWN_KIND = re.compile(r"EXTNAME|HDUNAME|HDUCLAS.|CONTENT|HISTORY|COMMENT|")
FRAME = re.compile(r"(RADESYS|EQUINOX)[A-Z]?|RADECSYS|EPOCH")
COORDINATES = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER|LTV|CPDIS|CQDIS|D2IM\w*)\d+[A-Z]?"
    r"|(CD|PC|PV|PS|LTM)\d+_?\d+[A-Z]?|(WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)|D[PQ]\d.*|WAT\d_\d+|AMD[XY]\d+|PLT(RA|DEC)\w+|PPO\d|CNPIX\d"
)
_AXIS_TYPES = {
    "E": "ENER|FREQ|WAVE|AWAV|WAVN|VELO|VRAD|VOPT|FELO|ZOPT|LAMBDA|PHOTON|LOG_ENER|PI$|PHA$",
    "T": "TIME|UTC|TAI|TT$|TDB|MJD",
    "C": "STOKES|CHANNEL$",
    "S": "RGB|COLOU?R",
    "R": "POSITION",
}


def quietly() -> AbstractContextManager[None]:
    """Astropy warns of every card that bends the standard, and most real headers have one."""
    return warnings.catch_warnings(action="ignore", category=AstropyWarning)


def printable(text: str) -> str:
    return re.sub(r"[\0-\x1f\x7f]", " ", text).encode("ascii", "backslashreplace").decode()


def sound(cards: fits.Header) -> fits.Header:
    """A copy that can be read and written: cards are mended, or else left out."""
    kept = []
    for card in cards.cards:
        with suppress(ValueError, fits.VerifyError):
            try:
                card.verify("silentfix+exception")
                kept.append(fits.Card.fromstring(card.image))
            except (ValueError, fits.VerifyError):
                # Only the private image is still there once a card fails its checks.
                mended = fits.Card.fromstring(re.sub(r"[^ -~]", " ", card._image or ""))
                mended.verify("silentfix+ignore")
                kept.append(fits.Card.fromstring(mended.image))
    return fits.Header(kept)


def inherited(primary: fits.Header, own: fits.Header) -> fits.Header:
    """The primary header's cards that also hold for an extension."""
    inherit = own.get("INHERIT")
    if inherit is False:
        return fits.Header()
    placed = any(map(COORDINATES.fullmatch, own))
    # Unless told to, an extension takes nothing that describes another image's pixels.
    other_image = bool(primary.get("NAXIS")) and not inherit

    def holds(keyword: str) -> bool:
        if COORDINATES.fullmatch(keyword):
            return not (placed or other_image)
        if FRAME.fullmatch(keyword):
            return bool(inherit) or not (placed or other_image)
        return not (other_image and keyword in ("BUNIT", "BAYERPAT", "EXTNAME", "HDUNAME"))

    return fits.Header([card for card in primary.cards if holds(card.keyword)])


def companions(hdus: fits.HDUList, own: Any, cards: fits.Header) -> list[Any]:
    """The tables that belong with an image, such as its good times and energy bands."""
    named = {
        card.value.lstrip(":").upper()
        for card in cards.cards
        if isinstance(card.value, str) and not _OWN_KIND.fullmatch(card.keyword)
    }

    def belongs(hdu: Any) -> bool:
        if hdu is own or hdu.is_image:
            return hdu.name in DISTORTION_TABLES
        names = {hdu.name, f"{hdu.name}{hdu.ver}", str(hdu.header.get("HDUNAME")).upper()} - {""}
        return bool(names & {*named, *DISTORTION_TABLES} or _CUSTOMARY_TABLES.fullmatch(hdu.name))

    return [hdu for hdu in hdus if belongs(hdu)]


def axes_of(cards: fits.Header, ndim: int) -> str:
    letters = list(stack_axes(ndim))
    for number in range(3, ndim + 1):
        bands = number == 3 and "BANDSHDU" in cards
        kind = str(cards.get(f"CTYPE{number}") or ("ENERGY" if bands else "")).upper()
        for letter, pattern in _AXIS_TYPES.items():
            if re.match(pattern, kind) and letter not in letters:
                letters[-number] = letter
    return "".join(letters)


def axis_type(letter: str) -> str | None:
    """The CTYPE from which `axes_of` tells that planes are not neighbours in space or time."""
    return {"C": "CHANNEL", "S": "COLOR", "R": "POSITION"}.get(letter)


def _step(cards: fits.Header, axis: int) -> float:
    """The length of one pixel's step along an axis, however the image is turned."""
    rows = (1, 2) if axis < 3 else (axis,)
    if any(f"CD{row}_{axis}" in cards for row in rows):
        return math.hypot(*(cards.get(f"CD{row}_{axis}", 0) for row in rows))
    turned = any(f"PC{row}_{axis}" in cards for row in rows)
    return math.hypot(
        *(
            cards.get(f"CDELT{row}", int(turned)) * cards.get(f"PC{row}_{axis}", row == axis)
            for row in rows
        )
    )


def _pixel_sizes(cards: fits.Header, axes: str) -> dict[str, Step]:
    given = {}
    for number, letter in enumerate(reversed(axes), start=1):
        on_sky = re.match(r"RA--|DEC-|.LON|.LAT", str(cards.get(f"CTYPE{number}")))
        with suppress(TypeError):  # text in a number's place
            unit = cards.get(f"CUNIT{number}") or ("deg" if on_sky else None)
            given[letter] = _step(cards, number), unit
    return pixel_steps(given)


def described(cards: fits.Header, axes: str) -> Metadata:
    """The metadata that other formats have too."""
    notes = []
    if (pattern := str(cards.get("BAYERPAT") or "").strip()).upper() not in ("", "NONE"):
        notes.append(
            f"it is a colour mosaic (BAYERPAT = {pattern}), whose colours denoising mixes: "
            "split it into its four colours, and denoise those"
        )
    return {
        "pixel_sizes": _pixel_sizes(cards, axes),
        "sky": "CTYPE1" in cards,
        "unit": str(cards.get("BUNIT") or ""),
        "result": any(map(is_result, cards.get("HISTORY", ()))),
        "notes": notes,
    }
