"""Reading an HDF5 file's data sets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path, PurePosixPath
from posixpath import dirname, join
from typing import Any

import h5py
import numpy as np

from ...config import InputConfig, LimitsConfig
from ...errors import InputError
from .. import containers, plain_image
from ..containers import HISTORY, text
from ..sliced import Sliceable, sliced
from ..source import Metadata, Part, Source, check_size, is_result, with_missing
from ..units import pixel_steps
from . import nexus
from .tree import Tree, attributes, opened, tree_of
from .unwritten import Unwritten, check_sources


@dataclass
class _Reader:
    """`main` has the paths of the images that are denoised if none is chosen."""

    file: h5py.File
    tree: Tree
    main: list[str]
    limits: LimitsConfig

    def __post_init__(self) -> None:
        # A master file may link to more files than can be open at once.
        self.dataset: Callable[[str], Any] = lru_cache(4)(self.file.__getitem__)

    def labels(self, path: str) -> list[Any]:
        own = self.dataset(path).attrs.get("DIMENSION_LABELS", ())
        return list(own) if any(own) else nexus.axis_fields(self.file, path)

    def described(self, path: str) -> tuple[str, Metadata]:
        dataset = self.dataset(path)
        return containers.described(attributes(dataset), dataset.ndim, self.labels(path))

    def open(self, paths: list[str]) -> Source:
        file, tree, path = self.file, self.tree, paths[0]
        dataset, notes = self.dataset(path), _missing_notes(tree)
        check_size((), sorted(dataset.shape)[-1:], self.limits)
        check_sources(dataset)
        axes, metadata = self.described(path)
        if self.main and path not in self.main:
            counts = self.described(self.main[0])[0], tree.shapes[self.main[0]]
            axes = containers.axes_beside(axes, metadata, dataset.shape, *counts)
        fields = zip(axes, nexus.axis_fields(file, path), strict=True)
        group = dirname(path)
        sizes = pixel_steps(
            {a: nexus.even_step(file[join(group, n)]) for a, n in fields if n != "."}
        )
        masks = []
        if (detector := nexus.detector_of(tree, paths)) and not containers.is_map(path):
            sizes = nexus.pixel_sizes(file[detector]) | sizes
            masks = nexus.masks(tree, detector, dataset.shape)
        if masks:
            notes.append(f"the pixels that {masks[0]} rejects are missing")
        parents = map(str, PurePosixPath("/", path).parents)
        metadata |= {
            "pixel_sizes": sizes | metadata["pixel_sizes"],
            "name": path,
            "path": path,
            "groups": {parent: attributes(file[parent]) for parent in parents},
            "coordinates": nexus.coordinates(file, path),
            "result": is_result(text(file.attrs.get(HISTORY))),
            "notes": notes,
        }
        return sliced(self.values(path, masks), axes, metadata)

    def values(self, path: str, masks: list[str]) -> Sliceable:
        """With NaN at what was never written, what holds the `_FillValue`, and what is masked."""
        unwritten = cache(lambda: Unwritten(self.dataset(path)))

        def read(selection: tuple[slice, ...]) -> np.ndarray:
            dataset = self.dataset(path)
            values = containers.without_fill(dataset[selection], dataset.attrs)
            gaps = [nexus.rejected(self.dataset(mask), selection) for mask in masks]
            gaps += [unwritten().within(dataset, selection)] if unwritten() else []
            for missing in gaps:
                values = with_missing(values, missing)
            return values

        dataset = self.dataset(path)
        return Sliceable(read, dataset.shape, dataset.dtype, dataset.chunks)


def _missing_notes(tree: Tree) -> list[str]:
    names = list(dict.fromkeys(tree.missing.values()))
    listed = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return [f"it links to data in {listed}, which is missing"] if names else []


def _main(file: h5py.File, tree: Tree) -> list[str]:
    """By our own list, or by NeXus's declaration, or else the one plain image."""
    first = {paths[0]: tree.shapes[paths[0]] for paths in tree.arrays}
    if HISTORY in file.attrs:
        return [text(path) for path in file.attrs.get(containers.IMAGES, first)]
    signals = nexus.signals(file, tree)
    if any(path in tree.missing or len(tree.shapes[path]) > 1 for path in signals):
        return [path for path in signals if path in tree.shapes]
    first = {path: shape for path, shape in first.items() if nexus.may_be_image(tree, path)}
    plain = plain_image.main_arrays(first, file.__getitem__)
    if tree.missing and all(map(containers.is_map, plain)):
        return []
    if not signals:
        return plain
    # Beside a declared curve, an image may be the detector's or only a calibration.
    return [] if any(len(first[p]) > 1 for p in plain) else signals


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with opened(path) as file:
        tree = tree_of(file)
        reader, parts = _Reader(file, tree, _main(file, tree), limits), []
        if tree.missing and not reader.main and wanted.image is None:
            raise InputError(_missing_notes(tree)[0])
        main = set(reader.main)
        for paths in tree.arrays:
            paths = sorted(paths, key=lambda path: path not in main)
            names = (*paths, *(path.rpartition("/")[2] for path in paths))
            shown = len(tree.shapes[paths[0]]) > 1 or paths[0] in main
            parts.append(Part(partial(reader.open, paths), names, paths[0] in main, shown=shown))
        yield parts
