"""Measuring one file. Stacks pass through a plane at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..batch.inputs import file_detector, label, naming, open_counts, plane_count, planes_of
from ..config import Config
from ..errors import InputError
from ..measuring import Row
from ..measuring.api import NO_LABELS, Meter, label_planes
from .labels import read_labels
from .planning import Target
from .positions import records, sky_of
from .regions import write_regions
from .table import Record, Table

if TYPE_CHECKING:
    from .drawing import Sketch


@dataclass
class Summary:
    """`planes` counts those that are done."""

    rows: int = 0
    planes: int = 0
    notes: list[str] = field(default_factory=list)


def measure_file(
    target: Target,
    config: Config,
    table: Table,
    simultaneous: bool,
    progress: Callable[[int, int], object],
) -> Summary:
    """Add a file's rows to the table, and write its regions and figure.

    All planes of all its images share alpha. `progress` gets the planes done and their total.
    """
    done, sketch = Summary(), _sketch() if target.figure else None
    ringed: list[Row] = []
    with open_counts(target.source, config) as images, naming(target.source), table.all_or_none():
        headers = [image.header for image in images]
        if any(header.metadata.get("result") for header in headers):
            raise InputError("it is a denoised result, and only the counts can be measured")
        labels = read_labels(target.labels, headers, config) if target.labels else None
        planes = plane_count(images)
        for number, (image, header) in enumerate(zip(images, headers, strict=True)):
            meter = Meter(
                config,
                file_detector(target.source, header, config),
                planes,
                label_planes(labels[number], header.planes_shape) if labels else None,
                simultaneous,
            )
            sky, notes = sky_of(header)
            where: Record = {"file": target.name} if target.name else {}
            where |= {"image": header.metadata["number"]} if len(images) > 1 else {}
            for index, values in planes_of(image):
                if header.is_alpha(index):
                    continue
                rows = meter.rows(index, values)
                table.add(where | record for record in records(rows, header, sky))
                ringed += rows if target.regions else []
                if sketch:
                    sketch.see(meter, header, index, values, rows)
                done.rows, done.planes = done.rows + len(rows), done.planes + 1
                progress(done.planes, planes)
            prefix = f"{label(header)}: " if len(images) > 1 else ""
            notes += [*header.metadata["notes"], *meter.notes.values()]
            done.notes += [prefix + note for note in notes]
        if labels and not done.rows:
            done.notes.append(NO_LABELS)
        if target.regions:  # of a FITS file, one image is read
            write_regions(target.regions, ringed, sky)
        if sketch and target.figure:
            sketch.draw(target.figure)
    return done


def _sketch() -> "Sketch":
    from .drawing import Sketch  # Matplotlib is slow to import

    return Sketch()
