"""One offline HTML page, on which each file of a run can be explored before and after."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib import colormaps
from PIL import Image

from ..._atomic import atomic_path
from ..._seal import BLANK
from ...errors import InputError
from ...io.folders import unread_kinds
from ...settings import for_command
from ...verdict import Verdict, folder_headline
from ..display import GreyScale, grey_scale, pixel_unit
from ..marks import COLOUR, visible_radius
from ..view import View

_PIXELS = 2**24  # in all the page's pictures together, unless that makes them smaller than below
_SIDES = (128, 1024)
_NARROWEST = 8  # pixels
_GREYS = 127  # and one more index for a missing pixel


class Card(NamedTuple):
    """One file. `views` gives the name of the image shown, and so many planes of each channel."""

    name: str
    verdict: Verdict
    notes: Sequence[str]
    views: Callable[[int], tuple[str, list[View]]]


def _picture(image: np.ndarray, scale: GreyScale, colours: str = "gray") -> dict[str, Any]:
    """A PNG, and the values at both ends and in the middle of its colours."""
    shares = scale(image.astype(np.float64))
    levels = np.nan_to_num(np.rint(shares * (_GREYS - 1)), nan=_GREYS).astype(np.uint8)
    palette = colormaps[colours](np.linspace(0, 1, _GREYS), bytes=True)[:, :3]
    picture = Image.fromarray(levels)
    picture.putpalette([*palette.ravel().tolist(), 48, 48, 63])
    encoded = io.BytesIO()
    picture.save(encoded, "PNG")
    return {
        "png": f"data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}",
        "values": scale.labels(),
        "colours": ",".join(f"#{bytes(colour).hex()}" for colour in palette[::18]),
    }


def _reduced(image: np.ndarray, step: int) -> np.ndarray:
    """Every n-th pixel, since averaging would hide the noise. A block's bright point is kept."""
    if step == 1:
        return image
    taken = image[::step, ::step]
    padded = np.pad(image, [(0, -length % step) for length in image.shape], "edge")
    highest = np.fmax.reduce(padded.reshape(len(taken), step, -1, step), axis=(1, 3))
    rise = np.nan_to_num(highest - taken)
    usual = np.quantile(rise, 0.99)
    brightest = np.quantile(np.nan_to_num(highest), 0.99)
    return np.where((rise > 2 * usual) | (highest > 2 * abs(brightest)), highest, taken)


def _plane(view: View, side: int) -> dict[str, Any]:
    header, shape = view.header, view.counts.shape
    step, flipped = -(-max(shape) // side), header.origin == "lower"
    layers: dict[str, Any] = {
        "input": (view.counts, view.scales[0]),
        "result": (view.result, view.scales[1]),
        "residual": (view.residual.round(1), GreyScale(-4, 4), "RdBu_r"),
    }
    if view.error is not None:
        layers["standard error"] = (view.error, grey_scale(view.error)._replace(low=0), "magma")
    height, width = view.counts[::step, ::step].shape
    circles = ""
    for row in view.features or ():
        y, x = row.y / step + 0.5, row.x / step + 0.5
        circles += (
            f'<circle cx="{x:.2f}" cy="{height - y if flipped else y:.2f}" '
            f'r="{visible_radius(row, max(shape)) / step:.2f}" class="{row.kind}"/>'
        )
    size, unit = pixel_unit(header, shape[1] / 4)
    others = [axis for axis in range(len(view.index)) if axis not in header.channel_axes]
    return {
        "channel": header.plane_name(view.index, header.channel_axes),
        "plane": header.plane_name(view.index, others),
        "place": [view.index[axis] for axis in others],
        "size": [width, height],
        "pixel": [size * step, unit],
        "step": step,
        "circles": circles,
        "layers": {
            name: _picture(_reduced(image, step)[:: -1 if flipped else 1], *rest)
            for name, (image, *rest) in layers.items()
        },
    }


def _article(card: Card, files: int) -> dict[str, Any]:
    """The first plane is there without scripts too. The script reads the others from the JSON."""
    article: dict[str, Any] = {"card": card, "notes": list(map(for_command, card.notes))}
    if card.verdict.status == "failed":
        return article
    try:
        label, views = card.views(5 if files <= 10 else 3 if files <= 50 else 1)
    except InputError as error:
        return article | {"notes": [*article["notes"], str(error)]}
    side = int(np.clip(np.sqrt(_PIXELS // files / (3 * len(views))), *_SIDES))
    planes = [_plane(view, side) for view in views]
    first = {name: planes[0]["layers"][name].pop("png") for name in ("input", "result")}
    first["circles"] = planes[0].pop("circles")
    (width, height), ringed = planes[0]["size"], views[0].features is not None
    shown = {"label": label, "planes": planes, "first": first, "ringed": ringed}
    if (psf := views[0].psf) is not None:
        cuts = [psf[len(psf) // 2], psf[:, psf.shape[1] // 2]][: 1 + (len(psf) > 1)]
        shown["psf"] = [_picture(cut, GreyScale(0, psf.max(), 0.5), "magma")["png"] for cut in cuts]
    # Only a line or a spectrum is stretched.
    shape = width / height if min(width, height) >= _NARROWEST else np.clip(width / height, 0.5, 6)
    return article | shown | {"shape": f"{shape:.4f}"}


def write_page(
    path: Path, cards: Sequence[Card], settings: Sequence[str], unread: Sequence[Path]
) -> None:
    """Failures come first. `settings` are lines of text, and `unread` the files left out."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    templates.policies["json.dumps_kwargs"] = {}  # the layers keep their order
    ordered = sorted(cards, key=lambda card: (card.verdict.certified, card.name))
    several = len(cards) > 1 or bool(unread)
    parts = templates.get_template("page.html").generate(
        title=folder_headline([card.verdict for card in cards], len(unread)) if several else None,
        articles=(_article(card, len(cards)) for card in ordered),
        settings=settings,
        unread=[file.as_posix() for file in unread],
        advice=unread_kinds(unread),
        caution=cards[0].verdict.caution,
        colour=COLOUR,
        seal=BLANK,
    )
    with (
        atomic_path(path, sealed=True) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as page,
    ):
        page.writelines(parts)
