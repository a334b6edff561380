"""One plane's problem, and the solvers that a config can name for it."""

from .job import Job
from .problem import Problem, calibrate
from .result import Result
from .run import solve

__all__ = ["Job", "Problem", "Result", "calibrate", "solve"]
