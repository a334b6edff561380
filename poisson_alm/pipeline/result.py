"""What `denoise` and `repair` return, and how Python's callers hear of a run."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._progress import Progress, tracking
from ..alm import Status
from ..detector import NoiseCheck, arrays
from ..errors import PoissonWarning
from ..notes import for_python
from .source import PlaneSource

Pixels = TypeVar("Pixels", np.ndarray, Tensor)
# A figure is a plain value for one plane, and a NumPy array of such values for a stack. Naming
# `ndarray` in the unions would make every type-checked caller of `denoise` narrow each figure.
PerPlane: TypeAlias = Any
# The values that a `Result` has for each plane, as they are for a plane of transparency.
_PER_PLANE = {
    **dict.fromkeys(("converged", "guaranteed"), True),
    **dict.fromkeys(("objective", "gap", "quantile", "gain", "offset", "read_noise"), math.nan),
    **{"status": Status.CONVERGED, "history": (), "violated": 0},
}


@dataclass(frozen=True)
class Result(Generic[Pixels]):
    """A denoised image, and its certificate: the verdict of the tests against the counts.

    For one (H, W) image the figures are plain values. For (..., H, W) each is a NumPy array of
    shape (...), with NaN for a missing gap.

    Attributes:
        image: in the input's shape and units; NaN at missing pixels.
        converged: whether it passes every test, and the solver reached its tolerance.
        status: why the solver stopped; `str(status)` says what to try.
        objective: what the solver minimised, for the padded image in photons.
        gap: how far that may be above its least possible value, as a share of it: the duality
            gap. It is None where there is no bound.
        violated: the number of regions in which `image` disagrees with the counts.
        quantile: the q of the tests' thresholds.
        guaranteed: whether the truth passes these tests with probability about 1 - alpha.
        gain: as given or as estimated; of a map, its mean.
        offset: likewise.
        read_noise: likewise.
        history: one dict for each outer iteration of the solver.
        notes: the text of each warning.
        noise_check: whether the data agree with that noise model: "passed", "failed" or "unknown".
            A stack has one, the worst of its planes'. If it failed, the certificate means nothing.
        error: each pixel's standard error in the image's units, if `denoise` was asked for it.
        psf: the kernel that `deconvolve` used, or one for each channel.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> result = pa.denoise(np.random.default_rng(0).poisson(5, (2, 32, 32)))
        >>> result.image.shape, result.violated.tolist()
        ((2, 32, 32), [0, 0])
    """

    image: Pixels = field(repr=False)
    converged: bool | PerPlane
    status: Status | PerPlane
    objective: float | PerPlane
    gap: float | None | PerPlane
    violated: int | PerPlane
    quantile: float | PerPlane
    guaranteed: bool | PerPlane
    gain: float | PerPlane
    offset: float | PerPlane
    read_noise: float | PerPlane
    history: list[dict[str, float]] | PerPlane = field(repr=False)
    notes: tuple[str, ...] = ()
    noise_check: NoiseCheck = NoiseCheck.UNKNOWN
    error: Any = field(default=None, repr=False)
    psf: np.ndarray | None = field(default=None, repr=False)


def gathered(source: PlaneSource, planes: Iterable[Any], progress: Progress | None) -> Result:
    image, results, error = arrays.blank_like(source.array), dict[Any, Result](), None
    with tracking(progress, len(source)):
        for index, values, result in planes:
            image[index] = result.image if result else arrays.plane(values)
            if result and result.error is not None:
                error = torch.zeros_like(image) if error is None else error
                error[index] = result.error
            results |= {index: replace(result, image=None, error=None)} if result else {}
    columns = {
        name: per_plane(
            {at: getattr(r, name) for at, r in results.items()}, source.layout.leading, blank
        )
        for name, blank in _PER_PLANE.items()
    }
    pixels: Any = {
        name: arrays.like(source.layout.restored(values).contiguous(), source.array)
        for name, values in (("image", image), ("error", error))
        if values is not None
    }
    return Result(notes=warn(source.notes, 3), noise_check=source.noise_check, **pixels, **columns)


def per_plane(values: Mapping[tuple[int, ...], Any], leading: Sequence[int], blank: Any) -> Any:
    """A plain value for a single plane, else an array that is `blank` where there is no value."""
    if not leading:
        return values[()]
    array = np.empty(tuple(leading), type(blank) if type(blank) in (bool, int, float) else object)
    array.fill(blank)
    for index, value in values.items():
        array[index] = blank if value is None else value
    return array


def warn(notes: Iterable[object], stacklevel: int = 2) -> tuple[str, ...]:
    """The notes in Python's words, each of which is issued as a warning too."""
    texts = tuple(for_python(str(note)) for note in notes)
    for text in texts:
        warnings.warn(text, PoissonWarning, stacklevel=stacklevel + 1)
    return texts
