"""Zarr and OME-Zarr, through zarr. A store is a folder, and counts as one file."""

from .reading import read
from .writing import write
