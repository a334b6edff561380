"""The estimate's settings, which follow from how many photons a typical pixel holds.

They come from a coordinate search for PSNR on scikit-image's astronaut, coins, hubble_deep_field,
immunohistochemistry, brick and coffee, and on a generated star field and cell. None of these is
in the quality benchmark; keep it so.
"""

from typing import NamedTuple


class Recipe(NamedTuple):
    """The settings for one level of the pyramid.

    Attributes:
        below: it serves images whose brightness is under this many counts.
        trust: the count at which the first estimate and the coarser level weigh the same.
        patches: the patch side of each refinement.
        feedback: the share of the noise that each refinement is given back.
        strengths: each refinement's assumed variance, in units of the noise given back.
        wiener_share: the collaborative filter's share beside the ridge filter.
        wiener_group: the patches in its group.
        wiener_strength: its assumed variance, in units of the ridge filter's.
        coarse_share: how far the lowest frequencies are taken from the coarser level.
        coarse_width: the width in pixels of the Gaussian that selects them.
        keep: the count at which the result and the coarser level weigh the same.
    """

    below: float
    trust: float
    patches: tuple[int, ...]
    feedback: tuple[float, ...]
    strengths: tuple[float, ...]
    wiener_share: float
    wiener_group: int
    wiener_strength: float
    coarse_share: float
    coarse_width: float
    keep: float


_RECIPES = (
    Recipe(0.35, 10, (10, 6, 8), (1, 0.4, 0.32), (0.8, 2.6, 2.6), 1.0, 32, 0.6, 1.0, 4.0, 0.15),
    Recipe(1.5, 10, (10, 6, 8), (1, 0.4, 0.32), (0.8, 2.6, 2.6), 0.5, 16, 0.7, 0.8, 2.8, 0.15),
    Recipe(7, 4, (8, 6, 7), (1, 0.4, 0.32), (0.8, 2.6, 2.6), 0.25, 16, 0.6, 0.8, 2.0, 0.02),
    Recipe(40, 0.3, (8, 5, 6), (1, 0.5, 0.4), (1, 2.6, 2.6), 0.15, 16, 0.6, 0.4, 2.0, 0.02),
    Recipe(1e99, 0.3, (8, 5, 6), (1, 0.6, 0.4), (1, 2.6, 2.6), 0.15, 16, 1.0, 0.05, 2.0, 0.02),
)


def recipe_for(brightness: float) -> Recipe:
    return next(recipe for recipe in _RECIPES if brightness < recipe.below)
