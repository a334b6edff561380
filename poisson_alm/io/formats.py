"""The table of formats, and telling a file's format by its name or its first bytes."""

import os
import re
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..errors import InputError, install_line
from . import numbered


class Format(NamedTuple):
    """A format's module has `read`, and `write` if it `holds` anything.

    Attributes:
        signature: a pattern for the file's first bytes.
        holds: what can be written: "integers", "one" image of floats, or "several".
        parts: what the format calls its images.
        module, extra: the module that reads it, if that has another name, and what installs it.
    """

    suffixes: str
    signature: bytes | None
    holds: str | None = None
    parts: str = "images"
    module: str = ""
    extra: str = "formats"


_ELECTRON: Any = {"parts": "signals", "module": "electron", "extra": "electron"}
FORMATS = {
    "tiff": Format(".tif .tiff .btf .tf8", rb"II[*+]\0|MM\0[*+]", "several", "series"),
    "fits": Format(".fits .fit .fts .fits.gz .fit.gz .fts.gz .ftz .fz", rb"SIMPLE  =", "one"),
    "deltavision": Format(".dv .r3d", rb"(?s).{96}(\xa0\xc0.{98}[\1-\5]\0|\xc0\xa0.{98}\0[\1-\5])"),
    "mrc": Format(".mrc .mrcs .map .rec .st", rb"(?s).{208}MAP [\x44\x11\0]", "one"),
    "npy": Format(".npy", rb"\x93NUMPY", "one"),
    "png": Format(".png", rb"\x89PNG\r\n", "integers"),
    "photo": Format(".jpg .jpeg .bmp", rb"\xff\xd8\xff"),
    "hdf5": Format(".h5 .hdf5 .hdf .nxs", rb"\x89HDF\r\n", "several", "data sets"),
    "zarr": Format(".zarr", None, "several"),
    "nd2": Format(".nd2", rb"\xda\xce\xbe\x0a", parts="positions"),
    "czi": Format(".czi", rb"ZISRAWFILE", parts="scenes"),
    "lif": Format(".lif", rb"(?s)\x70\0\0\0.{4}\x2a.{4}<\0", parts="series"),
    "ptu": Format(".ptu", rb"PQTTTR", parts="views"),
    # These are known by their content alone. The last three are HDF5 inside.
    "dicom": Format("", rb"(?s).{128}DICM"),
    "dm": Format("", rb"(?s)\0\0\0(\x03.{4}|\x04.{8})\0\0\0\x01[\0\x01]{2}\0\0", **_ELECTRON),
    "velox": Format("", None, **_ELECTRON),
    "hyperspy": Format("", None, **_ELECTRON),
    "imaris": Format("", None),
}
_DIALECTS = {".emd": "velox", ".hspy": "hyperspy", ".ims": "imaris"}
GZIP = b"\x1f\x8b"
_STORE_FILES = ("zarr.json", ".zarray", ".zgroup")

# What is not read, and a program that converts it. Some of these are TIFF inside, and would
# give a thumbnail or undecoded events. A DM, DICOM or Imaris file is read if it starts as one.
_CONVERTERS = {
    ".dm3 .dm4 .ser .emi": "RosettaSciIO or Fiji",
    ".dcm .dicom": "pydicom or Fiji",
    ".eer": "RELION's relion_convert_to_tiff",
    ".spe .sif .sdt .oib .oif .oir .vsi .zvi .lof .xlef": "Bio-Formats' bfconvert",
    ".ics .ids .ims": "Bio-Formats' bfconvert",
    ".cbf .edf .mccd": "FabIO",
    ".nii .nii.gz .nrrd .mha": "SimpleITK or Fiji",
    ".cr2 .cr3 .nef .arw .dng .orf .raf .rw2 .pef": "rawpy",
    ".gif .webp .jp2 .heic .pgm .ppm .avi .mp4 .mov": "Fiji or imageio",
    ".mat": "SciPy's loadmat",
    ".npz": "NumPy's load",
}
FROM_PYTHON = "or pass the array to poisson_alm.denoise from Python"


def split_name(name: str | os.PathLike[str]) -> tuple[Path, int | str | None]:
    """`a.fits[SCI]` as the file and the image. A file that really has such a name comes first."""
    text = os.fspath(name)
    if text.endswith("]") and not os.path.lexists(text):
        splits = [(text[:at], text[at + 1 : -1]) for at, c in enumerate(text) if c == "[" and at]
        for file, image in [pair for pair in splits if os.path.lexists(pair[0])] + splits[::-1]:
            return Path(file), int(image) if image.strip().isdecimal() else image
    return Path(text), None


def is_store(path: Path) -> bool:
    """Whether this folder is a Zarr store, and so one file to us."""
    return any(os.path.isfile(path / name) for name in _STORE_FILES)


def _ends(path: Path, suffixes: str) -> bool:
    return path.name.lower().endswith(tuple(suffixes.split()))


def named_format(path: Path) -> str | None:
    return next((kind for kind, known in FORMATS.items() if _ends(path, known.suffixes)), None)


def _converter(path: Path) -> str | None:
    return next((tool for suffixes, tool in _CONVERTERS.items() if _ends(path, suffixes)), None)


def _content_format(path: Path) -> str | None:
    if not os.path.isfile(path):  # a pipe would block
        return None
    try:
        with path.open("rb") as file:
            start, kinds = file.read(1024), list(FORMATS)
        if named_format(path) != "tiff":  # a DICOM file may begin as a TIFF too
            kinds.sort(key=lambda kind: kind != "dicom")
        if start.startswith(GZIP):
            start, kinds = zlib.decompressobj(wbits=31).decompress(start, 80), ["fits"]
    except (OSError, zlib.error):
        return None
    signatures = ((kind, FORMATS[kind].signature) for kind in kinds)
    return next((kind for kind, first in signatures if first and re.match(first, start)), None)


def format_of(path: Path) -> str | None:
    """The format to read a file in: by its content, or by its name where that is unknown."""
    if numbered.axis_in(path):
        return next(map(format_of, numbered.members(path)), None)
    if os.path.isdir(path):
        return "zarr" if is_store(path) else None
    if (kind := _content_format(path)) == "hdf5":
        try:
            kind = module_of("hdf5").dialect(path)
        except InputError:  # without h5py, the name decides which extra is asked for
            kind = _DIALECTS.get(path.suffix.lower(), kind)
    if kind and not FORMATS[kind].suffixes:
        return kind
    return None if _converter(path) else kind or named_format(path)


def how_to_convert(path: Path) -> str:
    """For a file in a format that is not read."""
    if tool := _converter(path):
        return f"convert it to TIFF with {tool}, {FROM_PYTHON}"
    if _ends(path, ".gz .bz2 .xz .zip .tar"):
        return "unpack it first"
    return f"convert it to TIFF, FITS, MRC, HDF5 or NPY, {FROM_PYTHON}"


def output_format(path: Path, source: Path | None = None) -> str:
    """By the name. One that says nothing, such as `.img`, means what it does for `source`."""
    kind = named_format(path)
    if kind is None and source and path.suffix.lower() == source.suffix.lower():
        kind = format_of(source)
        # A plain TIFF is no .lsm or .stk, and a plain HDF5 file is no .emd.
        kind = None if kind in ("tiff", "png", "hdf5") else kind
    if kind is None or not FORMATS[kind].holds:
        names = [known.suffixes.split()[0] for known in FORMATS.values() if known.holds]
        raise InputError(
            f"cannot write {path.name}: name it {', '.join(names[:-1])} or {names[-1]}"
        )
    return kind


def linked_files(path: Path) -> list[Path]:
    """The other files from which this one takes its values."""
    if numbered.axis_in(path):
        return [*numbered.members(path)]
    with suppress(InputError, OSError):
        if (kind := format_of(path)) in ("hdf5", "tiff"):
            return module_of(str(kind)).linked_files(path)
    return []


def exists(path: Path) -> bool:
    """Also if it is the name of numbered files."""
    return bool(numbered.members(path)) if numbered.axis_in(path) else path.exists()


def module_of(kind: str) -> ModuleType:
    """Each imports its own library, which only that format's users should wait for."""
    known = FORMATS[kind]
    try:
        return import_module(f".{known.module or kind}", __package__)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{kind.upper()} files need the library {error.name}: {install_line(known.extra)}"
        ) from None
