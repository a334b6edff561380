"""HDF5 and NeXus, through h5py."""

import h5py  # noqa: F401  (if it is absent, the error names it)
import hdf5plugin  # noqa: F401  (importing it adds the compressions that detectors use)

from .reading import read
from .tree import dialect, linked_files
from .writing import write
