# As the default, with the network averaged over eight turns and blended with the non-local estimate.
objective: {kind: learned, thorough: true}
