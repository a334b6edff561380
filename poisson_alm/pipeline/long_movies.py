"""The first pass over a long movie, which gives each plane its low-rank estimate."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import report
from ..alm.trainer import own_mode
from ..detector.arrays import Index
from ..errors import naming
from ..estimates.movies.mixture import Prior
from ..estimates.movies.window import WindowModel, window_model
from ..estimates.tiles import Window, fading_spans
from ..multiscale import Observation
from .stack import Stack

_FEWEST_FRAMES, _FEWEST_IF_FAST, _FEWEST_DEPTHS = 16, 32, 100
_NARROWEST = 12  # pixels
_LONGEST, _OVERLAP, _AT_ONCE = 1024, 32, 16  # frames

Windows = Sequence[tuple[slice, Tensor]]  # frames, and how they fade in and out


def windows_of(stack: Stack) -> Windows:
    """Along the linked axis; none if it is short. Many movies are saved as depths."""
    layout = stack.layout
    if layout.axis is None or min(layout.planes_shape[-2:]) < _NARROWEST:
        return []
    header, length = layout.header, layout.leading[layout.axis]
    is_depth = header and header.has_named_depth and header.plane_axes[layout.axis] == "Z"
    fewest = _FEWEST_IF_FAST if stack.config.objective.fast else _FEWEST_FRAMES
    long = length >= (_FEWEST_DEPTHS if is_depth else fewest)
    return fading_spans(length, _LONGEST, _OVERLAP) if long else []


def fitted_window(
    stack: Stack, planes: list[Index], crop: Window | None = None
) -> WindowModel | None:
    """None for a colour mosaic."""

    def observations() -> Iterator[Observation]:
        for index in planes:
            with naming(stack.plane_name(index)):
                reading = stack.detector.read(index, stack.read(index), stack.dtype)
            reading = reading.cropped(crop) if crop else reading
            report()
            yield from reading.raster.split(reading.observation)

    with own_mode(), torch.autocast("cpu", enabled=False), lending_threads():
        if stack.detector.read(planes[0], stack.read(planes[0]), stack.dtype).raster.mosaic:
            return None
        shape = (len(planes), *next(observations()).counts.shape)
        return window_model(observations, shape, stack.config.objective)


def priors(
    windows: Windows, axis: int, model_of: Callable[[Index, int], WindowModel | None]
) -> Callable[[Index], Prior | None]:
    """`model_of` takes a lane's index without `axis`, and the number of a window."""
    model_of = lru_cache(2)(model_of)

    @lru_cache(4)
    def rendered(lane: Index, number: int, block: int) -> Prior | None:
        model = model_of(lane, number)
        with own_mode(), torch.autocast("cpu", enabled=False), lending_threads():
            frames = slice(block * _AT_ONCE, (block + 1) * _AT_ONCE)
            return model.prior(frames) if model else None

    def prior(index: Index) -> Prior | None:
        lane, parts = (*index[:axis], *index[axis + 1 :]), []
        for number, (span, fading) in enumerate(windows):
            at = index[axis] - span.start
            if 0 <= at < len(fading) and fading[at]:
                block = rendered(lane, number, at // _AT_ONCE)
                if block is None:
                    return None
                parts.append(fading[at] * torch.stack([block.image[at % _AT_ONCE], block.share]))
                length = len(fading)
        image, share = torch.stack(parts).sum(0)
        return Prior(image, share, length)

    return prior


def read_priors(stack: Stack, crop: Window | None) -> Callable[[Index], Prior | None]:
    """Each window is read and fitted when one of its planes is first asked for."""
    windows, axis = windows_of(stack), stack.layout.axis
    assert axis is not None

    def model_of(lane: Index, number: int) -> WindowModel | None:
        frames = range(stack.layout.leading[axis])[windows[number][0]]
        return fitted_window(stack, [(*lane[:axis], at, *lane[axis:]) for at in frames], crop)

    return priors(windows, axis, model_of)
