"""The commands that take a file or a folder: their options, their outputs and their hashes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.psf import NO_PSF
from ..errors import InputError
from ..files.command import Command, Job, Pairing, Request
from ..files.finding import result_name
from ..files.ownership import is_ours
from ..files.record import NAME
from ..io.formats import format_of, split_name

_CANDIDATE = Pairing("candidate", ("_denoised",), is_result=True)
_LABELS = Pairing("label image", ("_cp_masks", "_masks", "_mask", "_labels", "_label"), False)
_SUFFIXES = re.compile(r"(\.ome)?(\.\w+)?(\.gz|\.fz)?\Z")


def _options(request: Request, weighted: bool = False, simultaneous: bool = False) -> str:
    image = request.paired and split_name(request.paired)[1]
    return str((request.command.name, weighted, simultaneous, image))


@dataclass(frozen=True)
class ImageCommand(Command):
    """A picture that an earlier run drew is drawn again, or it would show an earlier result."""

    preview: bool = False
    html: bool = False
    rings: bool = False
    module = f"{__package__}.images"
    writes_images = True

    @property
    def previews(self) -> bool:
        return self.preview or (self.rings and not self.html)

    def outputs(self, job: Job) -> dict[str, Path]:
        preview = Path(f"{job.result}.preview.png")
        return {"preview": preview} if self.previews or is_ours(preview) else {}

    def summary(self, request: Request, jobs: list[Job], anything_new: bool) -> Path | None:
        in_folder = request.output and jobs[0].name
        page = Path(f"{request.output}/{NAME}.html" if in_folder else f"{jobs[0].result}.html")
        return page if self.html or (anything_new and is_ours(page)) else None

    def demands(self) -> dict[str, Any]:
        return {"ringed": True} if self.previews and self.rings else {}


@dataclass(frozen=True)
class DenoiseCommand(ImageCommand):
    error: bool = False
    name = "denoise"

    def outputs(self, job: Job) -> dict[str, Path]:
        """a.tif has a.error.tif, and a.fits.gz has a.error.fits.gz."""
        assert job.result
        name = _SUFFIXES.sub(r".error\g<0>", job.result.name, count=1)
        error = job.result.with_name(result_name(job.result.with_name(name)))
        mapped = self.error or (job.request.config.objective.kind == "learned" and is_ours(error))
        return super().outputs(job) | ({"error": error} if mapped else {})


@dataclass(frozen=True)
class DeconvolveCommand(ImageCommand):
    save_psf: bool = False
    name = "deconvolve"

    def outputs(self, job: Job) -> dict[str, Path]:
        psf = Path(f"{job.result}.psf.tif")
        return super().outputs(job) | ({"psf": psf} if self.save_psf or is_ours(psf) else {})

    def check(self, request: Request) -> None:
        if not request.config.psf.is_given:
            raise InputError(NO_PSF)
        if request.checkpoint:
            raise InputError("deconvolution keeps no checkpoint: a folder resumes by itself")

    def hashed_text(self, request: Request) -> str:
        return _options(request)


@dataclass(frozen=True)
class RepairCommand(ImageCommand):
    weighted: bool = False
    name = "repair"
    pairing = _CANDIDATE

    def hashed_text(self, request: Request) -> str:
        return _options(request, weighted=self.weighted)


@dataclass(frozen=True)
class AuditCommand(Command):
    name = "audit"
    module = f"{__package__}.audit"
    pairing = _CANDIDATE

    def hashed_text(self, request: Request) -> str:
        return _options(request)


@dataclass(frozen=True)
class MeasureCommand(Command):
    simultaneous: bool = False
    max_size: float | None = None
    counts_within: bool = False
    name = "measure"
    module = f"{__package__}.measure"
    pairing = _LABELS

    def check(self, request: Request) -> None:
        table = request.output
        if not table or table.suffix.lower() != ".csv" or table.is_dir():
            raise InputError(f"cannot write the table to {table}: name a .csv file")

    def outputs(self, job: Job) -> dict[str, Path]:
        """The features of a FITS file go to DS9 too."""
        table, found = job.request.output, {}
        assert table
        if self.counts_within:
            found["within"] = f"_within/{job.name}.csv" if job.name else "_within.csv"
        if not self.is_labelled(job) and format_of(split_name(job.source)[0]) == "fits":
            found["regions"] = f"_regions/{job.name}.reg" if job.name else ".reg"
        return {kind: table.parent / f"{table.stem}{ending}" for kind, ending in found.items()}

    def is_labelled(self, job: Job) -> bool:
        return bool(job.paired) and not self.counts_within

    def hashed_text(self, request: Request) -> str:
        own = f"{self.max_size or ''}{'within' if self.counts_within else ''}"
        return _options(request, simultaneous=self.simultaneous) + own
