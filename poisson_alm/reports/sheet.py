"""A self-contained HTML sheet of each image before and after."""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .._atomic import atomic_path
from ..config import Config, InputConfig
from ..errors import InputError
from ..io import open_image
from ..measuring.rows import Row
from ..notes import for_command
from .figures import display_scale
from .rings import COLOUR, visible_radius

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


class Card(NamedTuple):
    """One file, with its entry in the run record. `features` gives those to ring."""

    entry: dict[str, Any]
    message: str
    source: Path
    result: Any
    features: Callable[[], list[Row]] | None


def _first_plane(path: Path, image: InputConfig, config: Config) -> tuple[np.ndarray, int, bool]:
    """Every n-th pixel, because averaging would hide the noise; n; and whether it is flipped."""
    with open_image(path, image, config.limits) as source:
        header = source.header
        plane = source.plane((0,) * len(header.plane_axes))
    step = -(-max(plane.shape) // _SIDE)
    plane = plane[::step, ::step].astype(np.float64)
    flipped = header.origin == "lower"
    return plane[::-1] if flipped else plane, step, flipped


def _pictures(card: Card, config: Config) -> str:
    before, _, flipped = _first_plane(card.source, config.input, config)
    after, step, _ = _first_plane(card.result, InputConfig(axes=config.input.axes), config)
    same_units = config.detector.exposure is None and config.detector.background is None
    tags, offset = [], card.entry["planes"][0]["offset"]
    for title, plane in (("before", before), ("after", after)):
        scale = display_scale(after if same_units else plane, offset)
        grey = np.ma.filled(scale(np.nan_to_num(plane, nan=scale.vmin or 0.0)), 0)
        Image.fromarray((255 * grey).astype(np.uint8)).save(encoded := io.BytesIO(), "PNG")
        address = f"data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}"
        if card.features and title == "after":
            tags.append(_ringed(address, card.features(), step, after.shape, flipped))
        else:
            tags.append(f'<img alt="{title}" src="{address}">')
    return f"<div>{''.join(tags)}</div>"


def _ringed(address: str, rows: list[Row], step: int, shape: Sequence[int], flipped: bool) -> str:
    (height, width), circles = shape, ""
    for row in rows:
        y, x = row.y / step + 0.5, row.x / step + 0.5
        radius = visible_radius(row, step * max(shape)) / step
        circles += (
            f'<circle cx="{x:.2f}" cy="{height - y if flipped else y:.2f}" '
            f'r="{radius:.2f}" vector-effect="non-scaling-stroke"/>'
        )
    return (
        f'<svg role="img" aria-label="after, with proven features: {len(rows)}" '
        f'viewBox="0 0 {width} {height}"><image width="{width}" height="{height}" '
        f'href="{address}"/><g fill="none" stroke="{COLOUR}">{circles}</g></svg>'
    )


def _is_sound(entry: dict[str, Any]) -> bool:
    return bool(entry["status"] == "converged" and entry.get("noise_check") != "failed")


def write_sheet(path: Path, cards: Sequence[Card], config: Config) -> None:
    """Failures come first."""
    good, rings = sum(c.entry["status"] == "converged" for c in cards), bool(cards[0].features)
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as page,
    ):
        page.write(f"{_HEAD}<h1>{good} of {len(cards)} images converged</h1>")
        page.write("<p>Input on the left, result on the right; a stack's first plane.")
        page.write(" Rings mark the features that the photons prove." * rings + "</p><main>")
        for card in sorted(cards, key=lambda card: (_is_sound(card.entry), card.entry["input"])):
            entry = card.entry
            facts, pictures = entry["status"].replace("_", " "), ""
            if entry["output"]:
                gap = "no gap" if entry["gap"] is None else f"gap {entry['gap']:.2g}"
                facts += f", {entry['violated']:,} violated, {gap}, {entry['seconds']:.1f} s"
                try:
                    pictures = _pictures(card, config)
                except InputError as error:
                    pictures = f'<p class="note">{escape(str(error))}</p>'
            style = "" if _is_sound(entry) else ' class="bad"'
            page.write(
                f"<article{style}><h2>{escape(entry['input'])}</h2><p>{escape(facts)}</p>{pictures}"
                f'<p class="note">{escape(for_command(card.message))}</p></article>\n'
            )
        page.write("</main></html>")
