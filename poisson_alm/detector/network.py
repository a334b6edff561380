"""The noise network: from the statistics of a channel's blocks to its photon transfer curve.

    variance = gain * (level - offset) + read_noise^2

That is the variance for each pixel of a square's sum, at the size where it is largest. So it
includes what neighbours share.
The network is also shown a hypothesis, such as "these are counts" or a data sheet's values, and
says whether the data agree with it. It works in the units of `BlockStatistics`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .blocks import FEATURES

_WIDTH, _CONTEXT, _HEADS, _ROUNDS = 64, 128, 4, 3
_CHANNEL_FEATURES, _HYPOTHESIS_FEATURES, _RESIDUALS, _OUTPUTS = 11, 3, 5, 9


class Blocks(NamedTuple):
    """A batch of `BlockStatistics`, as (channels, blocks, ...).

    `summary` is (channels, 4): the number of distinct blocks, `step`, `whole` and `paired`.
    """

    features: Tensor
    level: Tensor
    least: Tensor
    power: Tensor
    summary: Tensor


class Curve(NamedTuple):
    """A photon transfer curve. Each part is (channels, 1)."""

    gain: Tensor
    offset: Tensor
    read_variance: Tensor

    def variance(self, level: Tensor) -> Tensor:
        return self.gain * (level - self.offset).relu() + self.read_variance


class Assessment(NamedTuple):
    """The network's answer. Each part is (channels, 1).

    Attributes:
        read_share: of the variance at the dark level. It keeps the offset below the darkest parts.
        curve_error, gain_error: the expected errors of the log variance and of the log gain.
        pixel_share: one pixel's variance over the curve's; 1 unless neighbours share their noise.
        exact, close: the log odds that the hypothesis is within a tenth, and within about 40%, of
            the true variance at nearly every level. An exact one has the true skewness too.
        excess: the squared excess noise factor less 1, which lengthens the tail. It errs high.
    """

    curve: Curve
    read_share: Tensor
    curve_error: Tensor
    gain_error: Tensor
    pixel_share: Tensor
    exact: Tensor
    close: Tensor
    excess: Tensor


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


def _residuals(blocks: Blocks, curve: Curve) -> Tensor:
    """(channels, blocks, 5): how each block's power compares with a curve."""
    variance = (curve.variance(blocks.level) + 1e-3)[..., None]
    ratio = blocks.power / variance
    return torch.cat([(2 * ratio.log()).asinh(), (2 * ratio - 2).tanh(), variance.log() / 3], dim=2)


class _Round(nn.Module):
    """Each block hears of all others and of the curve so far, and then they are pooled again."""

    def __init__(self) -> None:
        super().__init__()
        self.own = nn.Linear(_WIDTH + _RESIDUALS, _WIDTH)
        self.shared = nn.Linear(_CONTEXT, _WIDTH, bias=False)
        self.update = nn.Linear(_WIDTH, _WIDTH)
        self.attention = nn.Linear(_WIDTH, _HEADS)
        self.pooled = _mlp(_CONTEXT + 2 * _WIDTH + _HEADS * _RESIDUALS, _CONTEXT, _CONTEXT)
        self.head = nn.Linear(_CONTEXT, _OUTPUTS)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, hidden: Tensor, context: Tensor, residuals: Tensor) -> tuple[Tensor, ...]:
        mixed = (
            self.own(torch.cat([hidden, residuals.to(hidden)], dim=2))
            + self.shared(context)[:, None]
        )
        hidden = hidden + self.update(nn.functional.silu(mixed))
        weights = self.attention(hidden).mT.softmax(dim=2)
        heads = (weights @ hidden).unflatten(2, (_HEADS, -1)).diagonal(dim1=1, dim2=2)
        summaries = [context, hidden.mean(1), heads.flatten(1), (weights @ residuals).flatten(1)]
        context = context + self.pooled(torch.cat(summaries, dim=1))
        return hidden, context, self.head(context)


class NoiseNetwork(nn.Module):
    """Three rounds, each of which corrects the last one's curve."""

    def __init__(self) -> None:
        super().__init__()
        self.block = _mlp(FEATURES + _RESIDUALS + _HYPOTHESIS_FEATURES, _WIDTH, _WIDTH)
        self.channel = _mlp(_CHANNEL_FEATURES, _CONTEXT, _CONTEXT)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))

    def forward(self, blocks: Blocks, hypothesis: Curve, given: Tensor) -> list[Assessment]:
        """Each round's answer; the last is the best.

        `given` is (channels, 3): whether the user gave its gain, its offset and its read noise.
        """
        count, step, whole, paired = blocks.summary.split(1, dim=1)
        span = 1 + blocks.level.amax(1, keepdim=True)
        above = blocks.level - hypothesis.offset
        of_blocks = [
            (above * 4).asinh() / 3,
            (blocks.least - hypothesis.offset).asinh() / 2,
            (above / hypothesis.gain * 20).asinh() / 6,
        ]
        of_channel = [
            count.log() / 2 - 2,
            (step + 1e-4).log() / 3,
            (step / hypothesis.gain + 1e-2).log().clamp(max=4),
            span.log() / 2,
            hypothesis.gain.log().clamp(-9, 9) / 3,
            hypothesis.read_variance.sqrt().asinh().clamp(max=4),
        ]
        seen = [blocks.features, _residuals(blocks, hypothesis), torch.stack(of_blocks, dim=2)]
        hidden = self.block(torch.cat(seen, dim=2).clamp(-8, 8))
        context = self.channel(torch.cat([*of_channel, whole, paired, given], dim=1)).float()
        answers, outputs = [], context.new_zeros(len(context), _OUTPUTS)
        for one in self.rounds:
            curve = Curve(*(part.detach() for part in _assessment(outputs, span).curve))
            hidden, context, correction = one(hidden, context, _residuals(blocks, curve))
            outputs = outputs + correction
            answers.append(_assessment(outputs, span))
        return answers


def _assessment(outputs: Tensor, span: Tensor) -> Assessment:
    slope, dark, read, curve_error, gain_error, pixel, exact, close, excess = outputs.split(1, 1)
    gain, variance = slope.clamp(-12, 12).exp() / span, dark.clamp(-16, 8).exp()
    share = read.sigmoid().square()
    return Assessment(
        Curve(gain, -variance * (1 - share) / gain, variance * share),
        share,
        0.005 + (curve_error.clamp(max=4) - 1).exp(),
        0.005 + (gain_error.clamp(max=4) - 1).exp(),
        pixel.clamp(-4, 1).exp(),
        3 * exact,
        3 * close,
        (excess - 1).sigmoid(),
    )
