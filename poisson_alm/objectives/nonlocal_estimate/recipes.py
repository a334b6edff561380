"""The estimate's settings, which follow from how many photons a typical pixel holds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """The settings for one level of the pyramid.

    Attributes:
        threshold: of the first estimate's hard shrinkage, in standard deviations.
        first_ridge: the strength of the first estimate's ridge filter.
        trust: the count at which the first estimate and the coarser level weigh the same.
        patches: the patch side of each refinement.
        feedback: the share of the noise that each refinement is given back.
        strengths: each refinement's assumed variance, in units of the noise given back.
        wiener_share: the collaborative filter's share beside the ridge filter.
        coarse_share: how far the lowest frequencies are taken from the coarser level.
        coarse_width: the width in pixels of the Gaussian that selects them.
        keep: the count at which the result and the coarser level weigh the same.
    """

    threshold: float = 2.6
    first_ridge: float = 1.4
    trust: float = 0.5
    patches: tuple[int, ...] = (8, 6, 6)
    feedback: tuple[float, ...] = (1.0, 0.6, 0.4)
    strengths: tuple[float, ...] = (1.0, 2.0, 2.0)
    wiener_share: float = 0.35
    wiener_strength: float = 0.8
    coarse_share: float = 0.3
    coarse_width: float = 2.0
    keep: float = 0.02
    first_share: float = 0.3
    hard_share: float = 0.5
    hard_patch: int = 7
    mix: float = 0.2
    floor: float = 0.01


TABLE = {0: Recipe()}


def recipe_for(brightness: float) -> Recipe:
    return TABLE[max(k for k in TABLE if k <= brightness)]
