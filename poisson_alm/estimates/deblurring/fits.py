"""Classical deconvolutions that start from an estimate, and stay near it.

Richardson-Lucy steps keep the image positive, which sharpens stars. Wiener filters of the residual
reach fine detail in bright light, where those steps are slow. Their strength follows the local
brightness alone, so a tile's result does not depend on what else the tile holds.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._progress import report
from ...multiscale.blur import Blur
from ..learned.signal import Signal, blur

_MARGIN = 6  # keeps the Wiener filters from wrapping around
# Two blurs in turn, and what each leaves of white noise: two standard deviations, and a half.
_LOCAL_MEANS = (((1, 2), 0.35), ((4, 8), 0.02))
_FLOOR = 0.003  # photons; the least level and variance
_PENALTIES = tuple(10.0**power for power in range(2, -7, -1))  # of the Wiener filters
_LARGEST_RESIDUAL = 30.0  # standard deviations


class Stage(NamedTuple):
    """Some Richardson-Lucy steps. `strength` scales the pull towards the estimate."""

    strength: Tensor | float
    steps: int
    most_momentum: float


def level_of(image: Tensor, sensitivity: Tensor, noise: Tensor) -> Tensor:
    """The photons that a pixel of this value gives, or what the noise could hide."""
    return noise.sqrt().mul_(0.05).addcmul_(sensitivity, image).add_(_FLOOR)


def effective_area(psf: Tensor) -> Tensor:
    """The number of pixels over which each PSF spreads a point, in effect."""
    return psf.square().sum((1, 2, 3), keepdim=True).reciprocal()


def firmness(level: Tensor, psf: Tensor) -> Tensor:
    """How firmly a fit is held to its estimate. It falls with the photons in the PSF's area."""
    return (level * effective_area(psf)).pow_(-0.65)


class Fitter:
    """Counts and their PSF. The counts lie on the field, and images on (stacks, *blur.grid).

    The signal's photons have the mean `weight * blur(x)`.

    Attributes:
        sensitivity: H'weight, the share of a pixel's light that is detected.
        noise: the variance near a pixel that does not come from x.
    """

    def __init__(self, signal: Signal, psf: Tensor):
        self.blur = optics = Blur(psf, signal.photons.shape[1:], _MARGIN)
        self.photons, self.weight, variance = signal
        seen = optics.adjoint(self.weight)
        self.sensitivity = seen.clamp(min=1e-3)
        self._unseen = self.sensitivity - seen
        self.noise = optics.adjoint(variance).clamp_(min=0)
        # The floor rises with the rounding error of the FFT.
        self._variance = variance + _FLOOR + 1e-8 * signal.photons.amax((1, 2, 3), keepdim=True)

    def richardson_lucy(
        self,
        centre: Tensor,
        stages: Sequence[Stage],
        photons: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """For each stage, go on minimising KL(counts, Hu) + rho KL(centre, u).

        The step is u <- (u H'(counts / Hu) / sensitivity + rho centre) / (1 + rho), with Nesterov's
        momentum (1 - sqrt(rho)) / (1 + sqrt(rho)) as a factor. rho is the strength times the
        `firmness`. Read noise counts as a background that is added to both sides.
        """
        counts = self.weight * ((self.photons if photons is None else photons) + self._variance)
        held = level_of(centre.maximum(blur(centre, 1)), self.sensitivity, self.noise)
        held, image, ahead = firmness(held, self.blur.psf), centre, centre.clone()
        scale, pull, momentum, rest = (torch.empty_like(centre) for _ in range(4))
        for strength, steps, most in stages:
            # All in place, since a volume's fresh memory costs more than the arithmetic.
            rho = momentum.copy_(held).mul_(strength)  # which becomes the momentum below
            torch.add(rho, 1, out=scale).reciprocal_()
            torch.mul(centre, rho, out=pull).mul_(scale)
            scale.div_(self.sensitivity)
            momentum = rho.sqrt_().add_(1).reciprocal_().mul_(2).sub_(1).clamp_(0, most)
            rest.fill_(1).sub_(momentum)
            for _ in range(steps):
                report()
                mean = torch.addcmul(self._variance, self.weight, self.blur(ahead).clamp_(min=0))
                new = self.blur.adjoint(torch.div(counts, mean, out=mean)).add_(self._unseen)
                torch.addcmul(pull, new.clamp_(min=0).mul_(scale), ahead, out=new)
                growth = torch.div(new, image, out=ahead).clamp_(max=2)
                torch.addcmul(rest, growth, momentum, out=ahead).mul_(new)
                image = new
            yield image

    def completed(self, scene: Tensor, free: Tensor, steps: int, firmly: float = 1e15) -> Tensor:
        """A scene whose `free` pixels are fitted to the counts. The others are held so `firmly`."""
        optics = self.blur
        # A free pixel cannot grow from 0, so it starts no darker than its surroundings.
        start = scene.where(~free, scene.maximum(0.3 * blur(scene, 1, 2)))
        stage = Stage(torch.where(optics.on_grid(free), 0.1, firmly), steps, steps / (steps + 6))
        (fit,) = self.richardson_lucy(optics.on_grid(start).clamp(min=1e-6), [stage])
        return fit[optics.scene]

    def levelled(self, scene: Tensor, steps: int) -> Tensor:
        """Richardson-Lucy steps on what local means are off by beyond their noise.

        They mend broad errors, and add neither detail nor noise.
        """
        optics = self.blur
        image = ahead = optics.on_grid(scene).clamp(min=1e-6)
        counts = self.weight * (self.photons + self._variance)
        for step in range(steps):
            report()
            mean = torch.addcmul(self._variance, self.weight, optics(ahead).clamp_(min=0))
            sums, excess = torch.stack([counts, self.weight * mean]), torch.zeros_like(mean)
            for distances, noise in _LOCAL_MEANS:
                seen, expected = sums = blur(sums, *distances)
                room = noise * expected.sqrt()
                beyond = seen - seen.clamp(expected - room, expected + room)
                excess += beyond / expected.clamp(min=1e-12) / len(_LOCAL_MEANS)
            pull = optics.adjoint(self.weight * blur(excess, 1, 2)) / self.sensitivity
            new = (ahead * (1 + pull).clamp_(0.3, 3)).clamp_(min=1e-6)
            image, ahead = new, new * (new / image).clamp_(0.5, 2) ** (step / (step + 3))
        return image[optics.scene]

    def wiener(self, image: Tensor, noises: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """For each map of tolerated noise: a correction of the image, and the noise that it has.

        All are on the field. The standardised residual goes through a bank of filters
        conj(h) / (|h|^2 + penalty |gradient|^2), between which each pixel interpolates.
        """
        optics, blurred = self.blur, self.blur(image).clamp_(min=0)
        mean = self.weight * blurred
        residual = (self.photons - mean).mul_(mean.add_(self._variance).add_(0.02).rsqrt_())
        residual.clamp_(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        spectrum = optics.spectrum(optics.embedded(residual))
        sensitivity = self.sensitivity[optics.field].clamp(min=0.05)
        variance = sensitivity * blurred + self.noise[optics.field] + 0.02
        deviation = variance.sqrt_().div_(sensitivity)

        power, roughness = optics.transfer.abs().square_(), _roughness(optics)
        spectrum *= optics.transfer.conj()
        filtered, gains = blurred.new_empty((len(_PENALTIES), *blurred.shape)), []
        for penalty, result in zip(_PENALTIES, filtered, strict=True):
            inverse = (power + penalty * roughness).reciprocal_()
            result.copy_(optics.image(spectrum * inverse)[optics.field])
            gains.append(inverse.square_().mul_(power).mean((1, 2, 3)).log() / 2)
        table, found = torch.stack(gains, 1).cummax(1).values, []
        for noise in noises:
            gain = (noise / deviation).log_().flatten(1).clamp_(table[:, :1], table[:, -1:])
            upper = torch.searchsorted(table, gain).clamp_(1, len(filtered) - 1)
            low, high = table.gather(1, upper - 1), table.gather(1, upper)
            share = ((gain - low) / (high - low + 1e-6)).view_as(noise)
            upper = upper.view(1, *noise.shape)
            mixed = filtered.gather(0, upper - 1)[0].lerp_(filtered.gather(0, upper)[0], share)
            found.append((mixed.mul_(deviation), gain.exp_().view_as(noise).mul_(deviation)))
        return found


def _roughness(optics: Blur) -> Tensor:
    """The squared gradient's weight at each frequency."""
    total = optics.psf.new_zeros(())
    for axis in optics.axes:
        cycles = torch.arange(optics.transfer.shape[axis]).to(total) / optics.grid[axis]
        total = total + (2 - 2 * (2 * math.pi * cycles).cos()).view(-1, *[1] * (-axis - 1))
    return total
