"""What a NeXus file declares: its signals, their axes, and its detectors' masks and pixels."""

import re
from contextlib import suppress
from posixpath import dirname, join
from typing import Any

import h5py
import numpy as np

from ..containers import is_map, text
from ..units import Step, pixel_steps
from .tree import Tree, attributes

# Bits 16 to 30 of a pixel_mask only describe a pixel. Bit 31 marks an interpolated value.
_REJECTED = 0x8000FFFF
_HOMES_OF_IMAGES = (
    "",
    "NXentry",
    "NXsubentry",
    "NXdata",
    "NXdetector",
    "NXcollection",
    "NXprocess",
)
_MASK = re.compile(r"pixel_mask(_\d+)?")


def _words(value: Any) -> list[str]:
    """A list of names, or the older form in which one string holds them all."""
    names = [text(name) for name in np.ravel(value)]
    return re.split(r"[:,]\s*", names[0].strip("[]")) if len(names) == 1 else names


def _groups(tree: Tree, kind: str) -> list[str]:
    return [path for path, found in tree.classes.items() if found == kind]


def _signals(file: h5py.File, tree: Tree, group: str) -> list[str]:
    """Of an NXdata group. An Eiger's names none, and holds nothing but its frames."""
    if "signal" in (attrs := file[group].attrs):
        return [join(group, _words(attrs["signal"])[0])]
    fields = [path for path in (*tree.shapes, *tree.missing) if dirname(path) == group]
    present = [path for path in fields if path in tree.shapes]
    marked = [path for path in present if _words(file[path].attrs.get("signal", "")) == ["1"]]
    return marked or [path for path in fields if re.fullmatch(r".*/data(_\d+)?", path)]


def signals(file: h5py.File, tree: Tree) -> list[str]:
    """The paths that the file declares as its data, which may lead nowhere.

    An entry's default comes before its other plots, and those before its detectors' frames. Curves
    count only if there is no image.
    """
    images, curves = list[str](), list[str]()
    for entry in dict.fromkeys(path.partition("/")[0] for path in tree.classes):
        plots = [g for g in _groups(tree, "NXdata") if g.partition("/")[0] == entry]
        default = join(entry, text(file[entry].attrs.get("default", "")))
        detectors = [g for g in _groups(tree, "NXdetector") if g.startswith(f"{entry}/")]
        tiers = [
            _signals(file, tree, default) if default in plots else [],
            [path for plot in plots for path in _signals(file, tree, plot)],
            [join(detector, "data") for detector in detectors],
        ]
        for tier in tiers:
            found = [p for p in tier if p in tree.missing or len(tree.shapes.get(p, ())) > 1]
            if found := [path for path in found if not is_map(path)]:
                images += found
                break
        curves += [path for path in tiers[0] or tiers[1] if path in tree.shapes]
    return images or curves


def may_be_image(tree: Tree, path: str) -> bool:
    """Not so the fields of a sample, a stage, a monitor and the like."""
    return tree.classes.get(dirname(path), "") in _HOMES_OF_IMAGES


def axis_fields(file: h5py.File, path: str) -> list[str]:
    """The name of each axis's data set in the signal's group, with "." where there is none."""
    signal, group = file[path], file[dirname(path) or "/"]
    named = _words(group.attrs.get("signal", "")) == [path.rpartition("/")[2]]
    names = _words(group.attrs.get("axes", ()) if named else signal.attrs.get("axes", ()))
    fields = ["."] * signal.ndim
    for place, name in enumerate(names):
        with suppress(IndexError, TypeError, ValueError):
            [axis] = np.ravel(group.attrs.get(f"{name}_indices", place)).astype(int)
            if name != "." and isinstance(group.get(name), h5py.Dataset):
                fields[axis] = name
    return fields


def coordinates(file: h5py.File, path: str) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The values and attributes of every axis that the signal's group names, by their paths."""
    group = file[dirname(path) or "/"]
    names = [*axis_fields(file, path), *_words(group.attrs.get("axes", ()))]
    names += [key.removesuffix("_indices") for key in group.attrs if key.endswith("_indices")]
    fields = {join(dirname(path), name): group.get(name) for name in names if name.strip(".")}
    return {
        name: (field[()], attributes(field))
        for name, field in fields.items()
        if isinstance(field, h5py.Dataset) and name != path and field.dtype.kind in "biufS"
    }


def even_step(field: Any) -> tuple[Any, str]:
    """Of an axis's data set, for `steps`; None if its values are uneven."""
    if field.ndim != 1 or len(field) < 2 or field.dtype.kind not in "iuf":
        return None, ""
    apart = np.diff(field[()].astype(float))
    even = np.ptp(apart) <= 0.01 * abs(apart.mean())
    return apart.mean() if even else None, text(field.attrs.get("units", ""))


def detector_of(tree: Tree, paths: list[str]) -> str | None:
    """The group of the detector that holds these frames, or else of their entry's only one."""
    usual = [path for path in tree.classes if path.endswith("/instrument/detector")]
    every = list(dict.fromkeys(_groups(tree, "NXdetector") + usual))
    own = [group for group in every if group in map(dirname, paths)]
    near = [group for group in every if group.partition("/")[0] == paths[0].partition("/")[0]]
    return own[0] if own else near[0] if len(near) == 1 else None


def pixel_sizes(detector: h5py.Group) -> dict[str, Step]:
    given = {}
    for axis in "XY":
        size = detector.get(f"{axis.lower()}_pixel_size")
        if isinstance(size, h5py.Dataset) and size.size == 1:
            given[axis] = np.ravel(size[()])[0], text(size.attrs.get("units"))
    return pixel_steps(given)


def masks(tree: Tree, detector: str, shape: tuple[int, ...]) -> list[str]:
    """The paths of the detector's masks that are of one frame of these, or of all."""
    homes = (detector, f"{detector}/detectorSpecific")
    return [
        path
        for path, own in tree.shapes.items()
        if dirname(path) in homes
        and _MASK.fullmatch(path.rpartition("/")[2])
        and own in (shape, shape[-2:], (1,) * (len(shape) - 2) + shape[-2:])
    ]


def rejected(mask: h5py.Dataset, selection: tuple[slice, ...]) -> np.ndarray:
    parts = zip(selection[-mask.ndim :], mask.shape, strict=True)
    values = mask[tuple(part if length > 1 else slice(None) for part, length in parts)]
    return np.asarray(values.astype(np.int64) & _REJECTED != 0)
