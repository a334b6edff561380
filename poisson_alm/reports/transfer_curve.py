"""The photon transfer curve: each block's variance over its mean, with the model's line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_COLUMNS = 3


def plot(axes: Axes, found: Any) -> None:
    """One channel's `Calibration`."""
    levels = np.linspace(min(found.levels.min(), found.offset), found.levels.max(), 200)
    line, error = found.variance(levels), found.variance_error
    axes.plot(found.levels, found.variances, ".", color="#555", label="16 x 16 blocks")
    axes.plot(levels, line, color="#d9480f", label="the model, with its error")
    axes.fill_between(levels, line / (1 + error), line * (1 + error), color="#d9480f", alpha=0.2)
    if found.pixel_share < 0.9:
        axes.plot(levels, found.pixel_share * line, "--", color="#d9480f", label="for one pixel")
    highest = 1.5 * max(line[-1], np.quantile(found.variances, 0.9))
    axes.set(xlabel="mean (ADU)", ylabel="variance (ADU²)", ylim=(0, highest))


def draw(channels: Sequence[Any]) -> Figure:
    """A panel for each channel's `Calibration`."""
    columns, rows = min(len(channels), _COLUMNS), -(-len(channels) // _COLUMNS)
    figure = Figure(figsize=(5.6 * columns, 4.4 * rows), layout="constrained")
    for number, found in enumerate(channels):
        axes = figure.add_subplot(rows, columns, number + 1)
        plot(axes, found)
        title = (
            f"gain {found.gain:.3g}, offset {found.offset:.5g}, read noise {found.read_noise:.3g}"
        )
        axes.set_title(f"channel {number}: {title}" if len(channels) > 1 else title)
        axes.legend(loc="upper left", title=f"noise check: {found.noise_check}")
    return figure
