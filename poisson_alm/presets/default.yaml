# The image nearest to a trained network's estimate that the photons do not contradict.
objective: {kind: learned}
