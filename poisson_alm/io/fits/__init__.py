"""FITS, through astropy. Rows keep their order in the file, so the sky coordinates stay valid."""

from .reading import read
from .writing import write
