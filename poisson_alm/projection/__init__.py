"""One plane's problem, and the solvers that find an image which passes all of its tests."""

from .problem import Problem, calibrated_tests
from .run import solve
