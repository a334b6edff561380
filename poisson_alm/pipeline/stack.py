"""The planes of an array, a tensor, an `Image`, a Dask array or an open file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..config import MAP_NAMES, Config, ConfigLike, with_psf, with_settings
from ..config.psf import psf_settings
from ..detector import Detector, arrays, check_same_shape
from ..detector.arrays import Array, Index
from ..detector.maps import Maps
from ..errors import InputError
from ..io import Image, Source
from ..measuring.labels import LabelPlane
from ..notes import Note, Topic
from .layout import Layout

if TYPE_CHECKING:
    from ..optics.choosing import Psfs

_MOST_CHANNELS = 32


def _nothing(index: Index) -> None:
    return None


@dataclass(frozen=True, eq=False)
class Stack:
    """Planes that can be read in any order and any number of times, with all that goes with them.

    Attributes:
        read: gives the stored values at an index of `layout.leading`.
        dtype: of the results.
        maps: the exposure, background and mask that were given as keywords.
        array: all the planes, unless they come from a file.
        paired: gives the candidate or the labels of a plane.
        psfs: what blurs the planes, if the image is to be sharp.
        surveyed: the detector, if it is known already.
    """

    config: Config
    layout: Layout
    read: Callable[[Index], Array]
    dtype: torch.dtype = torch.float32
    maps: Mapping[str, Any] = field(default_factory=dict)
    array: Any = None
    notes: tuple[Note, ...] = ()
    paired: Callable[[Index], Any] = _nothing
    psfs: "Psfs | None" = None
    surveyed: Detector | None = None

    @classmethod
    def of_array(
        cls,
        counts: Any,
        config: ConfigLike,
        settings: Mapping[str, Any],
        links: bool = False,
        lazy: bool = False,
    ) -> "Stack":
        """`settings` are the keywords of `denoise`. If `lazy`, a Dask array is not computed."""
        maps = {name: settings[name] for name in MAP_NAMES if settings.get(name) is not None}
        config = with_settings(config, {**settings, **dict.fromkeys(maps)})
        values = arrays.images(counts, "counts", config, lazy)
        layout = Layout.of(
            counts if isinstance(counts, Image) else values, config.stack.along, links
        )
        planes = layout.planar(values)
        return cls(config, layout, planes.__getitem__, arrays.result_dtype(values), maps, planes)

    @classmethod
    def of_file(cls, image: Source, config: Config, links: bool = False) -> "Stack":
        header, layout = image.header, Layout.of(image.header, config.stack.along, links)
        stack = cls(config, layout, lambda index: arrays.numeric(image.plane(index), "the image"))
        stack = stack.with_notes(Topic.FILE, *header.metadata["notes"])
        shape, axes = header.shape, header.axes
        unnamed = len(shape) > 2 and axes[-3] in "ZQI" and not config.input.axes
        if header.metadata.get("alpha"):
            text = "its alpha channel is transparency, and is neither denoised nor audited"
            stack = stack.with_notes(Topic.AXES, text)
        elif unnamed and 1 < shape[-1] <= _MOST_CHANNELS and 2 * shape[-1] < min(shape[-3:-1]):
            stack = stack.with_notes(
                Topic.AXES,
                f"shape {shape} is read as planes of {shape[-2]} x {shape[-1]}: if its last axis "
                f"is channels or time, set input.axes to {axes[:-3]}YXC or {axes[:-3]}YXT",
            )
        planes = zip(header.plane_axes, layout.leading, strict=True)
        free = [at for at, (letter, length) in enumerate(planes) if letter in "EHQ" and length > 1]
        if links and config.stack.along == "auto" and layout.axis is None and len(free) > 1:
            stack = stack.with_notes(
                Topic.LINKING,
                f"none of its {len(free)} long axes is depth or time, so each plane is denoised "
                f"alone: set stack.along to one whose planes are alike, such as {free[-1]}",
            )
        return stack

    def with_notes(self, topic: Topic, *texts: str) -> "Stack":
        return replace(self, notes=(*self.notes, *(Note(topic, text) for text in texts)))

    def with_psf(self, psf: Any = None) -> "Stack":
        """`psf` is as for `deconvolve`. A 3-D one links the planes along their depth."""
        from ..optics.choosing import Target, choose  # SciPy's parts are slow to import

        layout, given = self.layout, []
        config = self.config if psf is None else with_psf(self.config, psf)
        if psf is not None and psf_settings(psf) is None:
            several = isinstance(psf, list | tuple) and not isinstance(psf[0], list | tuple)
            for one in psf if several else [psf]:
                if not isinstance(one, Image):
                    one = arrays.plane(arrays.numeric(one, "the PSF"), torch.device("cpu")).numpy()
                    if layout.origin is not None and not layout.header and one.ndim == 3:
                        one = np.moveaxis(one, layout.origin - len(layout.shape), 0)
                given.append(one)
        depth = layout.depth(config.stack.along)
        psfs = choose(given, config, Target(layout.planes_shape, layout.header, depth))
        blurred = replace(self, config=config, layout=replace(layout, axis=psfs.depth), psfs=psfs)
        return blurred.with_notes(Topic.PSF, *psfs.changes)

    def with_candidate(self, candidate: Any, lazy: bool = False) -> "Stack":
        """It has the shape of the user's array."""
        values = arrays.numeric(candidate, "the candidate", lazy)
        check_same_shape(self.layout.shape, values.shape)
        return replace(self, paired=self.layout.planar(values).__getitem__)

    def with_labels(self, labels: Array) -> "Stack":
        """They must broadcast to the planes' shape."""
        shape = self.layout.planes_shape
        own = (1,) * (len(shape) - labels.ndim) + tuple(labels.shape)
        fits = len(own) == len(shape) and own[-2:] == shape[-2:]
        if not fits or any(n not in (1, full) for n, full in zip(own, shape, strict=True)):
            raise InputError(f"the labels have shape {tuple(labels.shape)}, and the counts {shape}")
        plane = lru_cache(maxsize=1)(lambda index: LabelPlane(labels.reshape(own)[index]))

        def paired(index: Index) -> LabelPlane:
            return plane(tuple(at % n for at, n in zip(index, own, strict=False)))

        return replace(self, paired=paired)

    def __len__(self) -> int:
        return math.prod(self.layout.leading)

    def plane_name(self, index: Index, axes: Sequence[int] | None = None) -> str:
        """For messages. With `axes`, it names the planes that lie alike along those."""
        if self.layout.header:
            return self.layout.header.plane_name(index, axes)
        places = list(index) if axes is None else [index[axis] for axis in axes]
        return f"{'plane' if len(places) == len(index) else 'channel'} {places}" if places else ""

    def counted(self, index: Index) -> Array:
        """As `read`, but a plane of transparency is one of missing pixels."""
        missing = np.broadcast_to(np.nan, self.layout.planes_shape[-2:])
        return missing if self.layout.is_alpha(index) else self.read(index)

    @property
    def unsurveyed(self) -> Detector:
        """With its settings and maps, and nothing that the data say."""
        layout, header = self.layout, self.layout.header
        maps = Maps.load(layout.planes_shape, self.config, self.maps, layout.planar_map)
        said = header.metadata if header else {}
        if cause := said.get("not_counts"):
            raise InputError(f"{cause}, so they are no photon counts: export the linear raw data")
        kind = "lossy" if said.get("lossy") else said.get("detector", "")
        return Detector(self.config.detector, maps, kind, psfs=self.psfs and self.psfs.kernels)

    @cached_property
    def detector(self) -> Detector:
        """With its noise model, for which a few of the planes are read."""
        header = self.layout.header
        along = self.layout.axis if self.psfs or self.config.stack.along != "auto" else None
        axes = header.plane_axes if header else None
        return self.surveyed or self.unsurveyed.surveyed(self.counted, axes, along, self.plane_name)
