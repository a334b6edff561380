"""Every setting, by section."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from .detector import DetectorConfig
from .fields import (
    Count,
    NonNegative,
    Number,
    Positive,
    Section,
    Whole,
    expecting,
    path_to_text,
)
from .files import InputConfig, LimitsConfig, OutputConfig
from .psf import PsfConfig

CONFIG_VERSION = 1
PRESETS = ("default", "fast", "best", "untrained", "smooth", "sobolev", "alm", "almr", "salmr")
SHIPPED_MODEL = Path(__file__).parents[1] / "estimates" / "learned" / "weights.pt"
DEBLURRING_MODEL = SHIPPED_MODEL.parents[1] / "deblurring" / "weights.pt"
MOST_MODEL_ERROR = 0.03  # that "auto" allows
_LARGEST_SCALE = 4096


Version = Annotated[Whole, Field(ge=1, le=CONFIG_VERSION)]


def _parse_scales(value: Any) -> tuple[int, ...] | None:
    """ "1-64", "dyadic", "1,2,8-16", a number, or a list of these."""
    if value is None:
        return None
    parts = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    sides: set[int] = set()
    for part in (piece.strip() for item in parts for piece in str(item).split(",")):
        if part == "dyadic":
            sides.update(2**power for power in range(7))
            continue
        match = re.fullmatch(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= _LARGEST_SCALE:
            raise ValueError(
                f"must be a range such as 1-64, a list such as [1, 2, 4] or 'dyadic', "
                f"with sides from 1 to {_LARGEST_SCALE}"
            )
        sides.update(range(first, last + 1))
    if not sides:
        raise ValueError("must hold at least one side")
    return tuple(sorted(sides))


class ConstraintsConfig(Section):
    form: Literal["affine", "kl"] = "affine"
    shape: Literal["square", "rectangle", "disc", "ellipse"] = "square"
    scales: Annotated[tuple[int, ...] | None, BeforeValidator(_parse_scales)] = None
    alpha: Annotated[Number, Field(ge=1e-12, lt=1)] = 0.1
    quantile: Annotated[Number | Literal["auto"], expecting("a number or 'auto'")] = "auto"
    detail: NonNegative = 0.0
    model_error: Annotated[
        Annotated[Number, Field(ge=0, lt=1)] | Literal["auto"] | None,
        expecting("a share below 1, such as 0.02, or 'auto'"),
    ] = None

    @property
    def sides(self) -> tuple[int, ...]:
        return self.scales or _parse_scales("1-64" if self.shape == "square" else "dyadic") or ()


class ObjectiveConfig(Section):
    kind: Literal["learned", "nonlocal", "tv", "sobolev", "l2", "wavelet"] = "learned"
    theta: Annotated[Number, Field(ge=0, le=4)] = 0.01
    model: Annotated[
        Annotated[str, Field(min_length=1)] | None,
        BeforeValidator(path_to_text),
        expecting("a file from `poisson-alm train`"),
    ] = None
    thorough: bool = False
    fast: bool = False

    @model_validator(mode="after")
    def _model_is_used(self) -> "ObjectiveConfig":
        if self.model is not None and self.kind != "learned":
            raise ValueError(
                f"a model is for the presets fast, default and best, not for {self.kind!r}"
            )
        if self.fast and self.thorough:
            raise ValueError("fast and thorough exclude each other")
        return self

    @property
    def is_estimate(self) -> bool:
        """Whether the result is the projection of an estimate."""
        return self.kind in ("learned", "nonlocal")

    @property
    def model_file(self) -> Path:
        """The weights of the learned estimate."""
        return SHIPPED_MODEL if self.model is None else Path(self.model).expanduser()


def _parse_along(value: Any) -> str | int:
    text = str(value).strip()
    if re.fullmatch(r"-?\d{1,2}", text):
        return int(text)
    if re.fullmatch(r"[A-Za-z]", text):
        return text.upper()
    if text.lower() in ("auto", "none"):
        return text.lower()
    raise ValueError("must be auto, none, an axis's letter such as Z or T, or its index")


def _parse_device(value: Any) -> str | None:
    if value is not None and not re.fullmatch(r"auto|cpu|(cuda|mps|xpu)(:\d+)?", str(value)):
        raise ValueError("must be auto, cpu, or a torch device such as cuda:0 or mps")
    return None if value is None else str(value)


class StackConfig(Section):
    along: Annotated[str | int, BeforeValidator(_parse_along)] = "auto"


class SolverConfig(Section):
    """None leaves a value to the solver and the objective."""

    kind: Literal["working_set", "nadam"] = "working_set"
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    steps: Count | None = None
    penalty: Positive | None = None
    tau: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    gamma: Annotated[Number, Field(gt=1)] = 4.0
    multiplier_bound: Positive = 1e8
    safeguarded: bool = True
    first_steps: Count | None = None
    step_size: Positive = 1.0
    step_decay: Annotated[Number, Field(gt=0, le=1)] = 0.8
    min_step_size: Positive = 0.005
    sampled_scales: Count = 10
    restore: bool = True


class Config(Section):
    """Every setting of a run, validated. Build one with `load_config`.

    Attributes:
        version: of the config's format.
        padding: the width of a border of zeros around each plane, as in the paper.
        seed: for the NAdam methods, which sample scales.
        device: where the network runs.
        objective: what is minimised, or which estimate is projected.
        constraints: the tests' regions and level.
        solver: the method and its tolerance.
        detector: gain, offset, read noise, defects, exposure, background and mask.
        stack: the axis whose planes help each other.
        psf: the point spread function, for deconvolution.
        input: which image of a file is read, and how events are binned.
        output: the number format of a result.
        limits: the largest input that is accepted.

    Examples:
        >>> import poisson_alm as pa
        >>> pa.load_config("default").constraints.alpha
        0.1
    """

    version: Version = 1
    padding: Annotated[Whole, Field(ge=0, le=1024)] = 0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    device: Annotated[str | None, BeforeValidator(_parse_device)] = None
    constraints: ConstraintsConfig = ConstraintsConfig()
    objective: ObjectiveConfig = ObjectiveConfig()
    solver: SolverConfig = SolverConfig()
    detector: DetectorConfig = DetectorConfig()
    input: InputConfig = InputConfig()
    output: OutputConfig = OutputConfig()
    limits: LimitsConfig = LimitsConfig()
    stack: StackConfig = StackConfig()
    psf: PsfConfig = PsfConfig()
