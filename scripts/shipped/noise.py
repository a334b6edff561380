"""The noise network's examples, the hypotheses that it is shown, and its loss."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from poisson_alm.detector import blocks
from poisson_alm.detector.network import Assessment, Blocks, Curve

from . import detectors
from .pictures import Pictures

# An image's side, and how often it is drawn. A batch holds images of one size.
SIDES = {32: 0.2, 48: 0.17, 64: 0.18, 96: 0.17, 128: 0.15, 192: 0.09, 256: 0.04}
_MISMATCH_QUANTILE = 0.95
# An offset below the true one makes flat areas rougher. One above it is harmless, until it clips
# the darkest parts. So the network aims for the highest that the data allow.
_READ_QUANTILE, _DARKEST = 0.85, 0.003
_EXCESS_QUANTILE = 0.8  # too short a tail turns tall pulses into spots


class Examples(NamedTuple):
    """Simulated channels. But for `stored`, all is in the units of `BlockStatistics`.

    Attributes:
        level, variance: (channels, blocks), the truth.
        camera: (channels, 6): the true gain, offset, read noise, pixel share, darkest level and
            excess.
        stored: (channels, 2): the gain and the offset of plain counts.
    """

    features: Tensor
    seen_level: Tensor
    least: Tensor
    power: Tensor
    summary: Tensor
    level: Tensor
    variance: Tensor
    camera: Tensor
    stored: Tensor

    def take(self, index: Tensor | slice) -> "Examples":
        return Examples(*(part[index].float() for part in self))

    @property
    def blocks(self) -> Blocks:
        return Blocks(*self[:5])

    @property
    def curve(self) -> Curve:
        gain, offset, read_noise, *_ = self.camera.split(1, dim=1)
        return Curve(gain, offset, read_noise.square())


def _example(pictures: Pictures, seed: int, number: int, side: int) -> list[np.ndarray] | None:
    random = np.random.default_rng([seed, 7, side, number])
    shape = (1 + (random.random() < 0.4), side, side)
    kinds = list(detectors.DETECTORS)
    record = kinds[random.choice(len(kinds), p=list(detectors.DETECTORS.values()))]
    recording = record(random, detectors.light(random, pictures, seed, number, shape))
    pieces = blocks.cut(recording.values)
    places = blocks.chosen(pieces)
    if len(places) * blocks.SIDE**2 < blocks.FEWEST_PIXELS:
        return None
    found = blocks.statistics(pieces[places])
    dark, unit = found.dark, found.unit
    truth = blocks.cut(np.stack([recording.mean[0], recording.variance[0]]))[places]
    level, variance = truth.mean(axis=(2, 3)).T
    filled = np.arange(len(pieces)) * len(places) // len(pieces)  # repeats make up for blank ones
    camera = np.divide([recording.gain, recording.offset - dark, recording.read_noise], unit)
    darkest = (np.quantile(truth[:, 0], _DARKEST) - dark) / unit
    return [
        found.features[filled].astype(np.float16),
        *(part[filled] for part in (found.level, found.least, found.power)),
        np.array([len(places), found.step, found.whole, found.paired], np.float32),
        np.array((level[filled] - dark) / unit, np.float32),
        np.array(variance[filled] / unit**2, np.float32),
        np.array([*camera, recording.pixel_share, darkest, recording.excess], np.float32),
        np.array([1 / unit, -dark / unit], np.float32),
    ]


def examples(pictures: Pictures, seed: int, side: int, numbers: range) -> Examples:
    rows = filter(None, (_example(pictures, seed, number, side) for number in numbers))
    return Examples(*(torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True)))


def _skewness(batch: Examples, curve: Curve) -> Tensor:
    """Of a pixel in each block, softly limited."""
    variance = curve.variance(batch.level) + 1e-4
    return (curve.gain * (variance - curve.read_variance) / variance**1.5).asinh()


def hypotheses(batch: Examples, generator: torch.Generator) -> tuple[Curve, Tensor]:
    """What users give: nothing, some settings or all of them; about right, or plainly wrong."""
    count = len(batch.camera)
    chance, normal = (draw(12, count, 1, generator=generator) for draw in (torch.rand, torch.randn))
    gain, offset, read_noise, *_ = batch.camera.split(1, dim=1)
    kind = chance[0]
    some, every = kind > 0.45, kind > 0.72
    given = torch.cat([kind > 0.62, *(every | (some & (c < 0.5)) for c in chance[1:3])], dim=1)
    rough = chance[3] < 0.6
    gain = gain * (0.1 * normal[0] * rough).exp()
    offset = offset + 0.05 * read_noise * normal[1] * rough
    read_noise = read_noise * (0.12 * normal[2] * rough).exp()

    wrong = chance[4] < torch.where(every, 0.42, 0.2 * given[:, :1] + 0.05)
    factor = (normal[3].sign() * (0.25 + 2.5 * chance[5] ** 2)).exp()
    gain = torch.where(wrong & (chance[6] < 0.72), gain * factor, gain)
    moved = torch.where(chance[7] < 0.5, batch.stored[:, 1:], offset + normal[4] * (1 - offset))
    offset = torch.where(wrong & (chance[6] > 0.65) & (chance[6] < 0.87), moved, offset)
    other = torch.where(chance[8] < 0.3, 0.0, read_noise * factor + 0.5 * chance[9] ** 3)
    read_noise = torch.where(wrong & (chance[6] > 0.82), other, read_noise)

    # Some cameras get the pedestal at which their variance is near their mean: mostly those whose
    # skewed noise still tells them from counts.
    step, zero = batch.stored.split(1, dim=1)
    alike = -batch.variance.median(1, keepdim=True).values / step * (0.25 * normal[5]).exp()
    whole_camera = (batch.summary[:, 2:3] > 0) & (batch.camera[:, 2:3] > 0)
    room = alike < batch.camera[:, 1:2]
    share = torch.where(_skewness(batch, batch.curve).mean(1, keepdim=True) > 0.2, 0.4, 0.05)
    zero = torch.where(whole_camera & room & (chance[10] < share), alike, zero)

    settings = torch.cat([gain, offset, read_noise.square()], dim=1)
    counts = torch.cat([step, zero, torch.zeros_like(zero)], dim=1)
    return Curve(*settings.where(given, counts).split(1, dim=1)), given.float()


def _log_ratio(batch: Examples, curve: Curve) -> Tensor:
    """Of a curve to the truth, at each block. Less than half a photon in a block counts as that."""
    floor = 0.002 * batch.camera[:, :1].square().clamp(max=20)
    return ((curve.variance(batch.level) + floor) / (batch.variance.nan_to_num(1.0) + floor)).log()


def mismatch(batch: Examples, curve: Curve) -> Tensor:
    """(channels, 1): how far the log variance is off where it is nearly worst."""
    worst = _log_ratio(batch, curve).abs().quantile(_MISMATCH_QUANTILE, dim=1, keepdim=True)
    return worst.masked_fill(batch.variance[:, :1].isnan(), 3.0)


def is_exact(batch: Examples, curve: Curve) -> Tensor:
    """(channels, 1): whether the variance is right, and the skewness too.

    A dim EMCCD's variance may equal its mean, and yet its pulses are no Poisson noise.
    """
    apart = _skewness(batch, curve) - _skewness(batch, batch.curve)
    return (mismatch(batch, curve) < 0.1) & (apart.abs().mean(1, keepdim=True) < 0.12)


def curve_error(batch: Examples, curve: Curve) -> Tensor:
    """(channels, 1): the mean error of the log variance. Noisy blocks weigh more, as in a PSNR."""
    weights = batch.variance.nan_to_num(1.0).sqrt() + 1e-3
    errors = _log_ratio(batch, curve).abs() * (1 + weights / weights.mean(1, keepdim=True))
    return errors.mean(1, keepdim=True) / 2


def _pinball(shortfall: Tensor, quantile: float) -> Tensor:
    return torch.maximum(quantile * shortfall, (quantile - 1) * shortfall)


def noise_loss(verdict: Assessment, batch: Examples, hypothesis: Curve) -> Tensor:
    """The errors under Laplace laws of the predicted widths, and the two answers' log loss."""
    gain, _, read_noise, pixel_share, darkest, excess = batch.camera.split(1, dim=1)
    off, noisy = mismatch(batch, hypothesis), batch.variance[:, :1].isfinite()
    error, slope = curve_error(batch, verdict.curve), (verdict.curve.gain / gain).log().abs()
    at_dark = batch.curve.variance(torch.zeros_like(gain))
    short = read_noise / (at_dark + 1e-9).sqrt() - (verdict.read_share + 1e-12).sqrt()
    clipped = (verdict.curve.offset - darkest).relu() / (at_dark + 1e-4).sqrt()
    # In sparse light, too little variance turns chance clumps of photons into spots.
    sparse = 1 / (1 + batch.variance.nan_to_num(1.0).mean(1, keepdim=True) / gain**2 / 0.2)
    lacking = (-_log_ratio(batch, verdict.curve)).mean(1, keepdim=True).relu()
    fit = (
        0.5 * (error / verdict.curve_error + verdict.curve_error.log())
        + 2 * error
        + 0.2 * (slope / verdict.gain_error + verdict.gain_error.log())
        + 8 * clipped.log1p()
        + 10 * sparse * lacking
        + 5 * _pinball(short, _READ_QUANTILE)
        + (0.2 + 4 * sparse) * _pinball(excess - verdict.excess, _EXCESS_QUANTILE)
        + (verdict.pixel_share / pixel_share).log().abs()
    )
    right = is_exact(batch, hypothesis)
    exact = F.binary_cross_entropy_with_logits(verdict.exact, right.float(), reduction="none")
    close = F.binary_cross_entropy_with_logits(
        verdict.close, ((0.45 - off) / 0.15).clamp(0, 1), reduction="none"
    )
    # Where the hypothesis is exact, the fit is not used.
    return (fit * noisy * torch.where(right, 0.3, 1.0) + 2 * (exact + close)).mean()
