"""One plane's problem, and the solvers that find an image which passes all of its tests."""

from .problem import Problem, calibrate
from .run import solve
