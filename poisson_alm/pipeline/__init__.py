"""The one way from values to results, for arrays, files and Dask alike.

    source.py: planes and their detector  ->  loop.py: chunks of them, as photons  ->  a task

The tasks are `denoising.Denoiser`, `auditing.Auditor` and `measuring.Measurer`.
"""
