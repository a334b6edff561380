"""One plane's problem, and the solvers that a config can name for it."""

from .problem import Problem, calibrate

__all__ = ["Problem", "calibrate"]
