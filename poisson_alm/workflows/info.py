"""The command `info`: a file's images, and what `denoise` would do with them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..config import Config
from ..errors import InputError
from ..files.inputs import with_last_axis_linked
from ..files.maps import grid_image
from ..io import Header, open_contents
from ..io.source import AXIS_NAMES
from ..pipeline.layout import Layout
from ..verdict import counted


def describe(path: Path, config: Config) -> Iterator[str]:
    """Lines of text. A file whose image is in doubt is still listed."""
    with open_contents(path, with_last_axis_linked(path, config), config.limits) as contents:
        try:
            chosen, doubt = {part.number for part in contents.chosen()[0]}, None
        except InputError as error:
            chosen, doubt = set(), error
        parts = [part for part in contents.parts if part.shown or part.number in chosen]
        yield f"{contents.path.name}: {contents.kind.upper()}, {counted(len(parts), 'image')}"
        for part in parts:
            label = " ".join([f"[{part.number}]", *part.names[:1]])
            try:
                header = contents.open(part, partial(grid_image, config)).header
            except InputError as error:
                yield f"{label}: {error}"
                continue
            shape = " x ".join(map(str, header.shape))
            use = _use(header, config) if part.number in chosen else "denoise leaves it out"
            yield f"{label}: {shape} {header.axes}, {header.dtype.name}"
            yield from (f"    {line}" for line in (*_details(header), use))
        if doubt:
            yield f"denoise would stop: {doubt}"


def _details(header: Header) -> Iterator[str]:
    if sizes := header.pixel_sizes:
        yield "steps: " + ", ".join(f"{axis} {s.size:.4g} {s.unit}" for axis, s in sizes.items())
    if channels := header.metadata["channels"]:
        yield "channels: " + ", ".join(name or "unnamed" for name in channels)
    yield from (f"note: {note}" for note in header.metadata["notes"])


def _use(header: Header, config: Config) -> str:
    axis = Layout.of(header, config.stack.along, links=False).axis
    if axis is None or config.objective.kind != "learned":
        return "denoise reads it" + (", and links no planes" if header.plane_axes else "")
    letter = header.plane_axes[axis]
    return f"denoise reads it, and links its planes along {letter} ({AXIS_NAMES[letter]})"
