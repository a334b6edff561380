"""The command `sample`: generated counts in a file, to try the other commands on."""

from pathlib import Path

from .._version import __version__
from ..config import suggestion
from ..errors import InputError
from ..files.ownership import refuse_foreign, refuse_inputs
from ..io import Header, write_images
from ..io.source import Stream, frames_of
from ..io.units import pixel_steps
from ..samples import RECORDINGS, Sample, sample


def write_sample(path: Path, kind: str, overwrite: bool) -> Sample:
    if kind not in RECORDINGS:
        raise InputError(f"no sample is named {kind!r}: {suggestion(kind, RECORDINGS)}")
    refuse_inputs([], [path])
    if not overwrite:
        refuse_foreign([path])
    values, axes, sizes, _ = made = sample(kind)
    header = Header(values.shape, axes, {"pixel_sizes": pixel_steps(sizes)})
    history = [f"poisson_alm {__version__} sample"]
    write_images(path, [Stream(header, frames_of(values, header))], history, values.dtype.name)
    return made
