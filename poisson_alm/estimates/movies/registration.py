"""Rigid registration of frames (T, H, W). A shift (dy, dx) says where the scene has moved."""

from functools import lru_cache

import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from .traces import wiener

_PAD = 4  # pixels of mirror image around a frame that is moved by a fraction
_AT_ONCE = 32  # frames
_JUMP = 4.0  # the log-likelihood that a frame must gain to leave its neighbours' place
_LEAST_MOTION = 0.1  # pixels


@lru_cache(maxsize=32)
def gaussian_matrix(length: int, width: float) -> Tensor:
    """A symmetric blur that keeps a constant."""
    at = torch.arange(length, dtype=torch.float32, device="cpu")
    distances = (at[:, None] - at, at[:, None] + at + 1, 2 * length - 1 - at[:, None] - at)
    bells = torch.stack(distances).div(width).square().clamp(max=60).div(-2).exp().sum(0)
    return bells / bells.sum(1, keepdim=True)


def blurred(images: Tensor, width: float) -> Tensor:
    down, across = (gaussian_matrix(length, width) for length in images.shape[-2:])
    return down @ images @ across.T


def _moved_by_fractions(images: Tensor, shifts: Tensor) -> Tensor:
    """Fourier's shift keeps white noise white."""
    if not shifts.any():
        return images
    rows, columns = images.shape[1:]
    height, width = (scipy.fft.next_fast_len(n + 2 * _PAD, real=True) for n in (rows, columns))
    padded = F.pad(
        images, (_PAD, width - columns - _PAD, _PAD, height - rows - _PAD), mode="reflect"
    )
    down = shifts[:, :1] * torch.fft.fftfreq(height)
    across = shifts[:, 1:] * torch.fft.rfftfreq(width)
    ramps = [(-2j * torch.pi * phase).exp() for phase in (down[:, :, None], across[:, None])]
    moved = torch.fft.irfft2(torch.fft.rfft2(padded).mul_(ramps[0]).mul_(ramps[1]), (height, width))
    return moved[:, _PAD : _PAD + rows, _PAD : _PAD + columns]


class Canvas:
    """The frames laid side by side in the scene's coordinates, with room for all that they saw."""

    def __init__(self, shifts: Tensor, size: tuple[int, ...]):
        whole = shifts.round().long()
        corners = whole.amax(0) - whole
        self.fractions, self.is_still = shifts - whole, not shifts.any()
        self.size, self.shape = size, [int(n) for n in corners.amax(0) + torch.tensor(size)]
        self.windows = [(slice(y, y + size[0]), slice(x, x + size[1])) for y, x in corners.tolist()]

    def steadied(self, frames: Tensor, exactly: bool = True) -> Tensor:
        """On the canvas, which is 0 where a frame saw nothing. Else only to a whole pixel."""
        if self.is_still:
            return frames
        canvas = frames.new_zeros((len(frames), *self.shape))
        for first in range(0, len(frames), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            part = (
                _moved_by_fractions(frames[some], -self.fractions[some])
                if exactly
                else frames[some]
            )
            for target, window, frame in zip(canvas[some], self.windows[some], part, strict=True):
                target[window] = frame
        return canvas

    def as_seen(self, canvas: Tensor, frames: slice = slice(None)) -> Tensor:
        """What these frames see of one canvas each, or of one for all."""
        windows = self.windows[frames]
        canvas = canvas.expand(len(windows), *self.shape)
        if self.is_still:
            return canvas
        cut = torch.stack([plane[window] for plane, window in zip(canvas, windows, strict=True)])
        parts = zip(cut.split(_AT_ONCE), self.fractions[frames].split(_AT_ONCE), strict=True)
        return torch.cat([_moved_by_fractions(*part) for part in parts])


def rigid_shifts(photons: Tensor, weight: Tensor, floor: float) -> Tensor:
    """(T, 2), and all 0 if there is no motion to speak of. `floor` is the variance in the dark."""
    binned = (F.avg_pool2d(part, 2, divisor_override=1) for part in (photons, weight))
    shifts = 2 * _whole_shifts(next(binned), next(binned) / 4, 4 * floor)
    for step in range(3):
        canvas = Canvas(shifts, photons.shape[1:])
        change, error, agreement = _gauss_newton(canvas, photons, weight, floor)
        if error.max() > 1 or (agreement < 0.3 and not shifts.any()):
            break
        shifts = shifts + change.clamp(-1, 1)
        centre = shifts.mean(0)
        shifts = centre + wiener(((shifts - centre) / error).T.contiguous())[0].T * error
        if not step and shifts.std(0).max() < _LEAST_MOTION:
            return torch.zeros_like(shifts)
    return shifts


def _whole_shifts(photons: Tensor, weight: Tensor, floor: float) -> Tensor:
    """By cross-correlation with the mean of the frames of the other parity, until they settle.

    They are kept only if they make that mean plainly sharper.
    """
    frames, height, width = photons.shape
    reach = min(height, width) // 3
    detail = photons - weight * blurred(photons, 2.5) / (blurred(weight, 2.5) + 1e-3)
    detail = detail / (photons.mean() + floor + 1e-9).sqrt()
    size = [scipy.fft.next_fast_len(length + reach, real=True) for length in (height, width)]
    spectra, shifts = torch.fft.rfft2(detail, size), torch.zeros(frames, 2)
    offsets = torch.cat([torch.arange(reach + 1), torch.arange(-reach, 0)])
    for _ in range(6):
        canvas = Canvas(shifts, (height, width))
        steady, top = canvas.steadied(detail, exactly=False), shifts.amax(0).long()
        own = steady[:, top[0] : top[0] + height, top[1] : top[1] + width]
        templates = blurred(torch.stack([own[1::2].mean(0), own[::2].mean(0)]), 0.5)
        products = spectra * torch.fft.rfft2(templates, size).conj()[torch.arange(frames) % 2]
        scores = torch.fft.irfft2(products, size)[:, offsets][:, :, offsets]
        found = _likeliest(scores, offsets)
        if not found.any() or (found - shifts).abs().gt(1).float().mean() < 0.002:
            shifts = found
            break
        shifts = found
    still, aligned = (_sharpness(detail, one) for one in (0 * shifts, shifts))
    # Particles that move apart can be aligned one at a time, which explains little of a frame.
    lasting = float((detail[1:] * detail[:-1]).sum()) / frames
    return shifts if aligned > max(1.1 * still, 0.4 * lasting) else 0 * shifts


def _likeliest(scores: Tensor, offsets: Tensor) -> Tensor:
    """A frame stays at its neighbours' peak, unless its own is plainly better."""
    flat = scores.flatten(1)
    pooled = gaussian_matrix(len(flat), 2.0) @ flat
    shared, own = pooled.argmax(1, keepdim=True), flat.argmax(1, keepdim=True)
    best = own.where(flat.gather(1, own) - flat.gather(1, shared) > _JUMP, shared)[:, 0]
    found = offsets[torch.stack([best // len(offsets), best % len(offsets)], 1)].float()
    return found - found.median(0).values


def _sharpness(detail: Tensor, shifts: Tensor) -> float:
    """The product of the two parities' means. Frames that are aligned on noise add little to it."""
    steady = Canvas(shifts, detail.shape[1:]).steadied(detail, exactly=False)
    return float((steady[::2].mean(0) * steady[1::2].mean(0)).sum())


def _gauss_newton(
    canvas: Canvas, photons: Tensor, weight: Tensor, floor: float
) -> tuple[Tensor, Tensor, float]:
    """Each frame's further shift, its standard errors, and how well the field's halves agree."""
    steady, seen = canvas.steadied(photons), canvas.steadied(weight, exactly=False)
    cover = seen.mean(0)
    mean = (steady.mean(0) / (cover + 1e-3)).clamp(min=0.02 * float(photons.mean()) + 1e-9)
    level = steady.sum((1, 2)) / ((seen * mean).sum((1, 2)) + 1e-9)
    slopes, inside = (
        torch.stack(torch.gradient(blurred(mean, 0.7))),
        blurred((cover > 0.7 * cover.max()).float(), 1) > 0.95,
    )
    # What a cell's brightening mimics is at low frequencies, so the weights leave those out.
    weights = ((slopes - blurred(slopes, 2)) * inside / (mean + floor)).flatten(1)
    rest = (steady - seen * mean * level[:, None, None]).flatten(1)
    response = weights @ (cover * torch.stack(torch.gradient(mean))).flatten(1).T
    solver = -torch.linalg.pinv(response) @ weights
    halves = [
        gaussian_matrix(len(rest), 1.5) @ r @ s.T
        for r, s in zip(rest.chunk(2, 1), solver.chunk(2, 1), strict=True)
    ]
    agreement = torch.corrcoef(torch.stack(halves).flatten(1))[0, 1].nan_to_num(0.0)
    error = (solver.square() @ (mean + floor).flatten()).sqrt().clamp(min=1e-3)
    return rest @ solver.T, error, float(agreement)
