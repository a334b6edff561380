# The least total variation that the photons allow.
objective: {kind: tv}
