"""A torchvision dataset over a folder of count images."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .detector import arrays
from .io import read_image
from .io.folders import find_files
from .io.source import header_of

__all__ = ["CountsFolder"]


class CountsFolder(VisionDataset):
    """Each file under `root` as a float (C, H, W) image of its stored values, never rescaled.

    C holds all planes of a stack and all colours, without alpha. The dtype is float32, or float64
    where that would round a value. `paths[i]` is the file of item i.

    Args:
        root: a folder, whose subfolders are read too.
        pattern: only the files whose name, or path below `root`, matches.
        transform: applied to each image.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> from poisson_alm.datasets import CountsFolder
        >>> pa.write_image("raw/a.tif", np.full((8, 8), 300))
        >>> float(CountsFolder("raw")[0].max())
        300.0
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        pattern: str = "*",
        transform: Callable[[Any], Any] | None = None,
    ):
        super().__init__(os.fspath(root), transform=transform)
        self.paths, _ = find_files(Path(self.root), pattern)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Any:
        image = read_image(self.paths[index])
        header = header_of(image)
        data = header.as_planes(arrays.numeric(image.data, self.paths[index].name))
        kept = [data[i] for i in np.ndindex(data.shape[:-2]) if not header.is_alpha(i)]
        wide = torch.from_numpy(np.stack(kept).astype(np.float64))
        exact = bool(((wide.float() == wide) | wide.isnan()).all())
        counts = tv_tensors.Image(wide.float() if exact else wide)
        return counts if self.transform is None else self.transform(counts)
