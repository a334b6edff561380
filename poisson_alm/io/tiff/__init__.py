"""TIFF with its ImageJ and OME dialects, through tifffile."""

from .reading import read
from .writing import write
