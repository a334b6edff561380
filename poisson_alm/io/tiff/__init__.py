"""TIFF with its ImageJ and OME dialects, through tifffile."""

from .reading import read
from .sets import linked_files
from .writing import write
