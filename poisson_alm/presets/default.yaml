# The image nearest to a non-local estimate that the photons do not contradict.
objective: {kind: nonlocal}
