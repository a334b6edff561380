"""The one source of planes: an array, a tensor, an `Image`, a Dask array or an open file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..config import MAP_NAMES, Config, ConfigLike, with_psf, with_settings
from ..config.psf import psf_settings
from ..detector import Detector, NoiseCheck, NoiseModel, arrays, check_same_shape
from ..detector.arrays import Array, Index
from ..detector.maps import Maps
from ..io import Image, Source
from ..notes import Notes, Topic
from .layout import Layout

if TYPE_CHECKING:
    from ..optics.choosing import Psfs

_MOST_CHANNELS = 32


@dataclass
class PlaneSource:
    """Planes that can be read in any order, with their axes, maps and detector.

    Attributes:
        read: gives the stored values at an index of `layout.leading`.
        dtype: of the results.
        maps: the exposure, background and mask that were given as keywords.
        array: all the planes, unless they come from a file.
        notes: gathers what the user should hear of them.
        models: gathers their noise models.
        psfs: what blurs them, if the image is to be sharp.
    """

    config: Config
    layout: Layout
    read: Callable[[Index], Array]
    dtype: torch.dtype = torch.float32
    maps: Mapping[str, Any] = field(default_factory=dict)
    array: Any = None
    notes: Notes = field(default_factory=Notes)
    models: set[NoiseModel] = field(default_factory=set)
    psfs: "Psfs | None" = None

    @classmethod
    def of_array(
        cls,
        counts: Any,
        config: ConfigLike,
        settings: Mapping[str, Any],
        links: bool = False,
        lazy: bool = False,
    ) -> "PlaneSource":
        """`settings` are the keywords of `denoise`. If `lazy`, a Dask array is not computed."""
        maps = {name: settings[name] for name in MAP_NAMES if settings.get(name) is not None}
        config = with_settings(config, {**settings, **dict.fromkeys(maps)})
        values = arrays.images(counts, "counts", config, lazy)
        layout = Layout.of(
            counts if isinstance(counts, Image) else values, config.stack.along, links
        )
        planes, dtype = layout.planar(values), arrays.result_dtype(values)
        source = cls(config, layout, planes.__getitem__, dtype, maps, planes)
        shape = layout.planes_shape
        if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 8:
            text = f"shape {shape} is read as (..., H, W): move a colour axis to the front"
            source.notes.add(Topic.AXES, text)
        return source

    @classmethod
    def of_file(cls, image: Source, config: Config, links: bool = False) -> "PlaneSource":
        header, layout = image.header, Layout.of(image.header, config.stack.along, links)
        source = cls(config, layout, lambda index: arrays.numeric(image.plane(index), "the image"))
        for text in header.metadata["notes"]:
            source.notes.add(Topic.FILE, text)
        shape, axes = header.shape, header.axes
        unnamed = len(shape) > 2 and axes[-3] in "ZQI" and not config.input.axes
        if header.metadata.get("alpha"):
            text = "its alpha channel is transparency, and is neither denoised nor audited"
            source.notes.add(Topic.AXES, text)
        elif unnamed and 1 < shape[-1] <= _MOST_CHANNELS and 2 * shape[-1] < min(shape[-3:-1]):
            source.notes.add(
                Topic.AXES,
                f"shape {shape} is read as planes of {shape[-2]} x {shape[-1]}: if its last axis "
                f"is channels or time, set input.axes to {axes[:-3]}YXC or {axes[:-3]}YXT",
            )
        planes = zip(header.plane_axes, layout.leading, strict=True)
        free = [at for at, (letter, length) in enumerate(planes) if letter in "EHQ" and length > 1]
        if links and config.stack.along == "auto" and layout.axis is None and len(free) > 1:
            source.notes.add(
                Topic.LINKING,
                f"none of its {len(free)} long axes is depth or time, so each plane is denoised "
                f"alone: set stack.along to one whose planes are alike, such as {free[-1]}",
            )
        return source

    def with_psf(self, psf: Any = None) -> "PlaneSource":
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
        for change in psfs.changes:
            self.notes.add(Topic.PSF, change)
        return replace(self, config=config, layout=replace(layout, axis=psfs.depth), psfs=psfs)

    def afresh(self) -> "PlaneSource":
        """For another run, with the same detector and no notes or models yet."""
        source = replace(self, notes=Notes(), models=set())
        source.detector = self.detector
        return source

    @property
    def psf_planes(self) -> int:
        return self.psfs.kernels.shape[-3] if self.psfs else 1

    def __len__(self) -> int:
        return math.prod(self.layout.leading)

    def alongside(self, candidate: Any, lazy: bool = False) -> Callable[[Index], Array]:
        """`read` for a candidate in the shape of the user's array."""
        values = arrays.numeric(candidate, "the candidate", lazy)
        check_same_shape(self.layout.shape, values.shape)
        return self.layout.planar(values).__getitem__

    def counted(self, index: Index) -> Array:
        """As `read`, but a plane of transparency is one of missing pixels."""
        missing = np.broadcast_to(np.nan, self.layout.planes_shape[-2:])
        return missing if self.layout.is_alpha(index) else self.read(index)

    @property
    def given(self) -> Detector:
        """With its maps, and not yet surveyed."""
        layout, header = self.layout, self.layout.header
        maps = Maps.load(layout.planes_shape, self.config, self.maps, layout.planar_map)
        lossy, psfs = bool(header and header.metadata.get("lossy")), self.psfs and self.psfs.kernels
        return Detector(self.config.detector, maps, lossy, psfs=psfs)

    @cached_property
    def detector(self) -> Detector:
        """With its noise model, which a few of the planes may be read for."""
        header = self.layout.header
        along = self.layout.axis if self.psfs or self.config.stack.along != "auto" else None
        return self.given.surveyed(self.counted, header.plane_axes if header else None, along)

    @property
    def noise_check(self) -> NoiseCheck:
        """The worst of the planes so far."""
        return NoiseCheck.worst(model.check for model in self.models)
