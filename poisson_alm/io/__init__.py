"""Image files: values as stored, with their axes and calibration. Nothing here imports torch."""

from .formats import split_name
from .reading import open_contents, open_image, open_images, read_image
from .source import Header, Image, Source, Stream, check_size
from .writing import write_image, write_images
