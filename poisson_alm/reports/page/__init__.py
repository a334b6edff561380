"""One offline HTML page, on which each file of a run can be explored before and after."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from PIL import Image

from ..._atomic import atomic_path
from ...errors import InputError
from ...notes import for_command
from .. import SHEET_MARK
from ..display import GreyScale, channel_axes, grey_scale, pixel_unit, plane_name
from ..marks import COLOUR, visible_radius
from ..view import View

_PIXELS = 2**24  # in all the page's pictures together, unless that makes them smaller than below
_SIDES = (128, 1024)
_GREYS = 127  # and one more index for a missing pixel
_TOOLS = (
    '<label>plane <select name="plane"></select></label>'
    '<label>channel <select name="channel"></select></label>'
    '<label>right side <select name="right"></select></label>'
    '<span><button name="in" aria-label="zoom in">+</button>'
    '<button name="out" aria-label="zoom out">&minus;</button>'
    '<button name="fit">fit</button></span>'
)


class Card(NamedTuple):
    """One file, with its entry in the run record. `views` gives so many planes of each channel."""

    name: str
    entry: dict[str, Any]
    views: Callable[[int], list[View]]


def _picture(image: np.ndarray, scale: GreyScale, colours: str = "gray") -> dict[str, Any]:
    """A PNG, and the values at both ends and in the middle of its colours."""
    shares = scale(image.astype(np.float64))
    levels = np.nan_to_num(np.rint(shares * (_GREYS - 1)), nan=_GREYS).astype(np.uint8)
    palette = colormaps[colours](np.linspace(0, 1, _GREYS), bytes=True)[:, :3]
    picture = Image.fromarray(levels)
    picture.putpalette([*palette.ravel().tolist(), 48, 48, 63])
    picture.save(encoded := io.BytesIO(), "PNG")
    return {
        "png": f"data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}",
        "values": scale.labels(),
        "colours": ",".join(f"#{bytes(colour).hex()}" for colour in palette[::18]),
    }


def _plane(view: View, side: int) -> dict[str, Any]:
    """Of a large plane it takes every n-th pixel, because averaging would hide the noise."""
    header, shape = view.header, view.counts.shape
    step, flipped = -(-max(shape) // side), header.origin == "lower"
    taken = np.s_[::step, ::step]
    layers: dict[str, Any] = {
        "input": (view.counts, view.scales[0]),
        "result": (view.result, view.scales[1]),
        "residual": (view.residual.round(1), GreyScale(-4, 4), "RdBu_r"),
    }
    if view.error is not None:
        layers["standard error"] = (view.error, grey_scale(view.error)._replace(low=0), "magma")
    height, width = view.counts[taken].shape
    circles = ""
    for row in view.features or ():
        y, x = row.y / step + 0.5, row.x / step + 0.5
        circles += (
            f'<circle cx="{x:.2f}" cy="{height - y if flipped else y:.2f}" '
            f'r="{visible_radius(row, max(shape)) / step:.2f}" class="{row.kind}"/>'
        )
    size, unit = pixel_unit(header, shape[1] / 4)
    others = [axis for axis in range(len(view.index)) if axis not in channel_axes(header)]
    return {
        "channel": plane_name(header, view.index, channel_axes(header)),
        "plane": plane_name(header, view.index, others),
        "place": [view.index[axis] for axis in others],
        "size": [width, height],
        "pixel": [size * step, unit],
        "step": step,
        "circles": circles,
        "layers": {
            name: _picture(image[taken][:: -1 if flipped else 1], *rest)
            for name, (image, *rest) in layers.items()
        },
    }


def _viewer(views: list[View], pixels: int) -> str:
    """The first plane is there without scripts too. The script reads the others from the JSON."""
    side = int(np.clip(np.sqrt(pixels / (3 * len(views))), *_SIDES))
    planes = [_plane(view, side) for view in views]
    (width, height), layers = planes[0]["size"], planes[0]["layers"]
    before, after = (layers[name].pop("png") for name in ("input", "result"))
    circles, stored = planes[0].pop("circles"), json.dumps(planes).replace("<", "\\u003c")
    return (
        f'<div class="tools">{_TOOLS}</div>'
        f'<div class="stage" style="--shape:{min(max(width / height, 0.5), 6):.4f}">'
        f'<div class="right"><img alt="after" loading="lazy" src="{after}">'
        f'<svg viewBox="0 0 {width} {height}" preserveAspectRatio="none" '
        f'stroke="{COLOUR}">{circles}</svg></div>'
        f'<div class="left"><img alt="before" loading="lazy" src="{before}"></div>'
        '<span class="name"></span><span class="bar"></span></div>'
        '<input name="split" type="range" value="50" aria-label="before and after">'
        f'<div class="keys"></div><script type="application/json">{stored}</script>'
    )


def _is_sound(entry: dict[str, Any]) -> bool:
    return bool(entry["status"] == "converged" and entry.get("noise_check") != "failed")


def _facts(entry: dict[str, Any]) -> Iterable[str]:
    if entry["status"] == "failed":
        yield "There is no result."
        return
    if entry.get("noise_check") == "failed":
        yield "Not certified: the data do not agree with the noise model."
    elif entry["violated"]:
        yield f"Not certified: {entry['violated']:,} regions disagree with the data."
    else:
        yield "Passed: no region disagrees with the data." + " The solver did not finish." * (
            entry["status"] != "converged"
        )
    cameras = {(p["gain"], p["offset"], p.get("read_noise", 0)) for p in entry["planes"]}
    models = [
        "photon counts"
        if camera == (1, 0, 0)
        else "gain {:.3g}, offset {:.5g}, read noise {:.3g}".format(*camera)
        for camera in sorted(cameras)[:4]
    ]
    how = "estimated" if entry.get("estimated") else "given" if cameras != {(1, 0, 0)} else ""
    yield (
        f"Noise model{f' ({how})' * bool(how)}: {'; '.join(models)}. "
        f"Noise check: {entry.get('noise_check', 'unknown')}."
    )
    yield from (f"{line[0].upper()}{line[1:]}." for line in entry.get("psf", ()))


def _article(card: Card, files_in_run: int) -> str:
    entry, viewer = card.entry, ""
    notes = [entry["error"]] if "error" in entry else list(entry.get("notes", ()))
    if entry["output"]:
        try:
            planes = 5 if files_in_run <= 10 else 3 if files_in_run <= 50 else 1
            viewer = _viewer(card.views(planes), _PIXELS // files_in_run)
        except InputError as error:
            notes.append(str(error))
    verdict, *facts = map(escape, _facts(entry))
    return (
        f'<article class="{"good" if _is_sound(entry) else "bad"}"><h2>{escape(card.name)}</h2>'
        f'<p class="verdict">{verdict}</p>{viewer}<p>{"<br>".join(facts)}</p>'
        + "".join(f'<p class="note">{escape(for_command(note))}</p>' for note in notes)
        + "</article>\n"
    )


def write_page(path: Path, cards: Sequence[Card], settings: Sequence[str]) -> None:
    """Failures come first. `settings` are lines of text."""
    style, script = (
        files(__name__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js")
    )
    good, several = sum(_is_sound(card.entry) for card in cards), len(cards) > 1
    title = f"{good:,} of {len(cards):,} images passed" if several else "Before and after"
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as page,
    ):
        page.write(
            f'<!doctype html><html lang="en"><meta charset="utf-8">{SHEET_MARK}'
            f'<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<style>{style}</style><header><h1>{title}</h1>"
            "<p>Move the slider between the input and the result. Zoom with the buttons, or with "
            "Ctrl and the wheel, and drag the picture. The residual of a right result is noise "
            "alone. Passing does not prove that faint details are real.</p>"
            f"<details><summary>Settings</summary><pre>{escape(chr(10).join(settings))}</pre></details>"
        )
        if several:
            page.write(
                '<input name="find" type="search" placeholder="find a file" aria-label="find">'
                '<label><input name="problems" type="checkbox"> only the failures</label>'
            )
        page.write("</header><main>")
        for card in sorted(cards, key=lambda card: (_is_sound(card.entry), card.name)):
            page.write(_article(card, len(cards)))
        page.write(f"</main><script>{script}</script></html>")
