"""What the network sees: photons less their background, and a pyramid of ever smoother means."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...multiscale import Observation

# The number of pixels that each level of the pyramid averages, in effect.
AREAS = (1.0, 7.0, 30.0, 120.0, 500.0, 2000.0)
# The same for the three means along a stack, and the levels of each that the network may mix.
POOLS = {2.7: 3, 5.8: 3, 12.0: 4}
_EDGE = 25.0  # the squared significance of a difference that halves the smoothing across it
_LEAST_EXPOSURE = 0.02  # of the mean; below it a pixel leans on its neighbours
_PEDESTAL = 15.0  # the root of the photons at which Poisson noise passes for Gaussian
_ENOUGH = 0.25  # below this weight, a pixel is filled up from the next level


class Signal(NamedTuple):
    """float32 tensors of shape (stacks, planes, H, W), about an image x.

    `photons` has the mean `weight * x` and the variance `weight * x + variance`. The weight is an
    exposure near 1. At a missing pixel all three are 0.
    """

    photons: Tensor
    weight: Tensor
    variance: Tensor

    def each(self, change: Callable[[Tensor], Tensor]) -> "Signal":
        return Signal(*(change(part) for part in self))


def stacked(signals: Sequence[Signal], axis: int = 1) -> Signal:
    if len(signals) == 1:
        return signals[0]
    return Signal(*(torch.cat(parts, axis) for parts in zip(*signals, strict=True)))


def pairs(values: Tensor, axis: int, distance: int) -> tuple[Tensor, Tensor]:
    """Views of all values that lie this far apart along an axis."""
    length = max(values.shape[axis] - distance, 0)
    last = values.shape[axis] - length
    return values.narrow(axis, 0, length), values.narrow(axis, last, length)


def exchange(values: Tensor, axis: int, distance: int, share: Tensor | float = 0.25) -> Tensor:
    """Each pair evens out a share of its difference: the filter (1, 2, 1) / 4, keeping the sum."""
    first, second = pairs(values, axis, distance)
    flow, result = (second - first).mul_(share), values.clone()
    first, second = pairs(result, axis, distance)
    first.add_(flow)
    second.sub_(flow)
    return result


def blur(values: Tensor, *distances: int) -> Tensor:
    for distance in distances:
        values = exchange(exchange(values, -1, distance), -2, distance)
    return values


def gentle_share(sums: Tensor, noise: Tensor, area: float, axis: int, distance: int) -> Tensor:
    """The share for `exchange`, which falls to 0 between means that plainly differ.

    `sums` stacks photons and weights, each a mean over `area` pixels.
    """
    (s1, w1), (s2, w2) = pairs(sums, axis, distance)
    spread = (s1 + s2).clamp_(min=0).add_(torch.add(*pairs(noise, axis, distance)))
    score = (s1 * w2 - s2 * w1).square_().div_(spread.mul_(w1 * w2).add_(1e-12))
    return score.mul_(area / _EDGE).clamp_(max=1e9).square_().add_(1).mul_(4).reciprocal_()


def smoothing_pyramid(sums: Tensor, noise: Tensor) -> list[Tensor]:
    """Photons and weights under edge-preserving filters, each twice as wide as the last."""
    steps = [sums]
    for level, area in enumerate(AREAS[:-1]):
        for axis in (-1, -2):
            share = gentle_share(sums, noise, area, axis, 2**level)
            sums = exchange(sums, axis, 2**level, share)
        steps.append(sums)
    return steps


def means(steps: list[Tensor], coarser: Tensor | float = 0.0) -> list[Tensor]:
    """Each level's estimate of x, with no holes."""
    found: list[Tensor] = []
    for photons, weight in reversed(steps):
        lack = ((_ENOUGH if found else 1e-3) - weight).clamp_(min=0)
        found.append((photons + lack * coarser) / (weight + lack))
        coarser = found[-1]
    return found[::-1]


def contrast(fine: Tensor, coarse: Tensor, noise: Tensor, area: float) -> Tensor:
    """A difference of means in standard deviations of the finer one, softly limited."""
    variance = (0.5 * (fine + coarse)).clamp_(min=0).add_(noise).add_(0.3 / area)
    return limited((fine - coarse).mul_(variance.div_(area).rsqrt_()))


def limited(values: Tensor) -> Tensor:
    """Linear for small values, and like a square root for large ones, up to a ceiling."""
    values = values.clamp(-300, 300)
    return values * values.abs().div_(8).add_(1).rsqrt_()


def noise_level(signal: Signal) -> Tensor:
    """The variance that does not come from x itself, smoothed."""
    if not (
        torch.compiler.is_compiling() or signal.variance.requires_grad or signal.variance.any()
    ):
        return signal.variance
    return blur(signal.variance, 1, 2) / blur(signal.weight, 1, 2).clamp(min=_ENOUGH)


def packed(sharp: list[Tensor], smooth: list[Tensor]) -> Tensor:
    """(images, channels, H / 2, W / 2): four channels for a sharp feature, one for a smooth one."""
    corners = [(y, x) for y in (0, 1) for x in (0, 1)]
    channels = [feature[..., y::2, x::2] for feature in sharp for y, x in corners]
    channels += [reduce(add, (part[..., y::2, x::2] for y, x in corners)) / 4 for part in smooth]
    return torch.stack(channels, 2).flatten(0, 1).contiguous(memory_format=torch.channels_last)


class View(NamedTuple):
    """The network's input channels, and the means that its output mixes."""

    features: Tensor
    means: list[Tensor]


def _high_pass(mean: Tensor, noise: Tensor, planes: float = 1.0) -> tuple[Tensor, Tensor]:
    """Anscombe's transform less its blur, and that blur. Unlike the pyramid, it keeps no edge."""
    root = 2 * (planes * (mean + noise) + 3 / 8).clamp(min=1e-12).sqrt()
    near = blur(root, 1, 2)
    return limited(root - near), near


def plane_view(signal: Signal, noise: Tensor, steps: list[Tensor]) -> View:
    """Each plane on its own. All channels are of order 1, from 0.003 photons to millions."""
    local = means(steps)
    fine, near = _high_pass(local[0], noise)
    detail = [contrast(local[k], local[k + 1], noise, AREAS[k]) for k in range(len(local) - 1)]
    levels = [(local[k].clamp(min=0) + 0.3 / AREAS[k]).log() / 3 for k in (2, 4)]
    gaussian = noise / (noise + local[3].clamp(min=0) + 1e-3)
    sharp = [fine, detail[0], signal.weight.clamp(max=4) - 1]
    smooth = [limited(near - blur(near, 4)), *detail[1:], *levels, gaussian]
    return View(packed(sharp, smooth), local)


def brightening(sums: Tensor, noise: Tensor) -> Tensor:
    """(stacks, planes - 1, 1, 1): the log of each plane's brightness over that of the one before.

    `sums` stacks smoothed photons and weights. It is 0 unless a common factor explains the change
    better than none does, as for a decay, bleaching or flicker and not for a local event.
    """
    (s1, w1), (s2, w2) = pairs(sums[..., ::4, ::4], -3, 1)
    first, second = s1.clamp(min=0) * w2, s2.clamp(min=0) * w1
    deviation = (first + second + torch.add(*pairs(noise[..., ::4, ::4], -3, 1)) + 0.05).sqrt()

    def total(values: Tensor) -> Tensor:
        return values.sum((-2, -1), keepdim=True)

    prior = 0.5 + (total(noise[:, 1:, ::4, ::4]) + 1e-20).sqrt()
    root = ((total(second) + prior) / (total(first) + prior)).sqrt().clamp(0.1, 10)
    scaled, plain = (total((first * r - second / r).abs() / deviation) for r in (root, 1.0))
    chance = 0.25 / (total(first + second) + 1e-3)  # the variance of the log by noise alone
    change = 2 * root.log()
    return change * (scaled < plain) / (1 + (4 * chance / (change.square() + 1e-12)).square())


def stack_view(noise: Tensor, steps: list[Tensor], own: list[Tensor]) -> View:
    """The first levels again, each averaged over 3, 7 and 15 planes where those agree."""
    sums, pools, last = torch.stack(steps[: max(POOLS.values())]), [], 1.0
    sharp, smooth, finer = [], [], own
    brightness = F.pad(brightening(steps[3], noise), (0, 0, 0, 0, 1, 0)).cumsum(1)
    brightness = (brightness - brightness.amax(1, keepdim=True) + 6).clamp(min=-6).exp()
    scale = torch.stack([torch.ones_like(brightness), brightness])
    sums = sums * scale
    for step, (planes, kept) in enumerate(POOLS.items()):
        share = gentle_share(sums[2], noise, last * AREAS[2], -3, 2**step)
        sums = exchange(sums, -3, 2**step, share)
        pool = means(list(sums / scale), own[len(sums)])
        sharp.append(contrast(finer[0], pool[0], noise, last))
        smooth.append(contrast(finer[2], pool[2], noise, last * AREAS[2]))
        pools += pool[:kept]
        finer, last = pool, planes
    sharp.append(_high_pass(pools[3], noise, 5.8)[0])
    smooth.append(contrast(finer[1], finer[3], noise, last * AREAS[1]))
    return View(packed(sharp, smooth), pools)


def signal_of(observation: Observation) -> tuple[Signal, Tensor | float]:
    """One plane's signal, and the smooth part of the exposure: x is that times the image."""
    photons, exposure = observation.counts, observation.exposure
    variance = torch.zeros_like(photons)
    if observation.background is not None:
        photons, variance = photons - observation.background, observation.background
    if observation.read_variance is not None:
        variance = variance + observation.read_variance
    smooth: Tensor | float = 1.0
    signal = Signal(photons, torch.ones_like(photons), variance)
    if exposure is not None:
        signal, smooth = exposed_signal(photons, variance, exposure)
    return signal.each(lambda part: part.float()[None, None]), smooth


def exposed_signal(photons: Tensor, variance: Tensor, exposure: Tensor) -> tuple[Signal, Tensor]:
    """As `signal_of`, for planes (..., H, W). An exposure of 0 marks a missing pixel."""
    present = exposure > 0
    mean = exposure.sum((-2, -1), keepdim=True) / present.sum((-2, -1), keepdim=True).clamp(min=1)
    mean = mean.where(mean > 0, 1.0)
    # Weighted by itself, it does not sink where the exposure tapers off and says little.
    total, cover = (
        blur(torch.stack([(exposure / mean).square(), exposure / mean]), 1, 2, 4, 8, 16) + 1e-6
    )
    smooth = mean * (total / cover).clamp(min=_LEAST_EXPOSURE)
    return Signal(photons * present, exposure / smooth, variance * present), smooth


def as_counts(values: Tensor) -> Tensor:
    """Values from 0 up with noise of variance 1, as if they were bright counts.

    This is the inverse of Anscombe's transform. It makes the network a Gaussian denoiser.
    """
    return (_PEDESTAL + values / 2).square()


def from_counts(expected: Tensor) -> Tensor:
    return 2 * ((expected - 0.25).clamp(min=1).sqrt() - _PEDESTAL)
