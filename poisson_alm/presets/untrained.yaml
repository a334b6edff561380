# The image nearest to a non-local estimate that the photons do not contradict. Nothing is learned.
objective: {kind: nonlocal}
