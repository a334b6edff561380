"""The command `sample`: generated counts in a file, to try the other commands on."""

from pathlib import Path

from .._version import __version__
from ..config import suggestion
from ..errors import InputError
from ..io import Header, write_images
from ..io.source import Stream, frames_of
from ..io.units import steps
from ..samples import RECORDINGS, Sample, sample
from .ownership import is_vacant, refuse_inputs


def write_sample(path: Path, kind: str, overwrite: bool) -> Sample:
    if kind not in RECORDINGS:
        raise InputError(f"no sample is named {kind!r}: {suggestion(kind, RECORDINGS)}")
    refuse_inputs([], [path])
    if not (overwrite or is_vacant(path)):
        raise InputError(f"{path} exists: name another file, or add --overwrite")
    values, axes, sizes, _ = made = sample(kind)
    header = Header(values.shape, axes, {"pixel_sizes": steps(sizes)})
    history = [f"poisson_alm {__version__} sample"]
    write_images(path, [Stream(header, frames_of(values, header))], history, values.dtype.name)
    return made
