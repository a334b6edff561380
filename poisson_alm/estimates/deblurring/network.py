"""The denoiser's U-Net as a recurrent step of deconvolution.

Each round fits the counts from the last estimate, in five classical ways. The network sees those
fits in units of their usual error, mixes them pixel by pixel, and corrects the mixture.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._memory import release_freed_blocks
from ..._progress import steps
from ..learned.network import MULTIPLE, UNet, mixed
from ..learned.signal import Signal, blur, exchange, packed, pairs
from ..tiles import Tiling, Window, in_tiles
from .fits import Fitter, Stage, effective_area, firmness, level_of

ROUNDS = 3
_START = (Stage(1.0, 36, 0.88),)  # Richardson-Lucy steps on the denoised counts
_FITS = (Stage(7.5, 8, 0.75), Stage(1.0, 24, 0.99))  # and on the counts themselves
_WIENER_NOISE = (0.3, 1.0, 3.0)  # in usual errors
# The last steps fit the margin. In bright light they also mend the network's broad errors, which
# are small beside the light and yet large beside the noise. There they take longer to settle.
_LAST_STRENGTH, _FEWEST_LAST_STEPS, _MOST_LAST_STEPS = 200.0, 10, 60
_POINT = 2.0  # a pixel that sharpening makes this much brighter holds a point source
_CANDIDATES = 11
_PLANE_TILES: Tiling = ((1, 0), (640, 64), (640, 64))
_STACK_TILES: Tiling = ((32, 8), (160, 32), (160, 32))


class Blurred(NamedTuple):
    """Counts with their PSFs, of shape (stacks, d, h, w), and the denoiser's estimate."""

    signal: Signal
    psf: Tensor
    denoised: Tensor
    rounds: int = ROUNDS

    def each(self, change: Callable[[Tensor], Tensor]) -> "Blurred":
        parts = (self.signal.each(change), change(self.psf), change(self.denoised))
        return Blurred(*parts, self.rounds)


def _usual_error(image: Tensor, sensitivity: Tensor, noise: Tensor) -> Tensor:
    """About the error of a good deconvolution, where the scene is this bright."""
    sensitivity = sensitivity.clamp(min=0.05)
    return 0.1 * level_of(image, sensitivity, noise) ** 0.85 / sensitivity


def _compressed(values: Tensor) -> Tensor:
    return (values / 3).asinh_().mul_(3)


def _hidden(sensitivity: Tensor, noise: Tensor) -> Tensor:
    """The level that the noise could hide."""
    return (0.05 * noise.sqrt() + 0.003) / sensitivity.clamp(min=0.05)


def _sky(denoised: Tensor, hidden: Tensor) -> Tensor:
    """The level between the sources, carried in under them. Unlike a fit, it has no dark rings."""
    darkness = (denoised + hidden).reciprocal().square()
    light, weight = blur(torch.stack([darkness * denoised, darkness]), 1, 2, 4, 8, 8)
    return light / weight


def _neighbour_likeness(psf: Tensor) -> list[Tensor]:
    """How little the PSF changes in one step along each axis and diagonal, as logarithms."""
    padded = F.pad(psf, (1,) * 6)
    steps = ((0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1), (1, 0, 0))
    changes = [(padded - padded.roll(step, (1, 2, 3))).square() for step in steps]
    total = 2 * psf.square().sum((1, 2, 3), keepdim=True)
    return [(part.sum((1, 2, 3), keepdim=True) / total + 1e-3).log() / 2 + 1 for part in changes]


class DeblurringNetwork(UNet):
    """From `Blurred` counts to the sharp image after each round: (rounds, stacks, planes, H, W).

    No gradient flows from one round to the one before, so each learns to be the best it can.
    """

    def __init__(self) -> None:
        super().__init__((57, 2 + _CANDIDATES), (13, 3 + _CANDIDATES))

    def forward(self, blurred: Blurred) -> Tensor:
        fitter = Fitter(blurred.signal, blurred.psf)
        rounds = self._rounds(fitter, blurred.denoised, blurred.rounds)
        return torch.stack([sharp for sharp, _ in rounds])

    @torch.no_grad()
    def scene(self, fitter: Fitter, denoised: Tensor) -> Tensor:
        """The last round's image, nowhere negative, with the margin that fits it best."""
        optics, denoised = fitter.blur, denoised.clamp(min=1e-4)
        planar = optics.shape[0] == 1
        # Only point sources gain from a second round, and in a volume hardly from a third.
        for sharp, whole in self._rounds(fitter, denoised, ROUNDS if planar else 2):  # noqa: B007
            if not (pointed := (sharp > _POINT * (denoised + 0.1 * denoised.mean())).any()):
                break
        if planar and pointed:
            # Where a star outshines the sky, the counts cannot tell a dark ring from that sky.
            sky = _sky(denoised, _hidden(fitter.sensitivity, fitter.noise)[optics.field])
            sharp = sharp.maximum(sky * (2 - 2 * sky / denoised).clamp(max=0.9))
        margin = torch.ones_like(whole, dtype=torch.bool)
        whole[optics.field], margin[optics.field] = sharp.clamp(min=0), False
        weakest = _LAST_STRENGTH * float(firmness(denoised.amax() + 1, optics.psf))
        count = round(min(max(7 / weakest**0.5, _FEWEST_LAST_STEPS), _MOST_LAST_STEPS))
        return fitter.completed(whole[optics.scene], margin[optics.scene], count, _LAST_STRENGTH)

    def _rounds(
        self, fitter: Fitter, denoised: Tensor, count: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each round's image, which may dip below 0, and a positive one on the whole grid."""
        optics, denoised = fitter.blur, denoised.clamp(min=1e-4)
        parts = steps(range(-1, count))
        next(parts)
        (image,) = fitter.richardson_lucy(
            optics.extended(denoised), _START, fitter.weight * denoised
        )
        for number in parts:
            sharp, image = self._round(fitter, denoised, image, number == 0)
            release_freed_blocks(sharp.numel())
            yield sharp, image

    def _round(
        self, fitter: Fitter, denoised: Tensor, image: Tensor, first: bool
    ) -> tuple[Tensor, Tensor]:
        optics = fitter.blur
        firm, loose = fitter.richardson_lucy(image, _FITS)
        maps = [
            part[optics.field] for part in (image, firm, loose, fitter.sensitivity, fitter.noise)
        ]
        unit = _usual_error(blur(maps[0], 1, 2), *maps[-2:])
        maps += chain(*fitter.wiener(image, [share * unit for share in _WIENER_NOISE]))
        step = partial(self._step, [denoised, fitter.weight, *maps], optics.psf, first)
        tiling = _STACK_TILES if optics.shape[0] > 1 else _PLANE_TILES
        sharp, ground = in_tiles(step, optics.shape, tiling)
        firm[optics.field] = sharp.detach().maximum(0.01 * ground.detach() + 1e-4)
        return sharp, firm  # the margin is left to the fits

    def _step(self, maps: list[Tensor], psf: Tensor, first: bool, window: Window) -> Tensor:
        """In one window: the next image, and the level of the ground under its stars."""
        cropped = (part[:, *window].contiguous() for part in maps)
        denoised, weight, image, firm, loose, sensitivity, noise, *filtered = cropped
        wiener = list(zip(filtered[::2], filtered[1::2], strict=True))
        sensitivity = sensitivity.clamp(min=0.05)
        hidden = _hidden(sensitivity, noise)

        def unit_at(values: Tensor) -> Tensor:
            return _usual_error(values, sensitivity, noise)

        smooth = [image]
        for distance in (1, 2, 4, 8):
            smooth.append(blur(smooth[-1], distance))
        lift = 0.1 * hidden + 0.05 * blur(image.sqrt(), 1, 2, 4).square()
        ground = (blur((image + lift).log(), 1, 2, 4).exp() - lift).clamp(min=0)
        unit, own_unit = unit_at(smooth[2]), unit_at(0.8 * image + 0.2 * smooth[1])
        candidates = [image, firm, loose, *(image + change for change, _ in wiener)]
        sky = _sky(denoised, hidden)
        candidates += [smooth[1], smooth[3], ground, denoised, sky]

        def seen(difference: Tensor, scale: Tensor = unit) -> Tensor:
            return _compressed(difference / scale)

        level = sensitivity * (smooth[2] + hidden)
        *across, along = (part.expand_as(image) for part in _neighbour_likeness(psf))
        fine = [
            seen(firm - blur(firm, 1, 2)),
            seen(image - smooth[1], 0.5 * unit),
            weight.clamp(max=4) - 1,
            ((image + 0.1 * ground + hidden) / (1.1 * ground + hidden)).log(),
            seen(firm - image, 0.5 * own_unit),
            seen(loose - image, 2 * own_unit),
            *(seen(change, deviation) for change, deviation in wiener),
            seen(image - denoised, 2 * unit),
        ]
        coarse = [
            seen(smooth[2] - ground),
            *(seen(smooth[k] - smooth[k + 1], 0.5 * unit_at(smooth[k + 1])) for k in (1, 2, 3)),
            seen(blur(firm - image, 1, 2, 4), 0.1 * unit),
            level.log() / 3,
            (sensitivity * (ground + hidden)).log() / 3,
            noise / (noise + level),
            *across,
            (effective_area(psf).log() / 2 - 2).expand_as(image),
            (wiener[-1][1] / (_WIENER_NOISE[-1] * unit)).log().clamp(-3, 3),
            sensitivity.log(),
            torch.full_like(image, first),
            ((ground + hidden) / (sky + hidden)).log().clamp(-3, 3),
        ]
        linked = None
        if (planes := image.shape[1]) > 1:
            near = exchange(image, -3, 1)
            candidates.append(near)
            rise = F.pad(torch.sub(*pairs(image, -3, 1)), (0, 0, 0, 0, 0, 1))
            deep = [seen(image - near, 0.5 * unit), seen(rise), seen(firm - exchange(firm, -3, 1))]
            linked = _padded(deep, [along])

        outputs = self.outputs([_padded(fine, coarse), linked], planes)
        outputs = outputs.unflatten(1, (-1, planes))[..., : image.shape[-2], : image.shape[-1]]
        mixture = mixed(candidates, outputs[2:])
        size = unit_at(0.7 * mixture.detach().clamp(min=0) + 0.3 * ground)
        factor = (outputs[1].float() / 4).tanh().mul(3).exp()
        return torch.stack([mixture * factor + size * outputs[0].float(), ground])


def _padded(fine: list[Tensor], coarse: list[Tensor]) -> Tensor:
    room = [width for axis in (-1, -2) for width in (0, -fine[0].shape[axis] % MULTIPLE)]
    if any(room):
        fine, coarse = ([F.pad(part, room, "replicate") for part in p] for p in (fine, coarse))
    return packed(fine, coarse)
