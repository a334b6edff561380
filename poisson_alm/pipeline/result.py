"""What the operations that make images share: their `Result`, and their report."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from torch import Tensor

from .._progress import Progress, tracking
from ..alm import Status
from ..config import Config
from ..detector import NoiseCheck, Reading
from ..detector.arrays import Index
from ..errors import PoissonWarning
from ..projection.problem import CalibratedTests
from ..settings import for_python
from ..verdict import Verdict
from .executor import Operation, PlaneReport, PlaneResult, Report, execute, report_of
from .long_movies import Windows
from .sinks import Arrays
from .stack import Stack

Pixels = TypeVar("Pixels", np.ndarray, Tensor)
# A figure is a plain value for one plane, and a NumPy array of such values for a stack. Naming
# `ndarray` in the unions would make every type-checked caller of `denoise` narrow each figure.
PerPlane: TypeAlias = Any
_given_warnings: ContextVar[set[str] | None] = ContextVar("given_warnings", default=None)
# The values that a `Result` has for each plane, as they are for a plane of transparency.
_PER_PLANE = {
    **dict.fromkeys(("converged", "guaranteed", "certified"), True),
    **dict.fromkeys(("objective", "gap", "quantile", "gain", "offset", "read_noise"), math.nan),
    **{"status": Status.CONVERGED, "history": (), "violated": 0, "model_error": 0.0},
}


@dataclass(frozen=True)
class Result(Generic[Pixels]):
    """A denoised image, and its certificate: the verdict of the tests against the counts.

    For one (H, W) image the figures are plain values. For (..., H, W) each is a NumPy array of
    shape (...), with NaN for a missing gap.

    Attributes:
        image: in the input's shape and units; NaN at missing pixels.
        certified: whether it converged, no region disagrees, and its noise check did not fail.
            This is the figure for a program to read.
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
            A stack has one, the worst of its planes'.
        error: each pixel's standard error in the image's units, if `denoise` was asked for it.
        psf: the kernel that `deconvolve` used, or one for each channel.
        model_error: the share of the light by which `deconvolve` allowed its model to be off in a
            region. It is exactly 0 if none was needed.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> result = pa.denoise(np.random.default_rng(0).poisson(5, (2, 32, 32)))
        >>> result.image.shape, result.certified.tolist()
        ((2, 32, 32), [True, True])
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
    certified: bool | PerPlane = None
    model_error: float | PerPlane = 0.0

    def __post_init__(self) -> None:
        if self.certified is None:
            planes: Any = np.broadcast(np.asarray(self.status, object), self.violated)
            flags = [Verdict(status, count, self.noise_check).certified for status, count in planes]
            shaped = np.reshape(flags, planes.shape) if planes.shape else flags[0]
            object.__setattr__(self, "certified", shaped)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before release 0.4 lacks `certified`."""
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True)
class ImageOperation(Operation):
    """Each plane's figures are a `Result` without its pixels."""

    config: Config

    @property
    def pictures(self) -> tuple[str, ...]:
        return ("image",)

    @property
    def optimises(self) -> bool:
        """Whether the preset seeks an optimum, so that the distance from it matters."""
        return False

    def linking(self, stack: Stack) -> tuple[int | None, bool]:
        """The axis that the verdict names, and whether its planes help each other."""
        return None, False

    def windows(self, stack: Stack) -> Windows:
        """Those of a long movie, if it makes a first pass over them."""
        return []

    def finish(self, stack: Stack, planes: dict[Index, PlaneReport]) -> Report:
        results: list[Result] = [plane.figures for plane in planes.values()]
        status = next((r.status for r in results if not r.converged), Status.CONVERGED)
        gaps = [result.gap for result in results if result.gap is not None]
        (axis, linked), header = self.linking(stack), stack.layout.header
        return report_of(
            stack,
            planes,
            status.value,
            violated=sum(result.violated for result in results),
            guaranteed=all(result.guaranteed for result in results),
            optimality_gap=max(gaps) if self.optimises and len(gaps) == len(results) else None,
            along=header.plane_axes[axis] if header and axis is not None else None,
            linked=linked,
            model_error=max(result.model_error for result in results),
        )


def plane_result(
    reading: Reading, image: Tensor, tests: CalibratedTests, status: Status, **figures: Any
) -> PlaneResult:
    """`image` is in photons. `figures` are the solver's fields of a `Result`."""
    result: Result = Result(
        image=None,
        converged=status is Status.CONVERGED,
        status=status,
        quantile=tests.quantile,
        guaranteed=tests.guaranteed,
        noise_check=reading.model.check,
        **reading.camera,
        **figures,
    )
    return PlaneResult({"image": reading.stored(image)}, result)


def result_of(stack: Stack, operation: ImageOperation, progress: Progress | None) -> Result:
    """Run an operation on a user's array."""
    sink = Arrays(stack)
    with tracking(progress, len(stack)):
        verdict, notes, results = execute(stack, operation, sink)
    columns = {
        name: per_plane(
            {at: getattr(r, name) for at, r in results.items()}, stack.layout.leading, blank
        )
        for name, blank in _PER_PLANE.items()
    }
    check = NoiseCheck(verdict.noise_check)
    return Result(notes=warn(notes, 3), noise_check=check, **sink.whole(), **columns)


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
    given = _given_warnings.get()
    for text in texts:
        kind = re.sub(r"[^a-z]+", "", text.rpartition("]: ")[2])  # without its plane and figures
        if given is None or kind not in given:
            warnings.warn(text, PoissonWarning, stacklevel=stacklevel + 1)
        if given is not None:
            given.add(kind)
    return texts


@contextmanager
def warning_once(given: set[str]) -> Iterator[None]:
    """Leave out the kinds of warning that are among `given`, and add the others to it."""
    token = _given_warnings.set(given)
    try:
        yield
    finally:
        _given_warnings.reset(token)
