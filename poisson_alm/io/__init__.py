"""Image files: values as stored, with their axes and calibration. Nothing here imports torch."""

from .formats import open_image, read_image, write_frames, write_image
from .source import Header, Image, Source, check_size

__all__ = [
    "Header",
    "Image",
    "Source",
    "check_size",
    "open_image",
    "read_image",
    "write_frames",
    "write_image",
]
