"""A self-contained HTML sheet of each image before and after."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image

from .._atomic import atomic_path
from ..config import Config, InputConfig
from ..errors import InputError
from ..figures import display_scale
from ..io import open_image
from .record import SHEET, message
from .rings import ringed_picture
from .tasks import Entry

_SIDE = 256
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>poisson_alm run</title>
<style>
body { font: 15px system-ui, sans-serif; margin: 1.5rem; background: #f5f5f7; color: #1c1c1e }
main { display: grid; gap: 1rem;
       grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)) }
article { background: white; padding: .8rem; border-radius: 6px; overflow-wrap: anywhere }
article.bad { outline: 2px solid #c62828 }
h2 { font-size: 1rem; margin: 0 } p { margin: .4rem 0 } .note { color: #7a4b00; font-size: 13px }
div { display: flex; gap: 4px }
img, svg { width: 0; flex: 1; max-height: 400px; object-fit: contain; image-rendering: pixelated }
</style>"""


def _first_plane(path: Path, image: InputConfig, config: Config) -> tuple[np.ndarray, int]:
    """Every n-th pixel, because averaging would hide the noise; and n."""
    with open_image(path, image, config.limits) as source:
        header = source.header
        plane = source.plane((0,) * len(header.plane_axes))
    step = -(-max(plane.shape) // _SIDE)
    plane = plane[::step, ::step].astype(np.float64)
    return plane[::-1] if header.origin == "lower" else plane, step


def _pictures(entry: Entry, folder: Path, output: Path, config: Config, rings: bool) -> str:
    before, _ = _first_plane(folder / entry["input"], config.input, config)
    after, step = _first_plane(
        output / entry["output"], InputConfig(axes=config.input.axes), config
    )
    same_units = config.detector.exposure is None and config.detector.background is None
    tags, offset = [], entry["planes"][0]["offset"]
    for title, plane in (("before", before), ("after", after)):
        scale = display_scale(after if same_units else plane, offset)
        grey = np.ma.filled(scale(np.nan_to_num(plane, nan=scale.vmin or 0.0)), 0)
        Image.fromarray((255 * grey).astype(np.uint8)).save(encoded := io.BytesIO(), "PNG")
        address = f"data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}"
        if rings and title == "after":
            tags.append(ringed_picture(address, step, folder / entry["input"], config))
        else:
            tags.append(f'<img alt="{title}" src="{address}">')
    return f"<div>{''.join(tags)}</div>"


def write_sheet(
    entries: Sequence[Entry], folder: Path, output: Path, config: Config, rings: bool = False
) -> Path:
    """Failures come first."""
    path = output / SHEET
    good = sum(entry["status"] == "converged" for entry in entries)
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as page,
    ):
        page.write(f"{_HEAD}<h1>{good} of {len(entries)} images converged</h1>")
        page.write("<p>Input on the left, result on the right; a stack's first plane.")
        page.write(" Rings mark the features that the photons prove." * rings + "</p><main>")
        for entry in sorted(
            entries, key=lambda entry: (entry["status"] == "converged", entry["input"])
        ):
            facts, pictures = entry["status"].replace("_", " "), ""
            if entry["output"]:
                gap = "no gap" if entry["gap"] is None else f"gap {entry['gap']:.2g}"
                facts += f", {entry['violated']:,} violated, {gap}, {entry['seconds']:.1f} s"
                try:
                    pictures = _pictures(entry, folder, output, config, rings)
                except InputError as error:
                    pictures = f'<p class="note">{escape(str(error))}</p>'
            style = "" if entry["status"] == "converged" else ' class="bad"'
            page.write(
                f"<article{style}><h2>{escape(entry['input'])}</h2><p>{escape(facts)}</p>{pictures}"
                f'<p class="note">{escape(message(entry))}</p></article>\n'
            )
        page.write("</main></html>")
    return path
