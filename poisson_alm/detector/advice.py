"""What the user hears of a channel's noise model."""

import numpy as np

from ..notes import Note, Topic
from .noise_model import NoiseCheck, NoiseModel

NAME_THE_GAIN = "set detector.gain to the stored units per photon, or to 'auto'"
_NARROW = 1.25  # the brightest block's variance over the darkest's, below which no slope shows
_PINNED = 0.05  # a relative error of the gain


def model_notes(model: NoiseModel, excess_noise: float, place: str | None) -> list[Note]:
    """An estimate is part of the verdict, and needs a note only if it is in doubt."""
    if model.check is NoiseCheck.FAILED:
        return [Note(Topic.NOISE_CHECK, _failure(model, excess_noise), place)]
    if not model.fit or "gain" not in model.estimated:
        return []
    least, most = model.fit.camera.variance(np.quantile(model.fit.levels, (0, 1)))
    if most >= _NARROW * least or model.fit.gain_error < _PINNED:
        return []
    text = "the range of brightness is narrow, so the gain is only as right as the offset"
    if "offset" in model.estimated:
        text = (
            "the range of brightness is too narrow to tell the gain from the offset: set "
            "detector.offset and detector.read_noise if you know them"
        )
    return [Note(Topic.NOISE_MODEL, text, place)]


def _failure(model: NoiseModel, excess_noise: float) -> str:
    """Why the check failed, the likely cause, and what to set."""
    assert model.fit
    fit, used = model.fit, model.camera
    if "gain" in model.estimated:
        return (
            "the noise check failed: the variance does not rise along a line with the brightness, "
            "so the values seem to have been denoised, smoothed or given a tone curve. Use the raw "
            "file, or set detector.gain, detector.offset and detector.read_noise from its metadata"
        )
    ratios = fit.camera.variance(fit.levels) / np.maximum(used.variance(fit.levels), 1e-300)
    ends = np.quantile(ratios, (0.05, 0.95))
    worst = float(ends[np.abs(np.log(ends.clip(1e-300))).argmax()])
    seen = f"up to {worst:.2g} times" if worst < 1e3 else "far above"
    seen = seen if worst > 1 else f"as little as {worst:.2g} times"
    gain, fitted = used.gain / excess_noise**2, fit.camera.gain / excess_noise**2
    factor, set_gain = fitted / gain, f"set detector.gain to {fitted:.3g}, or to 'auto'"
    if 0.75 < factor < 1.35 or fit.gain_error > 1:
        cause = (
            "The offset or the read noise seems wrong: set detector.offset and detector.read_noise"
        )
    elif 0.7 < fitted * gain < 1.4:
        cause = f"The gain seems inverted, as data sheets give it in e-/ADU: {set_gain}"
    elif fit.is_correlated and factor > 1:
        cause = f"Neighbouring pixels share their noise: {set_gain}"
    elif 1.35 <= factor < 2.4 and excess_noise == 1 and gain != 1:
        cause = (
            "If this is an EMCCD or a photomultiplier, its excess noise is missing: set "
            f"detector.excess_noise to {min(factor, 2) ** 0.5:.2f}"
        )
    else:
        cause = f"The gain seems too {'low' if factor > 1 else 'high'}: {set_gain}"
    return (
        f"the noise check failed: the variance is {seen} what a gain of {gain:.3g} predicts. The "
        f"data suggest a gain of {fitted:.3g} ADU per photon, an offset of {fit.camera.offset:.5g} "
        f"and a read noise of {fit.camera.read_noise:.3g} ADU. {cause}"
    )
