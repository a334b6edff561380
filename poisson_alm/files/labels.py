"""A label file, laid over the planes of a file of counts."""

import math
from itertools import combinations
from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import InputError
from ..io import Header, Source, open_images, split_name
from ..io.source import assemble


def read_labels(path: Path, counts: list[Header], config: Config) -> list[np.ndarray]:
    """For each image of the counts, labels that broadcast to its planes."""
    with open_images(path, None, config.limits) as images:
        if len(images) not in (1, len(counts)):
            raise InputError(
                f"the counts have {len(counts)} images and the labels {len(images)}: "
                f"choose one, as in {split_name(path)[0].name}[0]"
            )
        for image, header in zip(images * len(counts), counts, strict=False):
            own, full = (math.prod(h.planes_shape) for h in (image.header, header))
            if own > 4 * full:  # colours are judged below
                raise InputError(
                    f"the labels have shape {image.header.shape}, and the counts {header.shape}"
                )
        given = [_planes(path, image) for image in images] * (len(counts) // len(images))
    return [_aligned(*labels, header) for labels, header in zip(given, counts, strict=True)]


def _planes(path: Path, source: Source) -> tuple[np.ndarray, str]:
    """As (..., Y, X) with no leading axis of length 1, and the letters of those that are left."""
    header = source.header
    if header.metadata["format"] == "png" and "S" in header.axes:
        from PIL import Image

        with Image.open(split_name(path)[0]) as picture:
            if picture.mode == "P":  # as ImageJ saves labels that have a colour table
                return np.asarray(picture), ""
    if "S" in header.axes or header.metadata.get("lossy"):
        raise InputError(
            f"{path.name} is a colour or JPEG picture, whose values are no labels: save the label "
            "image itself, as a TIFF or a grey PNG"
        )
    values = header.as_planes(assemble(source.frames, header))
    kept = {axis: length for axis, length in enumerate(values.shape[:-2]) if length > 1}
    letters = "".join(header.plane_axes[axis] for axis in kept)
    return values.reshape(*kept.values(), *values.shape[-2:]), letters


def _aligned(labels: np.ndarray, letters: str, counts: Header) -> np.ndarray:
    """Axes are matched by their letters, or else by their lengths if that leaves no doubt."""
    axes, shape = counts.plane_axes, counts.planes_shape
    named = [axes.index(letter) for letter in letters if axes.count(letter) == 1]
    by_name = [named] if len(set(named)) == len(letters) else []
    by_length = [list(places) for places in combinations(range(len(axes)), len(letters))]
    for ways in (by_name, by_length):
        fitting = [way for way in ways if (*(shape[i] for i in way), *shape[-2:]) == labels.shape]
        if len(fitting) == 1:
            ordered = labels.transpose(*np.argsort(fitting[0]), -2, -1)
            return np.expand_dims(ordered, [i for i in range(len(axes)) if i not in fitting[0]])
    doubt = ": name the labels' axes in their file, as several orders fit" if fitting else ""
    raise InputError(
        f"the labels have shape {labels.shape} ({letters}YX), "
        f"and the counts {shape} ({axes}YX){doubt}"
    )
