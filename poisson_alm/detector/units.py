"""What the values' units are when the user has not said, and what the user hears of that."""

from dataclasses import dataclass

from ..notes import Note, Topic
from .gain import Estimate, Given, Sample

NAME_THE_GAIN = "set detector.gain to the stored units per photon, or to 'auto'"
_NAME_THE_OFFSET = "set detector.offset and detector.read_noise"


@dataclass(frozen=True)
class Units:
    """The estimate to use for a channel, or None to take its values as they are."""

    estimate: Estimate | None = None
    notes: tuple[Note, ...] = ()


def asked_for(sample: Sample, given: Given) -> Units | None:
    """For `gain: auto`. None if the sample has too little noise to tell."""
    if (estimate := sample.estimate(given)) is None:
        return None
    if estimate.line.fitted:
        return Units(estimate)
    note = (
        "the smooth areas span too narrow a range of brightness to tell gain from offset: "
        f"{_NAME_THE_OFFSET}, on which the estimated gain now rests"
    )
    return Units(estimate, (Note(Topic.GAIN, note),))


def unasked(sample: Sample) -> Units | None:
    """With no settings, counts stay counts and a camera's units get their estimate."""
    if sample.within is None:
        return None
    dispersion = sample.dispersion()
    if dispersion is None or (estimate := sample.estimate(Given())) is None:
        return Units()
    seen = f"the noise variance is {dispersion:.3g} times the mean"
    if dispersion < 1:
        seen = f"in dark areas {seen}"
    gain, offset, read_noise = estimate.allowed
    if not sample.is_camera(dispersion, estimate):
        if dispersion > 1 and sample.is_partly_poisson():
            return Units()
        note = (
            f"{seen}, so unless the scene is that {'smooth' if dispersion < 1 else 'grainy'} these "
            f"are not photon counts (estimated gain {gain:.3g}, not used): {NAME_THE_GAIN}"
        )
        return Units(None, (Note(Topic.UNITS, note),))
    note = (
        f"{seen}, so these are not photon counts: using the estimated gain {gain:.3g}, with offset "
        f"{offset:.4g} and read noise {read_noise:.3g}. `detector.gain: 1` turns this off"
    )
    if not estimate.line.fitted:
        note += "; the image is too flat to tell gain from offset, so give both if you know them"
    return Units(estimate, (Note(Topic.UNITS, note),))
