"""The one way from values to results, for arrays, files, Dask and napari alike.

    execute(stack, operation, sink) -> report

`stack.py` has the planes, `executor.py` the loop and `sinks.py` the places for what it makes. Each
operation has a file of its own, with its function for Python.
"""
