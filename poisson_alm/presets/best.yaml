# As the default, with the network averaged over eight mirrored copies and blended with the non-local estimate.
objective: {kind: learned, thorough: true}
