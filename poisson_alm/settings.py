"""The settings that have a short name: a flag of the command, and perhaps a keyword in Python.

Messages name a setting by its config key, and each front end puts its own name in that place.
"""

import re
from typing import NamedTuple

GENERAL = "Settings"
DETECTOR = "Detector (a camera's gain, offset and read noise are estimated if left out)"
MAPS = "Exposure, background and mask"
MODEL = "Error of the model"
NETWORK = "Network"
PSF = "Point spread function (PSF)"


class Setting(NamedTuple):
    """`group` is its heading in the command's help."""

    key: str
    group: str
    metavar: str
    help: str

    @property
    def name(self) -> str:
        return "psf" if self.key == "psf.file" else self.key.rpartition(".")[2]


SETTINGS = (
    Setting(
        "stack.along",
        GENERAL,
        "AXIS",
        "The axis whose planes help each other: Z, T, an index, or none. By default Z, else T.",
    ),
    Setting(
        "detector.gain",
        DETECTOR,
        "G|auto|FILE",
        "Stored units (ADU) per photon: 1 / the data sheet's e-/ADU.",
    ),
    Setting(
        "detector.offset", DETECTOR, "N|FILE", "The value without light in ADU, or a dark frame."
    ),
    Setting(
        "detector.read_noise", DETECTOR, "N|FILE", "The standard deviation without light, in ADU."
    ),
    Setting(
        "detector.excess_noise",
        DETECTOR,
        "F",
        "1.41 for an EMCCD, 1.1 to 1.3 for a photomultiplier.",
    ),
    Setting(
        "detector.hot_pixels",
        DETECTOR,
        "auto|keep|remove",
        "auto removes those that the data prove; remove takes all sharp peaks and cosmic rays.",
    ),
    Setting(
        "detector.stripes",
        DETECTOR,
        "auto|none|rows|columns",
        "Remove an offset that each line shares. auto does where the data prove one.",
    ),
    Setting(
        "detector.saturation", DETECTOR, "N|auto|none", "The level at which the values are clipped."
    ),
    Setting(
        "detector.exposure",
        MAPS,
        "N|FILE",
        "An exposure map or flat field. The result is per unit of it.",
    ),
    Setting(
        "detector.background", MAPS, "N|FILE", "Expected photons that are no part of the image."
    ),
    Setting("detector.mask", MAPS, "FILE", "An image that is not zero at the pixels to leave out."),
    Setting(
        "objective.model", NETWORK, "FILE", "A model from `train`, in place of the shipped one."
    ),
    Setting("device", NETWORK, "NAME", "Where the network runs: auto, cpu, cuda or mps."),
    Setting(
        "psf.file",
        PSF,
        "FILE|FWHM|KIND",
        "An image of a bead or a star (repeat it for each channel), a Gaussian's width, "
        "widefield, confocal, two-photon, or auto for the optics in the file's metadata.",
    ),
    Setting(
        "psf.fwhm", PSF, "[Z,Y,]X", "A Gaussian's full width at half maximum: 2.5, 250nm, 1arcsec."
    ),
    Setting(
        "psf.microscope",
        PSF,
        "KIND",
        "widefield, confocal, two-photon or auto: compute the PSF from the optics.",
    ),
    Setting("psf.na", PSF, "NA", "The objective's numerical aperture."),
    Setting(
        "psf.wavelength", PSF, "NM[,NM...]", "The emitted light's wavelength, for each channel."
    ),
    Setting("psf.excitation", PSF, "NM[,NM...]", "The laser's wavelength, for each channel."),
    Setting(
        "psf.immersion",
        PSF,
        "NAME|N",
        "air, water, silicone, glycerol, oil, or a refractive index.",
    ),
    Setting(
        "psf.pixel_size", PSF, "[Z,Y,]X", "In µm, if the file has no pixel size or a wrong one."
    ),
    Setting(
        "constraints.model_error",
        MODEL,
        "SHARE|auto",
        "The share of the light by which the model may be off in a region. deconvolve takes the "
        "least that passes, up to 0.03, and audit takes 0.",
    ),
)
FLAGS = {setting.key: "--" + setting.name.replace("_", "-") for setting in SETTINGS}
# In Python, the PSF's keys go into the argument `psf`, and a model into the config.
KEYWORDS = {s.name: s.key for s in SETTINGS if not s.key.startswith(("psf.", "objective."))}

_KEY = re.compile(r"((?:detector|stack|psf)\.\w+|constraints\.model_error):?")


def for_python(text: str) -> str:
    """With the keywords that stand for its config keys."""
    keys = _KEY.findall(text)
    keywords = ", ".join(f"{name}=" for name, key in KEYWORDS.items() if key in keys)
    return f"{text} (as keywords: {keywords})" if keywords else text


def for_command(text: str) -> str:
    """With flags in the place of its config keys: "detector.gain: 1" becomes "--gain 1"."""
    keys = ", ".join(dict.fromkeys(key for key in _KEY.findall(text) if key in FLAGS))
    flagged = _KEY.sub(lambda found: FLAGS.get(found[1], found[0]), text)
    return f"{flagged} (in a config: {keys})" if keys else text
