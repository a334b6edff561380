"""The non-local estimate that the `untrained` preset projects onto the constraints."""

from .estimate import nonlocal_estimate

__all__ = ["nonlocal_estimate"]
