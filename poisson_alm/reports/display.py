"""What every picture shares: a grey scale, a scale bar, a plane's name, and its choice."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..detector.arrays import Index
from ..io import Header
from ..io.source import lanes

_PROBES = 24  # planes of a channel that are looked at
_UNITS = {
    "µm": ((1e3, "mm"), (1.0, "µm"), (1e-3, "nm")),
    "deg": ((1.0, "deg"), (1 / 60, "arcmin"), (1 / 3600, "arcsec")),
}


class GreyScale(NamedTuple):
    """Black is `low` and white is `high`. Between them the grey is the share to this `power`."""

    low: float
    high: float
    power: float = 1.0

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return ((image - self.low) / (self.high - self.low)).clip(0, 1) ** self.power

    def ticks(self) -> list[float]:
        """The values of black, of middle grey and of white."""
        return [
            self.low + (self.high - self.low) * share ** (1 / self.power) for share in (0, 0.5, 1)
        ]

    def labels(self) -> list[str]:
        """With enough digits to tell them apart."""
        span = self.high - self.low
        digits = 3 + max(0, int(math.log10(max(abs(self.low), abs(self.high)) / span)))
        return [
            f"{value:,.0f}"
            if 100 <= span < 1e6
            else f"{value * (abs(value) > 1e-3 * span):.{digits}g}"
            for value in self.ticks()
        ]


def grey_scale(image: np.ndarray, offset: float = 0.0) -> GreyScale:
    """Linear, or the square root where a few bright pixels would leave the rest black."""
    finite = image[np.isfinite(image)].astype(np.float64)
    low, middle, high = np.percentile(finite, (0.1, 75, 99.9)) if finite.size else (0.0, 1.0, 1.0)
    if high - low <= 0.2 * (light := abs(high - offset)):  # a flat image: leave room for its noise
        low, high = low - 0.5 * light, high + 0.5 * light + 1e-30 + 1e-9 * abs(high)
    return GreyScale(float(low), float(high), 0.5 if middle - low < 0.25 * (high - low) else 1.0)


def pixel_unit(header: Header | None, pixels: float) -> tuple[float, str]:
    """A pixel's width, in a unit that suits a length of so many pixels."""
    step = header.pixel_sizes.get("X") if header else None
    if not step or step.unit not in _UNITS:
        return 1.0, "px"
    units = _UNITS[step.unit]
    size, name = next((unit for unit in units if unit[0] <= pixels * step.size), units[-1])
    return step.size / size, name


def scale_bar(header: Header | None, width: int) -> tuple[float, str]:
    """A round length of up to a quarter of the width: in pixels, and as text."""
    size, unit = pixel_unit(header, width / 4)
    most = size * max(width / 4, 1)
    decade = 10.0 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most * (1 + 1e-9))
    return length / size, f"{length:g} {unit}"


def contrast(plane: Any) -> float:
    """The variance between blocks of 4 x 4 pixels, less what white noise adds to it."""
    plane = np.atleast_2d(np.asarray(plane, np.float32))
    down, across = (min(length, 4) for length in plane.shape)
    whole = plane[: len(plane) // down * down, : plane.shape[1] // across * across]
    blocks = whole.reshape(len(whole) // down, down, -1, across)
    means, within = blocks.mean((1, 3)), blocks.var((1, 3)) / max(down * across - 1, 1)
    seen = np.isfinite(means)
    return float(means[seen].var() - within[seen].mean()) if seen.any() else -math.inf


def planes_with_signal(
    header: Header, read: Callable[[Index], Any], count: int = 1
) -> list[list[Index]]:
    """The same `count` planes of each channel: the one of most contrast, and others from all over.

    The channel that has the most contrast comes first, and so does each channel's best plane.
    """
    channels: dict[Index, list[Index]] = {}
    for [index] in lanes(header.planes_shape[:-2], None):
        if not header.is_alpha(index):
            channels.setdefault(tuple(index[a] for a in header.channel_axes), []).append(index)
    table = [*channels.values()]
    probed = np.unique(np.linspace(0, len(table[0]) - 1, _PROBES).round().astype(int))
    if len(table) * len(probed) == 1:
        return table
    scores = np.array([[contrast(read(planes[at])) for at in probed] for planes in table])
    order = np.argsort(-scores.max(axis=1), kind="stable")
    best = list(dict.fromkeys(scores.argmax(axis=1)[order]))[:count]
    is_lit = (scores >= 0.05 * scores.max(axis=1, keepdims=True)).any(axis=0)
    lit = [at for at in np.flatnonzero(is_lit) if at not in best]
    spread = np.linspace(0, len(lit) - 1, min(count - len(best), len(lit))).round().astype(int)
    chosen = [*best, *(lit[at] for at in spread)]
    return [
        [table[c][probed[at]] for at in sorted(chosen, key=lambda at: -scores[c, at])]
        for c in order
    ]
