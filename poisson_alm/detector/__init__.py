"""Stored values to an observation and back: gain, maps, missing pixels, storage."""

from .instrument import Detector
from .maps import MapLike
from .noise_model import NoiseCheck, NoiseModel
from .reading import Reading, candidate_image, check_same_shape
from .storage import Storage
