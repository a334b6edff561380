"""Convolution with a point spread function (PSF), by FFT and without periodic borders."""

from collections.abc import Iterator, Sequence
from typing import Any

import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

_SLAB = 2**18  # frequencies


def radii_of(psf: Tensor) -> list[int]:
    return [length // 2 for length in psf.shape[-3:]]


def padding_of(psf: Tensor) -> list[int]:
    """The widths with which `F.pad` makes a scene of a field."""
    return [radius for radius in radii_of(psf)[::-1] for _ in range(2)]


class Blur:
    """The linear map H on a grid that holds the observed field and a margin around it.

    Light from the margin reaches the field, so the margin's pixels are unknowns too. It is at
    least as wide as the PSF's radius, so nothing that wraps around the grid lands in the field.

    Args:
        psf: (..., d, h, w), with odd lengths and its centre in the middle. A plane has d = 1.
        shape: the field's (planes, rows, columns).
        least_margin: in pixels, along each axis but that of a single plane.

    Attributes:
        field, scene: index the grid at the field, and at the field with the PSF's radius around it.
    """

    def __init__(self, psf: Tensor, shape: Sequence[int], least_margin: int = 0):
        self.psf, self.shape = psf, tuple(shape)
        flat = shape[0] == psf.shape[-3] == 1
        self.axes = (-2, -1) if flat else (-3, -2, -1)
        grid = [1, 1, 1]
        for axis in self.axes:
            length = shape[axis] + 2 * max(psf.shape[axis] // 2, least_margin)
            grid[axis] = 2 * scipy.fft.next_fast_len((length + 1) // 2, real=True)
        self.grid = tuple(grid)
        starts = [(whole - length) // 2 for whole, length in zip(grid, shape, strict=True)]
        axes = list(zip(starts, shape, psf.shape[-3:], strict=True))
        self.field: Any = (..., *(slice(at, at + n) for at, n, _ in axes))
        self.scene: Any = (..., *(slice(at - m // 2, at + n + m // 2) for at, n, m in axes))
        self._whole = (..., *(slice(0, length) for length in grid))
        room = [width for a in (-1, -2, -3) for width in (0, grid[a] - psf.shape[a])]
        centred = F.pad(psf, room).roll([-(psf.shape[a] // 2) for a in self.axes], self.axes)
        self.transfer = self.spectrum(centred)
        self._conjugate = self.transfer.conj().resolve_conj()

    def spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=self.axes)

    def image(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, dim=self.axes)  # the grid's lengths are even

    def __call__(self, values: Tensor) -> Tensor:
        """From the grid to the field."""
        return self._filtered(values, self.transfer, self._whole, self.field)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._filtered(values, self._conjugate, self.field, self._whole)

    def valid(self, scene: Tensor) -> Tensor:
        """From the field with a margin of the PSF's radius, to the field."""
        return self._filtered(scene, self.transfer, self.scene, self.field)

    def valid_adjoint(self, values: Tensor) -> Tensor:
        return self._filtered(values, self._conjugate, self.field, self.scene)

    def on_grid(self, scene: Tensor) -> Tensor:
        """With zeros beyond the PSF's radius."""
        return F.pad(scene, self._around(self.scene))

    def embedded(self, values: Tensor) -> Tensor:
        """The field's values on the grid, with zeros in the margin."""
        return F.pad(values, self._around(self.field))

    def extended(self, values: Tensor) -> Tensor:
        """The field's values on the grid, with the nearest of them in the margin."""
        padded = F.pad(values.reshape(-1, *self.shape), self._around(self.field), "replicate")
        return padded.reshape(*values.shape[:-3], *self.grid)

    def _around(self, place: Any) -> list[int]:
        return [n for a in (-1, -2, -3) for n in (place[a].start, self.grid[a] - place[a].stop)]

    def _filtered(self, values: Tensor, transfer: Tensor, source: Any, target: Any) -> Tensor:
        """From one place on the grid, with zeros around it, to another.

        A large volume goes in slabs, which halves the time: they stay in the cache, need no fresh
        pages of memory, and leave out the planes beyond either place.
        """
        room, count = self._around(source), transfer.numel() // _SLAB
        if count < 2 or self.grid[0] == 1:
            spectrum = self.spectrum(F.pad(values, room) if any(room) else values)
            return self.image(spectrum.mul_(transfer))[target]

        def slabs(*parts: Tensor, axis: int = -3) -> Iterator[tuple[Tensor, ...]]:
            return zip(*(part.chunk(count, axis) for part in parts), strict=True)

        spectrum = torch.zeros_like(transfer, memory_format=torch.contiguous_format)
        for part, image in slabs(spectrum[..., source[-3], :, :], values):
            part.copy_(torch.fft.rfft2(F.pad(image, room[:4]) if any(room[:4]) else image))
        for part, gain in slabs(spectrum, transfer, axis=-2):
            part.copy_(torch.fft.ifft(torch.fft.fft(part, dim=-3).mul_(gain), dim=-3))
        result = values.new_empty((*values.shape[:-3], *(at.stop - at.start for at in target[1:])))
        for part, image in slabs(spectrum[..., target[-3], :, :], result):
            image.copy_(torch.fft.irfft2(part)[..., *target[-2:]])
        return result
